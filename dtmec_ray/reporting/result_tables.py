"""A part's tables for people: its results, its comparisons, and the settings that tuning chose."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from dtmec_ray.config.schema import Domain
from dtmec_ray.core.measures import Measure, Measures
from dtmec_ray.reporting.labels import axis, value_labels
from dtmec_ray.reporting.statistics import swept_keys
from dtmec_ray.reporting.tabulate import Table, percent, plus_minus, value_text
from dtmec_ray.studies.jobs import TEST, shown_value
from dtmec_ray.studies.study import Part


def terminal_table(summary: pd.DataFrame, measures: Measures) -> pd.DataFrame:
    """With the keys as a study has them. Only the main measure and a user's metrics get their intervals."""
    with_interval = [measure.in_summary for measure in (measures.main, *measures.metrics)]
    table = []
    for row in summary.to_dict("records"):
        cells = {"scheme": measures.label_of(row["scheme"])}
        cells |= {key.partition(".")[2]: value_text(row[key]) for key in swept_keys(summary)}
        for measure in _shown_measures(summary, measures):
            cells[_free(measure.heading, cells)] = _mean(row, measure, with_interval=measure in with_interval)
        table.append(cells | _gap_cells(row, summary, measures))
    return pd.DataFrame(table)


def results_table(summary: pd.DataFrame, measures: Measures, *, mark_best: bool) -> Table:
    """Every measure with the half-width of its 95% interval. The schemes on one scenario form a group."""
    shown = _shown_measures(summary, measures)
    first_measure = 1 + len(swept_keys(summary))
    table: list[dict[str, str]] = []
    bold = set()
    group_starts = []
    for group in _by_scenario(summary):
        group_starts.append(len(table))
        for row in group.to_dict("records"):
            cells = _head_cells(row, summary, measures)
            for measure in shown:
                rivals = group[measure.column]
                cells[_free(_capital(measure), cells)] = _mean(row, measure, rivals, with_interval=True)
            table.append(cells | {_first_capital(k): v for k, v in _gap_cells(row, summary, measures).items()})
        for column, measure in enumerate(shown if mark_best and len(group) > 1 else (), start=first_measure):
            if choose := _best_of(measure, measures):
                means = group[measure.column]
                best = choose(means.dropna(), default=math.nan)
                bold |= {(row, column) for row, mean in enumerate(means, start=group_starts[-1]) if mean == best}
    return Table(pd.DataFrame(table), bold, group_starts if len(group_starts) < len(table) else (), _labels(measures))


def comparisons_table(paired: pd.DataFrame, first: str, measures: Measures) -> Table:
    """By how much the scheme `first` is better than each other one."""
    compared = {"saving": measures.main} | {f"{metric.column}_saving": metric for metric in measures.metrics}
    table: list[dict[str, str]] = []
    group_starts = []
    for group in _by_scenario(paired[paired["scheme"] == first]):
        group_starts.append(len(table))
        for row in group.to_dict("records"):
            cells = _head_cells(row | {"scheme": row["against"]}, paired, measures)
            for column, measure in compared.items():
                if column in row:
                    cells[_free(_without_unit(measure), cells)] = _percent_with_interval(row, column)
            table.append(cells)
    cells_table = pd.DataFrame(table).rename(columns={"Scheme": f"Gain of {measures.label_of(first)} over"})
    return Table(cells_table, (), group_starts if len(group_starts) < len(table) else (), _labels(measures))


def settings_table(tuning: pd.DataFrame, part: Part, measures: Measures) -> Table:
    """Each tuned key of each scheme, with where it was looked for and the winner's value."""
    spaces = {scheme.name: part.space_of(scheme) for scheme in part.schemes}
    table: list[dict[str, str]] = []
    group_starts = []
    for scheme, rows in tuning.groupby("scheme", sort=False):
        group_starts.append(len(table))
        winner = rows[rows["chosen"]].iloc[0]
        name = measures.label_of(scheme)
        for key in swept_keys(rows):
            domain = spaces.get(str(scheme), {}).get(key)
            table.append(
                {
                    "Scheme": name,
                    "Setting": axis(key, measures).label,
                    "Search space": _domain_text(domain) if domain else "",
                    "Chosen": _setting_text(winner[key]) or "default",
                }
            )
            name = ""
    return Table(pd.DataFrame(table), (), group_starts if len(group_starts) < len(table) else (), _labels(measures))


def _shown_measures(summary: pd.DataFrame, measures: Measures) -> list[Measure]:
    shown = [measure.in_summary for measure in (measures.main, *measures.others) if measure.in_table]
    return [measure for measure in shown if measure.column in summary]


def _by_scenario(rows: pd.DataFrame) -> list[pd.DataFrame]:
    keys = [key for key in swept_keys(rows) if key.startswith(("scenario.", TEST))]
    return [group for _, group in rows.groupby(keys, sort=False, dropna=False)] if keys else [rows]


def _head_cells(row: dict[Any, Any], table: pd.DataFrame, measures: Measures) -> dict[str, str]:
    cells = {"Scheme": measures.label_of(row["scheme"])}
    for key in swept_keys(table):
        cells[_free(axis(key, measures).label, cells)] = value_labels([key], (row[key],), measures)[0]
    return cells


def _gap_cells(row: dict[Any, Any], summary: pd.DataFrame, measures: Measures) -> dict[str, str]:
    gaps = {"gap": "gap to bound"}
    for parts in measures.gap_splits:
        if all(part.column in summary for part in parts):
            gaps |= {part.column: part.heading for part in parts}
            break
    return {heading: percent(row[key]) for key, heading in gaps.items() if key in row}


def _mean(row: dict[Any, Any], measure: Measure, rivals: Iterable[float] = (), *, with_interval: bool) -> str:
    """With the measure's own decimals, unless those would hide the value."""
    mean = row[measure.column]
    high = row[f"{measure.column}_high"] if with_interval else math.nan
    if measure.decimals is None or 0 < abs(mean) < 10**-measure.decimals:
        return plus_minus(mean, high, rivals)
    shown = [mean] if math.isnan(high) else [mean, high - mean]
    return " ± ".join(f"{value:.{measure.decimals}f}" for value in shown)


def _percent_with_interval(row: dict[Any, Any], column: str) -> str:
    half_width = row[f"{column}_high"] - row[column]
    return percent(row[column]) + ("" if math.isnan(half_width) else f" ± {100 * half_width:.1f}")


def _best_of(measure: Measure, measures: Measures) -> Callable[..., float] | None:
    if measure.column == measures.main.column:
        return max if measures.higher_is_better else min
    return {"higher": max, "lower": min, None: None}[measure.better]


def _capital(measure: Measure) -> str:
    return measure.title or _first_capital(measure.heading)


def _first_capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _without_unit(measure: Measure) -> str:
    """A label with a formula stays whole, since only so is it known as a label."""
    heading = _capital(measure)
    return heading if "$" in heading else re.sub(r"\s+\([^()]*\)$", "", heading)


def _free(heading: str, cells: dict[str, str]) -> str:
    """Two columns may have the same label, and neither may be lost."""
    while heading in cells:
        heading += " "
    return heading


def _labels(measures: Measures) -> list[str]:
    return list(measures.labels.values())


def _domain_text(domain: Domain) -> str:
    if domain.choice:
        return ", ".join(_setting_text(shown_value(value)) for value in domain.choice)
    if domain.randint:
        return f"{domain.randint[0]} to {domain.randint[1] - 1}"
    ends = domain.uniform or domain.loguniform
    assert ends
    low, high = ends
    return f"{low:g} to {high:g}" + (" (log)" if domain.loguniform else "")


def _setting_text(value: object) -> str:
    if isinstance(value, float) and not value.is_integer() and not math.isnan(value):
        return f"{value:.3g}"
    return "" if value == "null" else value_text(value)
