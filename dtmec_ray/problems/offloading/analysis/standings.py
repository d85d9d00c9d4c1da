"""A policy beside the shipped schemes on the frozen suite."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dtmec_ray.errors import InputError
from dtmec_ray.files import write_atomically
from dtmec_ray.problems.offloading.analysis.explain import HINDSIGHT, PARTS
from dtmec_ray.problems.offloading.analysis.suite import fitting, load_suite, run_on
from dtmec_ray.reporting.intervals import linearised
from dtmec_ray.reporting.statistics import ends
from dtmec_ray.reporting.tabulate import Table, latex, percent, plus_minus
from dtmec_ray.studies.policies import policy_name

PARTS_LEGEND = (
    "The mean excess over lower_bound_j, by part. " + HINDSIGHT.format("route_j") + " Under budgets the assignment "
    "and the route are one part, and where the twin can be wrong its error is a further one."
)


def legend(rows: pd.DataFrame) -> str:
    return (
        f"Suite {rows.attrs['suite']}. ± is half a 95% interval over episodes. The gap is to the lower bound, or "
        "under a twin's error to twin_bound_j. A saving is the policy's against that row's scheme, paired by episode."
    )


def standings(
    policy: Any,
    scenarios: Sequence[str] | None,
    allocation: str | None,
    cpus: int,
    version: int | None = None,
    explain: bool = False,
    trust: bool = False,
) -> pd.DataFrame:
    """A row for each scenario and scheme, best first. `own` marks the rows of `policy`."""
    if cpus < 1:
        raise InputError(f"cpus: must be 1 or above, not {cpus}")
    name = policy_name(policy)
    found = fitting(load_suite(scenarios, version), policy, named=bool(scenarios), trust=trust)
    rows = []
    for entry, scores in run_on(found, allocation, cpus, explain).items():
        own_j = np.array(scores["objective_j"])
        bound_j = np.mean([bounds.get("twin_bound_j", bounds["lower_bound_j"]) for bounds in entry.bounds])
        schemes = [(name, True, allocation or entry.allocation, scores)]
        schemes += [(scheme, False, entry.allocation, stored) for scheme, stored in entry.results.items()]
        for scheme, own, how, results in sorted(schemes, key=lambda each: float(np.mean(each[3]["objective_j"]))):
            objective_j = np.array(results["objective_j"])
            row = {"scenario": entry.name, "scheme": scheme, "own": own, "allocation": how, "episodes": len(own_j)}
            row |= ends("objective_j", objective_j)
            row |= {"misses": np.mean(results["misses"]), "bound_j": bound_j, "gap": objective_j.mean() / bound_j - 1}
            for part in [part for part in PARTS if part in results]:
                row |= ends(part, np.array(results[part]))
            rows.append(row | ends("saving", None if own else linearised(objective_j - own_j, objective_j)))
    frame = pd.DataFrame(rows)
    frame.attrs["suite"] = entry.version
    return frame


def standings_table(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows, formatted for people to read."""
    return pd.DataFrame(
        {
            "scenario": row["scenario"],
            "scheme": f"{row['scheme']} (yours)" if row["own"] else row["scheme"],
            "allocation": row["allocation"],
            "objective (J)": plus_minus(row["objective_j"], row["objective_j_high"]),
            "misses": f"{row['misses']:.2f}",
            "gap": percent(row["gap"]),
            "your saving (95% interval)": ""
            if row["own"]
            else "{} ({} to {})".format(*(percent(row[f"saving{end}"]) for end in ("", "_low", "_high"))),
        }
        for row in rows.to_dict("records")
    )


def parts_table(rows: pd.DataFrame) -> pd.DataFrame:
    """The policy's excess by part, for people to read, from rows that were made with `explain`."""
    parts = [part for part in PARTS if part in rows]
    return pd.DataFrame(
        {"scenario": row["scenario"]}
        | {part: "" if np.isnan(row[part]) else plus_minus(row[part], row[f"{part}_high"]) for part in parts}
        for row in rows[rows["own"]].to_dict("records")
    )


def save_latex(rows: pd.DataFrame, path: Path) -> None:
    text = f"% {legend(rows)}\n{latex(Table(standings_table(rows)))}"
    if any(part in rows for part in PARTS):
        text += f"\n% {PARTS_LEGEND}\n{latex(Table(parts_table(rows)))}"
    write_atomically(path, text)
