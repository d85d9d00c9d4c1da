"""Learning curves: their means over seeds, and what "converges faster" and "ends worse" mean for them."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dtmec_ray.problems.registry import problem_of
from dtmec_ray.reporting.statistics import swept_keys
from dtmec_ray.runs.records import CURVE_SCORES
from dtmec_ray.runs.tables import Tables
from dtmec_ray.studies.study import Part

MEASURES = (
    "A trial's final level is the mean of its validation curve over the last fifth of training. "
    "It has converged at the first point that is no more than 10% above that level."
)
_LAST_SHARE, _NEAR = 0.2, 1.1


def learning_curves(tables: Tables) -> pd.DataFrame:
    """`curves.csv`, or the checkpoints of a folder that has none: on validation if that is kept, and else on test."""
    if len(tables.curves):
        return tables.curves
    rows = tables.validation if len(tables.validation) else tables.results
    if rows.empty:
        return rows
    keys = [*(["part"] if "part" in rows else []), "scheme", *swept_keys(rows), "seed", "train_episodes"]
    means = rows[rows["seed"].notna()].groupby(keys, sort=False, dropna=False)[list(CURVE_SCORES)].mean()
    return means.add_prefix("validation_").reset_index().assign(on_test=tables.validation.empty)


def on_test(curves: pd.DataFrame) -> bool:
    """Whether `learning_curves` had only the test results to go by."""
    return "on_test" in curves and bool(curves["on_test"].any())


def name_allocations(curves: pd.DataFrame, part: Part) -> pd.DataFrame:
    """A trial is validated with the allocation that it trains under. Name that one where it is not the scheme's."""
    under = problem_of(part.scenario).trains_under
    names = {
        s.name: f"{s.name} under {under(s.allocation)}" for s in part.schemes if under(s.allocation) != s.allocation
    }
    return curves if on_test(curves) else curves.replace({"scheme": names})


def bands(curves: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """At each point of each curve, the mean over seeds, and its 95% interval cut to the seeds' range."""
    groups = curves.groupby(["scheme", *keys, "train_episodes"], sort=False, dropna=False)
    objective_j = groups["validation_objective_j"]
    mean_j, seeds = objective_j.mean(), objective_j.count()
    half_j = (stdtrit(seeds - 1, 0.975) * objective_j.std() / np.sqrt(seeds)).fillna(0)
    columns = {
        "seeds": seeds,
        "objective_j": mean_j,
        "objective_j_low": np.maximum(mean_j - half_j, objective_j.min()),
        "objective_j_high": np.minimum(mean_j + half_j, objective_j.max()),
        "misses": groups["validation_misses"].mean(),
        "lower_bound_j": groups["validation_lower_bound_j"].mean(),
    }
    return pd.DataFrame(columns).reset_index()


def measures(curves: pd.DataFrame) -> pd.DataFrame:
    """A row for each trial that has trained as long as any other of its scheme."""
    keys = ["scheme", *swept_keys(curves), "seed"]
    longest = curves.groupby("scheme")["train_episodes"].max()
    return pd.DataFrame(
        dict(zip(keys, values, strict=True)) | measure(curve) | {"selected": True}
        for values, curve in curves.groupby(keys, sort=False, dropna=False)
        if 0 < curve["train_episodes"].max() == longest[str(values[0])]
    )


def measure(curve: pd.DataFrame) -> dict[str, float]:
    """One trial's final level, its misses there, and the episodes that it took to converge."""
    episodes, objective_j = curve["train_episodes"], curve["validation_objective_j"]
    last = episodes > (1 - _LAST_SHARE) * episodes.max()
    final_j = objective_j[last].mean()
    return {
        "final_j": final_j,
        "misses": curve["validation_misses"][last].mean(),
        "episodes_to_converge": episodes[objective_j <= _NEAR * final_j].min(),
    }
