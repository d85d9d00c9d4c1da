"""A sub-study's formatted tables: its results, its comparisons, and the hyperparameters that tuning chose."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from dtmec_ray.config.schema import Domain
from dtmec_ray.config.yaml_files import shown_value
from dtmec_ray.core.measures import Measure, Measures
from dtmec_ray.reporting.intervals import LEVEL, MOST_SEEDS
from dtmec_ray.reporting.labels import axis, value_labels
from dtmec_ray.reporting.part_tables import PartTables, best_on_validation
from dtmec_ray.reporting.statistics import (
    MISSING_SEEDS,
    compared_measures,
    complete,
    idle_keys,
    once,
    summarise,
    swept_keys,
)
from dtmec_ray.reporting.tabulate import Table, percent, plus_minus, value_text
from dtmec_ray.reporting.terms import TRAINED_EPISODES, Terms
from dtmec_ray.studies.jobs import TEST
from dtmec_ray.studies.study import Part

_COMPETES = "terms: competes"  # Whether the row may be bold.
_TEST_NOTE = (
    f"* p < {LEVEL} in a two-sided paired t-test over episodes and seeds, with Holm's correction over all pairs of "
    "schemes for that measure and setting."
)


def table_rows(selected: pd.DataFrame, part: PartTables) -> pd.DataFrame:
    """A summary of some of the part's selected rows, with their terms. Every scheme has a row on every scenario."""
    summary = summarise(selected, ["scheme", *swept_keys(selected)], part.measures)
    best = best_on_validation(part).assign(**{_COMPETES: True})
    summary = summary.merge(best, how="left")
    summary[_COMPETES] = summary[_COMPETES].notna() & summary.index.isin(complete(summary).index)
    if len(part.terms.budgets):
        summary = summary.merge(part.terms.budgets, how="left")
    return part.in_order(once(summary, idle_settings(selected), ["scheme"]))


def idle_settings(selected: pd.DataFrame) -> dict[str, set[str]]:
    """For each scheme, the swept keys of its training or its arguments that do not affect it."""
    idle = idle_keys(selected)
    return {scheme: {key for key in keys if not key.startswith("scenario.")} for scheme, keys in idle.items()}


def terminal_table(summary: pd.DataFrame, measures: Measures, terms: Terms) -> pd.DataFrame:
    """The table for the terminal, with the study's own key names. Only the main measure and metrics get intervals."""
    with_interval = [measure.in_summary for measure in (measures.main, *measures.metrics)]
    table = []
    for row in summary.to_dict("records"):
        cells = {"scheme": _scheme_cell(row, measures, terms)}
        cells |= {key.partition(".")[2]: value_text(row[key]) for key in swept_keys(summary)}
        for heading, text in _terms_cells(row, terms).items():
            cells[_free(heading.lower(), cells)] = text
        for measure in _shown_measures(summary, measures):
            means = summary[measure.column]
            close = means[(means - row[measure.column]).abs() < 0.01 * means.abs()]
            cells[_free(measure.heading, cells)] = _mean(row, measure, close, with_interval=measure in with_interval)
        table.append(cells | _gap_cells(row, summary, measures))
    return pd.DataFrame(table)


def results_table(summary: pd.DataFrame, measures: Measures, terms: Terms) -> Table:
    """Every measure with the half-width of its 95% interval, from `table_rows`. Each scenario's rows form a group."""
    shown = _shown_measures(summary, measures)
    table: list[dict[str, str]] = []
    bold = set()
    group_starts = []
    for group in _by_scenario(summary):
        group_starts.append(len(table))
        competing = group[group[_COMPETES]]
        for row in group.to_dict("records"):
            cells = _head_cells(row, summary, measures, terms)
            for measure in shown:
                choose = _best_of(measure, measures)
                is_best = choose and row[measure.column] == choose(competing[measure.column].dropna(), default=math.nan)
                if is_best and row[_COMPETES] and _has_a_winner(group):
                    bold.add((len(table), len(cells)))
                cells[_free(_capital(measure), cells)] = _mean(row, measure, group[measure.column], with_interval=True)
            table.append(cells | {_first_capital(k): v for k, v in _gap_cells(row, summary, measures).items()})
    notes = list(terms.notes)
    if bold and any(group["scheme"].duplicated().any() for group in _by_scenario(summary)):
        notes.append("Of a scheme's settings, only the one that is best on validation episodes can be bold.")
    starts = group_starts if len(group_starts) < len(table) else ()
    return Table(pd.DataFrame(table), bold, starts, _labels(measures), notes)


def _has_a_winner(group: pd.DataFrame) -> bool:
    """Whether there are rivals, and each scheme with all its seeds has a setting that represents it."""
    whole = complete(group)
    return len(whole) > 1 and bool(whole.groupby("scheme")[_COMPETES].any().all())


def comparisons_table(paired: pd.DataFrame, first: str, measures: Measures, terms: Terms) -> Table:
    """By how much the scheme `first` is better than each other one."""
    rows = paired[paired["scheme"] == first]
    compared = {prefix: each for prefix, each in compared_measures(measures).items() if f"{prefix}saving" in rows}
    table: list[dict[str, str]] = []
    group_starts = []
    for group in _by_scenario(rows):
        group_starts.append(len(table))
        for row in group.to_dict("records"):
            cells = _head_cells(row | {"scheme": row["against"]}, paired, measures, Terms())
            for prefix, measure in compared.items():
                cells[_free(_without_unit(measure), cells)] = _gain(row, prefix)
            if beside := measures.beside:
                counts = f"{row[beside.column]:.2f} vs {row[f'{beside.column}_against']:.2f}"
                cells[_free(_capital(beside), cells)] = counts
            if rows["seeds_to_settle"].notna().any():
                cells[_free("Seeds to settle", cells)] = seeds_text(row["seeds_to_settle"])
            table.append(cells)
    cells_table = pd.DataFrame(table).rename(columns={"Scheme": f"Gain of {measures.label_of(first)} over"})
    starts = group_starts if len(group_starts) < len(table) else ()
    return Table(cells_table, (), starts, _labels(measures), [_TEST_NOTE, terms.caption(measures)])


def settings_table(tuning: pd.DataFrame, part: Part, measures: Measures) -> Table:
    """Each tuned key of each scheme, with its search space and the winner's value."""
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


def _head_cells(row: dict[Any, Any], table: pd.DataFrame, measures: Measures, terms: Terms) -> dict[str, str]:
    cells = {"Scheme": _scheme_cell(row, measures, terms)}
    for key in swept_keys(table):
        cells[_free(axis(key, measures).label, cells)] = value_labels([key], (row[key],), measures)[0]
    for heading, text in _terms_cells(row, terms).items():
        cells[_free(heading, cells)] = text
    return cells


def _scheme_cell(row: dict[Any, Any], measures: Measures, terms: Terms) -> str:
    return measures.label_of(row["scheme"], terms.seeds_remark(row.get(MISSING_SEEDS, 0)))


def _terms_cells(row: dict[Any, Any], terms: Terms) -> dict[str, str]:
    cells = {"Allocation": terms.allocations[row["scheme"]]} if terms.allocations else {}
    if TRAINED_EPISODES in row:
        cells["Training episodes"] = "" if pd.isna(row[TRAINED_EPISODES]) else f"{row[TRAINED_EPISODES]:,.0f}"
    return cells


def _gap_cells(row: dict[Any, Any], summary: pd.DataFrame, measures: Measures) -> dict[str, str]:
    gaps = {"gap": "gap to bound"}
    for parts in measures.gap_splits:
        if all(part.column in summary for part in parts):
            gaps |= {part.column: part.heading for part in parts}
            break
    return {heading: percent(row[key]) for key, heading in gaps.items() if key in row}


def _mean(row: dict[Any, Any], measure: Measure, rivals: Iterable[float], *, with_interval: bool) -> str:
    high = row[f"{measure.column}_high"] if with_interval else math.nan
    return plus_minus(row[measure.column], high, rivals, decimals=measure.decimals, digits=measure.digits)


def _gain(row: dict[Any, Any], prefix: str) -> str:
    saving = row[f"{prefix}saving"]
    half_width = row[f"{prefix}saving_high"] - saving
    text = percent(saving) + ("" if math.isnan(half_width) else f" ± {100 * half_width:.1f}")
    return text + ("*" if row[f"{prefix}p_holm"] < LEVEL else "")


def seeds_text(count: float) -> str:
    if math.isinf(count):
        return f"over {MOST_SEEDS:,}"
    return "" if math.isnan(count) else f"about {count:,.0f}"


def _best_of(measure: Measure, measures: Measures) -> Callable[..., float] | None:
    if measure.column == measures.main.column:
        return max if measures.higher_is_better else min
    return {"higher": max, "lower": min, None: None}[measure.better]


def _capital(measure: Measure) -> str:
    return measure.title or _first_capital(measure.heading)


def _first_capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _without_unit(measure: Measure) -> str:
    """The heading without its unit. A label with a formula is unchanged, or it would not be recognised as a label."""
    heading = _capital(replace(measure, is_sum=False))
    return heading if "$" in heading else re.sub(r"\s+\([^()]*\)$", "", heading)


def _free(heading: str, cells: dict[str, str]) -> str:
    """A heading that is not among `cells` yet. Two columns may have the same label, and neither may be lost."""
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
