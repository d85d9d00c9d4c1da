"""Summaries and paired comparisons of the rows of results.csv."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dtmec_ray.arrays import Floats
from dtmec_ray.core.measures import EPISODE_GROUP, GapPart, Measure, Measures
from dtmec_ray.reporting.intervals import LEVEL, holm, interval, of_groups, p_value, seeds_to_settle, without_gaps
from dtmec_ray.studies.jobs import SWEPT, TEST

Values = Any  # A frame by seed and episode, or a series by episode. Their arithmetic pairs what belongs together.
MISSING_SEEDS = "missing_seeds"  # A column that says how many of the study's seeds a scheme lacks at a point.


def swept_keys(frame: pd.DataFrame) -> list[str]:
    """The swept keys that have values in these rows."""
    columns = (str(column) for column in frame)
    return [key for key in columns if key.startswith(SWEPT) and frame[key].notna().any()]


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
    """Blank each swept key in the rows whose `schemes` it does not affect, and drop the duplicates that result."""
    if table.empty:
        return table
    keys = swept_keys(table)
    names = table[list(schemes)].to_numpy()
    blanked = {
        key: table[key].mask(np.array([all(key in idle[name] for name in row) for row in names])) for key in keys
    }
    return table.assign(**blanked).drop_duplicates([*schemes, *keys]).reset_index(drop=True)


def sample_of(rows: pd.DataFrame, column: str) -> Floats:
    """The sample for an interval: a table by seed and episode or, for a rule, a value for each episode."""
    return _independent(_values(rows, column), rows)


def _values(rows: pd.DataFrame, column: str) -> Values:
    """Rows of several sweep points are averaged. Rows without an episode, one for each trial, count as one episode."""
    if "episode" not in rows:
        rows = rows.assign(episode=0)
    if not trains(rows):
        return rows.groupby("episode")[column].mean()
    return rows.groupby(["seed", "episode"])[column].mean().unstack("episode")


def _independent(values: Values, *sources: pd.DataFrame) -> Floats:
    """A sample with the mean of `values`, without their gaps, in which each group of episodes counts once."""
    groupings = [rows.groupby("episode")[EPISODE_GROUP].min() for rows in sources if _has_groups(rows)]
    if not groupings:
        return without_gaps(values.to_numpy(dtype=np.float64))
    by_episode = values.T
    groups = by_episode.groupby(by_episode.index.map(min(groupings, key=pd.Series.nunique)))
    return of_groups(groups.sum().to_numpy(dtype=np.float64).T, groups.count().to_numpy(dtype=np.float64).T)


def _has_groups(rows: pd.DataFrame) -> bool:
    return EPISODE_GROUP in rows and bool(rows[EPISODE_GROUP].notna().any())


def _ratio(part: Values, whole: Values, *sources: pd.DataFrame) -> Floats | None:
    """A sample for mean(part) / |mean(whole)|, by the delta method, so that the error of both means counts.

    None if `whole` is 0. If even its sign is in doubt, the ratio has no bound, and the sample is that one number.
    """
    whole = whole + 0 * part  # It gets the shape and the gaps of `part`.
    divisors = _independent(whole, *sources)
    if not divisors.size or divisors.mean() == 0:
        return None
    divisor = interval(divisors)
    ratio = _independent(part, *sources).mean() / abs(divisor.mean)
    has_both_signs = np.nanmin(whole.to_numpy()) < 0 < np.nanmax(whole.to_numpy())
    if has_both_signs and divisor.low <= 0 <= divisor.high:
        return np.array([ratio])
    return _independent(ratio + part / abs(divisor.mean) - ratio * whole / divisor.mean, *sources)


def ends(name: str, sample: Floats | None) -> dict[str, float]:
    """The mean of a sample as the column `name`, and its interval as two more."""
    found = interval(np.empty(0) if sample is None else sample)
    return {name: found.mean, f"{name}_low": found.low, f"{name}_high": found.high}


def summarise(results: pd.DataFrame, keys: Sequence[str], measures: Measures) -> pd.DataFrame:
    """For each group of `keys`: every measure with its interval, and the gap to the bound if there is one."""
    given = [measure for measure in (measures.main, *measures.others) if is_given(results, measure)]
    gap_parts = _gap_parts(results, measures)
    summary = []
    for values, rows in results.groupby(list(keys), sort=False, dropna=False):
        row = dict(zip(keys, values, strict=True))
        row |= {"seeds": rows["seed"].nunique(), "episodes": rows["episode"].nunique()}
        if MISSING_SEEDS in rows:
            row[MISSING_SEEDS] = rows[MISSING_SEEDS].max()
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

    bound = _values(rows, measures.bound.column)

    def gap(name: str, lower: Measure, upper: Measure) -> dict[str, float]:
        excess = measures.sign * (_values(rows, upper.column) - _values(rows, lower.column))
        return ends(name, _ratio(excess, bound, rows))

    gaps = gap("gap", measures.bound, measures.main)
    gaps[measures.bound.column] = bound.to_numpy().mean()
    if measures.mean_bound and is_given(rows, measures.mean_bound):
        gaps[measures.mean_bound.column] = _values(rows, measures.mean_bound.column).to_numpy().mean()
        for part in parts:
            gaps |= gap(part.column, part.lower, part.upper)
    return gaps


def paired_differences(first: pd.DataFrame, second: pd.DataFrame, column: str) -> Floats:
    """`first` minus `second` on the same episodes, and seed by seed where both train. Empty without a common seed."""
    return _independent(_values(first, column) - _values(second, column), first, second)


def paired_savings(ours: pd.DataFrame, baseline: pd.DataFrame, column: str, sign: int = 1) -> Floats | None:
    """A sample for how much better `ours` is, as a share of the baseline's mean. With `sign` -1, more is better."""
    theirs = _values(baseline, column)
    return _ratio(sign * (theirs - _values(ours, column)), theirs, ours, baseline)


def complete(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows without those of a scheme that lacks seeds at a point. Its remaining seeds may be the lucky ones."""
    return rows[rows[MISSING_SEEDS] == 0] if MISSING_SEEDS in rows else rows


def comparisons(selected: pd.DataFrame, keys: Sequence[str], measures: Measures) -> pd.DataFrame:
    """Each scheme against each one listed after it, at every sweep point and on each compared measure."""
    table = []
    selected = complete(selected)
    points = selected.groupby(list(keys), sort=False, dropna=False) if keys else [((), selected)]
    for values, rows in points:
        schemes = {str(name): own for name, own in rows.groupby("scheme", sort=False)}
        pairs = list(itertools.combinations(schemes, 2))
        found = [dict(zip(keys, values, strict=True)) | {"scheme": ours, "against": theirs} for ours, theirs in pairs]
        family = [(schemes[ours], schemes[theirs]) for ours, theirs in pairs]
        for prefix, measure in compared_measures(measures).items():
            if is_given(rows, measure):
                for row, compared in zip(found, _compared_on(measure, family, measures), strict=True):
                    row |= {prefix + name: value for name, value in compared.items()}
        if measures.beside:
            beside = measures.beside.column
            for row, (ours, theirs) in zip(found, family, strict=True):
                row |= {beside: ours[beside].mean(), f"{beside}_against": theirs[beside].mean()}
        table += found
    return pd.DataFrame(table)


def compared_measures(measures: Measures) -> dict[str, Measure]:
    """The measures on which schemes are compared, by the prefix of their columns in `comparisons.csv`."""
    return {"": measures.main} | {f"{metric.column}_": metric for metric in measures.metrics if metric.better}


def _compared_on(
    measure: Measure, family: list[tuple[pd.DataFrame, pd.DataFrame]], measures: Measures
) -> Iterator[dict[str, float]]:
    """Compare each pair on one measure. A saving is undefined if the rival's mean is 0; the difference is not."""
    column = measure.column
    sign = measures.sign if measure is measures.main else {"lower": 1, "higher": -1}[str(measure.better)]
    samples = [paired_differences(ours, theirs, column) for ours, theirs in family]
    p_values = np.array([p_value(sample) for sample in samples])
    for (ours, theirs), sample, plain, corrected in zip(family, samples, p_values, holm(p_values), strict=True):
        # At this level a comparison holds after the correction, whatever the others of its family do.
        seeds = seeds_to_settle(sample, 0.0, LEVEL / len(family)) if corrected >= LEVEL else np.nan
        row = ends("saving", paired_savings(ours, theirs, column, sign)) | ends("difference", sample)
        yield row | {"p_value": plain, "p_holm": corrected, "seeds_to_settle": seeds}
