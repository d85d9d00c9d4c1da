"""Intervals and paired comparisons."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dtmec_ray.arrays import Floats

METRICS = ("objective_j", "energy_j", "user_energy_j", "misses", "latency_s")
_MOST_SEEDS = 10_000


class Interval(NamedTuple):
    """A mean and its 95% interval. The ends are NaN where one value is all there is."""

    mean: float
    low: float
    high: float


def interval(values: Floats | Sequence[float]) -> Interval:
    """Student's t interval for the mean of independent `values`."""
    values = np.asarray(values, dtype=np.float64)
    mean = float(values.mean())
    if len(values) < 2:
        return Interval(mean, np.nan, np.nan)
    half = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values)))
    return Interval(mean, mean - half, mean + half)


def seeds_to_settle(found: Interval, seeds: int, threshold: float) -> float:
    """The fewest seeds whose interval would clear `threshold`, if mean and spread stayed as found. May be infinite."""
    if seeds < 2:
        return np.nan
    spread = (found.high - found.mean) * np.sqrt(seeds) / stdtrit(seeds - 1, 0.975)
    counts = np.arange(seeds + 1, _MOST_SEEDS + 1)
    enough = stdtrit(counts - 1, 0.975) * spread / np.sqrt(counts) < abs(found.mean - threshold)
    return float(counts[enough.argmax()]) if enough.any() else np.inf


def swept_keys(frame: pd.DataFrame) -> list[str]:
    """The swept keys that have values in these rows."""
    return [str(c) for c in frame if str(c).startswith(("scenario.", "training.")) and frame[c].notna().any()]


def trains(rows: pd.DataFrame) -> bool:
    return bool(rows["seed"].notna().any())


def idle_keys(selected: pd.DataFrame) -> dict[str, set[str]]:
    """For each scheme, the swept keys that do not affect it: every value of them gives the very same rows."""
    keys, idle = swept_keys(selected), {}
    for scheme, rows in selected.groupby("scheme", sort=False):
        idle[str(scheme)] = {key for key in keys if key.startswith("training.") and not trains(rows)}
        for key in keys:
            alike = rows.drop(columns=key).value_counts(dropna=False)
            if selected[key].nunique() > 1 and (alike == selected[key].nunique()).all():
                idle[str(scheme)].add(key)
    return idle


def once(table: pd.DataFrame, idle: dict[str, set[str]], schemes: Sequence[str]) -> pd.DataFrame:
    """Blank each swept key in the rows whose `schemes` it does not affect, and keep one of each such set."""
    if table.empty:
        return table
    keys = swept_keys(table)
    names = table[list(schemes)].to_numpy()
    blanked = {
        key: table[key].mask(np.array([all(key in idle[name] for name in row) for row in names])) for key in keys
    }
    return table.assign(**blanked).drop_duplicates([*schemes, *keys]).reset_index(drop=True)


def replicates(rows: pd.DataFrame, column: str, *, by_seed: bool) -> pd.Series:
    """The independent values behind an interval: each seed's mean over episodes, or else each episode."""
    return rows.groupby("seed" if by_seed else "episode")[column].mean()


def summarise(results: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """For each group of `keys`: every metric with its interval, and the gap to the lower bound.

    Under a twin's error that gap is the sum of `twin_error_gap`, up to the twin's bound, and `policy_gap` beyond it.
    """
    summary, metrics = [], [metric for metric in METRICS if metric in results and results[metric].notna().any()]
    for values, rows in results.groupby(list(keys), sort=False, dropna=False):
        by_seed = trains(rows)
        row = dict(zip(keys, values, strict=True)) | {
            "seeds": rows["seed"].nunique(),
            "episodes": rows["episode"].nunique(),
        }
        means = rows.groupby("seed" if by_seed else "episode")[[*metrics, "lower_bound_j"]].mean()
        bound_j = means["lower_bound_j"].mean()
        means["gap"] = (means["objective_j"] - means["lower_bound_j"]) / bound_j
        for metric in (*metrics, "gap"):
            row |= dict(
                zip((metric, f"{metric}_low", f"{metric}_high"), interval(means[metric].to_numpy()), strict=True)
            )
        row["lower_bound_j"] = bound_j
        if "twin_bound_j" in rows and rows["twin_bound_j"].notna().any():
            twin_j = replicates(rows, "twin_bound_j", by_seed=by_seed)
            lost = interval(((means["objective_j"] - twin_j) / bound_j).to_numpy())
            row |= {"twin_bound_j": twin_j.mean(), "twin_error_gap": twin_j.mean() / bound_j - 1}
            row |= dict(zip(("policy_gap", "policy_gap_low", "policy_gap_high"), lost, strict=True))
        summary.append(row)
    return pd.DataFrame(summary)


def paired_difference(first: pd.DataFrame, second: pd.DataFrame, column: str) -> Interval | None:
    """`first` minus `second` on the same episodes, seed by seed where both train. None without a common seed."""
    by_seed = trains(first) or trains(second)
    sides = [
        replicates(rows, column, by_seed=by_seed) if trains(rows) == by_seed else rows[column].mean()
        for rows in (first, second)
    ]
    differences = pd.Series(sides[0] - sides[1]).dropna()
    return interval(differences.to_numpy()) if len(differences) else None


def saving(ours: pd.DataFrame, rival: pd.DataFrame, column: str = "objective_j") -> Interval | None:
    """The paired difference `rival` minus `ours`, as a share of the rival's mean."""
    difference = paired_difference(rival, ours, column)
    scale = float(rival[column].mean())
    return None if difference is None or scale == 0 else Interval(*(value / scale for value in difference))


def comparisons(selected: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Each scheme's saving against each one listed after it, at every sweep point."""
    table = []
    points = selected.groupby(list(keys), sort=False, dropna=False) if keys else [((), selected)]
    for values, rows in points:
        schemes = list(rows.groupby("scheme", sort=False))
        for index, (name, ours) in enumerate(schemes):
            for rival, theirs in schemes[index + 1 :]:
                if saved := saving(ours, theirs):
                    point = dict(zip(keys, values, strict=True))
                    table.append(
                        point
                        | {"scheme": name, "against": rival}
                        | dict(zip(("saving", "saving_low", "saving_high"), saved, strict=True))
                    )
    return pd.DataFrame(table)
