"""Summaries and paired comparisons of the rows of results.csv."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dtmec_ray.arrays import Floats
from dtmec_ray.core.measures import GapPart, Measure, Measures
from dtmec_ray.reporting.intervals import Interval, interval, without_gaps
from dtmec_ray.studies.jobs import TEST

_SWEPT = ("scenario.", "training.", "args.", TEST)


def swept_keys(frame: pd.DataFrame) -> list[str]:
    """The swept keys that have values in these rows."""
    columns = (str(column) for column in frame)
    return [key for key in columns if key.startswith(_SWEPT) and frame[key].notna().any()]


def at_test_point(rows: pd.DataFrame) -> pd.Series:
    """Which rows are from `evaluation.sweep`."""
    return rows[[key for key in swept_keys(rows) if key.startswith(TEST)]].notna().any(axis="columns")


def trains(rows: pd.DataFrame) -> bool:
    return bool(rows["seed"].notna().any())


def idle_keys(selected: pd.DataFrame) -> dict[str, set[str]]:
    """For each scheme, the swept keys that do not affect it: every value of them gives the very same rows."""
    keys = swept_keys(selected)
    idle = {}
    for scheme, rows in selected.groupby("scheme", sort=False):
        idle[str(scheme)] = {key for key in keys if key.startswith("training.") and not trains(rows)}
        for key in keys:
            if key.startswith(TEST):
                continue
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


def sample_of(rows: pd.DataFrame, column: str) -> pd.DataFrame | pd.Series:
    """What an interval rests on: a table by seed and episode or, where nothing trains, a value for each episode.

    Rows of several sweep points are averaged. Rows without an episode, one for each trial, count as one episode.
    """
    if "episode" not in rows:
        rows = rows.assign(episode=0)
    if not trains(rows):
        return rows.groupby("episode")[column].mean()
    return rows.groupby(["seed", "episode"])[column].mean().unstack("episode")


def ends(name: str, sample: Floats | pd.Series | pd.DataFrame) -> dict[str, float]:
    """The mean of a sample as the column `name`, and its interval as two more."""
    found = interval(np.asarray(sample, dtype=np.float64))
    return {name: found.mean, f"{name}_low": found.low, f"{name}_high": found.high}


def summarise(results: pd.DataFrame, keys: Sequence[str], measures: Measures) -> pd.DataFrame:
    """For each group of `keys`: every measure with its interval, and the gap to the bound if there is one."""
    given = [measure for measure in (measures.main, *measures.others) if is_given(results, measure)]
    gap_parts = _gap_parts(results, measures)
    summary = []
    for values, rows in results.groupby(list(keys), sort=False, dropna=False):
        row = dict(zip(keys, values, strict=True))
        row |= {"seeds": rows["seed"].nunique(), "episodes": rows["episode"].nunique()}
        for measure in given:
            row |= ends(measure.in_summary.column, sample_of(rows, measure.column))
        summary.append(row | _gaps(rows, measures, gap_parts))
    return pd.DataFrame(summary)


def is_given(rows: pd.DataFrame, measure: Measure) -> bool:
    return measure.column in rows and bool(rows[measure.column].notna().any())


def _gap_parts(results: pd.DataFrame, measures: Measures) -> tuple[GapPart, ...]:
    """The first of the problem's splits whose columns are filled in wherever the mean bound is."""
    if measures.mean_bound is None or not is_given(results, measures.mean_bound):
        return ()
    rows = results.dropna(subset=measures.mean_bound.column)
    for parts in measures.gap_splits:
        columns = list({end.column for part in parts for end in (part.lower, part.upper)})
        if rows.reindex(columns=columns).notna().all(axis=None):
            return parts
    return ()


def _gaps(rows: pd.DataFrame, measures: Measures, parts: tuple[GapPart, ...]) -> dict[str, float]:
    """The gap to the bound, and the parts that add up to it."""
    if measures.bound is None or not is_given(rows, measures.bound):
        return {}

    def sample(measure: Measure) -> Floats:
        return sample_of(rows, measure.column).to_numpy(dtype=np.float64)

    main = sample(measures.main)
    bound = sample(measures.bound)
    scale = measures.sign * abs(bound.mean()) or np.nan
    gaps = ends("gap", (main - bound) / scale)
    gaps[measures.bound.column] = bound.mean()
    if measures.mean_bound and is_given(rows, measures.mean_bound):
        gaps[measures.mean_bound.column] = sample(measures.mean_bound).mean()
        for part in parts:
            gaps |= ends(part.column, (sample(part.upper) - sample(part.lower)) / scale)
    return gaps


def paired_differences(first: pd.DataFrame, second: pd.DataFrame, column: str) -> Floats:
    """`first` minus `second` on the same episodes, and seed by seed where both train. Empty without a common seed."""
    differences = sample_of(first, column) - sample_of(second, column)
    return without_gaps(np.asarray(differences, dtype=np.float64))


def paired_savings(ours: pd.DataFrame, baseline: pd.DataFrame, column: str, sign: int = 1) -> Floats | None:
    """By how much `ours` is better, pair by pair, as shares of the baseline's mean. With `sign` -1, more is better."""
    differences = sign * paired_differences(baseline, ours, column)
    scale = abs(float(baseline[column].mean()))
    if not differences.size or scale == 0:
        return None
    return differences / scale


def saving(ours: pd.DataFrame, baseline: pd.DataFrame, column: str, sign: int = 1) -> Interval | None:
    """The mean of `paired_savings`."""
    savings = paired_savings(ours, baseline, column, sign)
    return None if savings is None else interval(savings)


def comparisons(selected: pd.DataFrame, keys: Sequence[str], measures: Measures) -> pd.DataFrame:
    """Each scheme's saving against each one listed after it, at every sweep point and on each compared metric."""
    table = []
    points = selected.groupby(list(keys), sort=False, dropna=False) if keys else [((), selected)]
    for values, rows in points:
        schemes = list(rows.groupby("scheme", sort=False))
        for index, (name, ours) in enumerate(schemes):
            for against, theirs in schemes[index + 1 :]:
                row: dict[str, float] = {}
                if (saved := paired_savings(ours, theirs, measures.main.column, measures.sign)) is not None:
                    row |= ends("saving", saved)
                for metric in measures.metrics:
                    if metric.better and is_given(rows, metric):
                        row |= _compared_on(metric, ours, theirs)
                if row:
                    table.append(dict(zip(keys, values, strict=True)) | {"scheme": name, "against": against} | row)
    return pd.DataFrame(table)


def _compared_on(metric: Measure, ours: pd.DataFrame, theirs: pd.DataFrame) -> dict[str, float]:
    """A saving is a share of their mean, and so has no value where that is 0. The difference always has one."""
    column = metric.column
    saved = paired_savings(ours, theirs, column, 1 if metric.better == "lower" else -1)
    difference = ends(f"{column}_difference", paired_differences(ours, theirs, column))
    return ends(f"{column}_saving", np.empty(0) if saved is None else saved) | difference
