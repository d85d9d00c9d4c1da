"""Intervals and paired comparisons."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dtmec_ray.arrays import Floats
from dtmec_ray.problems.measures import Measure, Measures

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
    """The fewest seeds whose interval would clear `threshold`, at the same mean and variance. May be infinite."""
    if seeds < 2:
        return np.nan
    std = (found.high - found.mean) * np.sqrt(seeds) / stdtrit(seeds - 1, 0.975)
    counts = np.arange(seeds + 1, _MOST_SEEDS + 1)
    enough = stdtrit(counts - 1, 0.975) * std / np.sqrt(counts) < abs(found.mean - threshold)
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


def ends(name: str, values: Floats | pd.Series) -> dict[str, float]:
    """The mean of independent values as the column `name`, and its interval as two more."""
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval(np.asarray(values)), strict=True))


def summarise(results: pd.DataFrame, keys: Sequence[str], measures: Measures) -> pd.DataFrame:
    """For each group of `keys`: every measure with its interval, and the gap to the bound if there is one."""
    columns = [measure.column for measure in (measures.main, *measures.others) if _given(results, measure)]
    if (perfect := measures.perfect_twin_bound) and (twin := measures.twin_bound):
        counts = results.reindex(columns=[perfect.column, twin.column]).count()
        if counts[perfect.column] < counts[twin.column]:
            # Results of earlier releases lack that bound, so their twin's error includes the slack.
            measures = replace(measures, perfect_twin_bound=None)
    summary = []
    for values, rows in results.groupby(list(keys), sort=False, dropna=False):
        row = dict(zip(keys, values, strict=True))
        row |= {"seeds": rows["seed"].nunique(), "episodes": rows["episode"].nunique()}
        for column in columns:
            row |= ends(column, replicates(rows, column, by_seed=trains(rows)))
        summary.append(row | _gaps(rows, measures))
    return pd.DataFrame(summary)


def _given(rows: pd.DataFrame, measure: Measure) -> bool:
    return measure.column in rows and bool(rows[measure.column].notna().any())


def _gaps(rows: pd.DataFrame, measures: Measures) -> dict[str, float]:
    """The gap to the bound. Under a twin's error it is the sum of `slack_gap`, `twin_error_gap` and `policy_gap`."""
    if measures.bound is None or not _given(rows, measures.bound):
        return {}

    def means(measure: Measure) -> pd.Series:
        return replicates(rows, measure.column, by_seed=trains(rows))

    main, bound = means(measures.main), means(measures.bound)
    scale = measures.sign * abs(bound.mean()) or np.nan
    gaps = ends("gap", (main - bound) / scale) | {measures.bound.column: bound.mean()}
    if measures.twin_bound and _given(rows, measures.twin_bound):
        twin = means(measures.twin_bound)
        perfect = means(measures.perfect_twin_bound) if measures.perfect_twin_bound else bound
        gaps |= {measures.twin_bound.column: twin.mean(), "twin_error_gap": (twin - perfect).mean() / scale}
        gaps |= ends("policy_gap", (main - twin) / scale)
        if measures.perfect_twin_bound:
            gaps["slack_gap"] = (perfect - bound).mean() / scale
    return gaps


def paired_difference(first: pd.DataFrame, second: pd.DataFrame, column: str) -> Interval | None:
    """`first` minus `second` on the same episodes, seed by seed where both train. None without a common seed."""
    by_seed = trains(first) or trains(second)
    sides = [
        replicates(rows, column, by_seed=by_seed) if trains(rows) == by_seed else rows[column].mean()
        for rows in (first, second)
    ]
    differences = pd.Series(sides[0] - sides[1]).dropna()
    return interval(differences.to_numpy()) if len(differences) else None


def saving(ours: pd.DataFrame, baseline: pd.DataFrame, column: str, sign: int = 1) -> Interval | None:
    """By how much `ours` is better, paired and as a share of the baseline's mean. With `sign` -1, more is better."""
    worse, better = (baseline, ours) if sign > 0 else (ours, baseline)
    difference = paired_difference(worse, better, column)
    scale = abs(float(baseline[column].mean()))
    return None if difference is None or scale == 0 else Interval(*(value / scale for value in difference))


def comparisons(selected: pd.DataFrame, keys: Sequence[str], measures: Measures) -> pd.DataFrame:
    """Each scheme's saving against each one listed after it, at every sweep point."""
    table = []
    points = selected.groupby(list(keys), sort=False, dropna=False) if keys else [((), selected)]
    for values, rows in points:
        schemes = list(rows.groupby("scheme", sort=False))
        for index, (name, ours) in enumerate(schemes):
            for against, theirs in schemes[index + 1 :]:
                if saved := saving(ours, theirs, measures.main.column, measures.sign):
                    point = dict(zip(keys, values, strict=True))
                    table.append(
                        point
                        | {"scheme": name, "against": against}
                        | dict(zip(("saving", "saving_low", "saving_high"), saved, strict=True))
                    )
    return pd.DataFrame(table)
