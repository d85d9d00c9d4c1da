"""The figures of test results. Each shows the measure `beside` wherever it shows the main one."""

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dtmec_ray.core.measures import Breakdown, Measure, Measures
from dtmec_ray.reporting import panels
from dtmec_ray.reporting.labels import amount, axis, split_by
from dtmec_ray.reporting.looks import BOUND, MEAN_BOUND, Look, Looks
from dtmec_ray.reporting.ranges import alike, far_off
from dtmec_ray.reporting.style import COLUMN_IN, PALETTE

_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "++++", "oo", "----")


def sweep_figure(
    summary: pd.DataFrame, key: str, panel_keys: list[str], shown: Measure, measures: Measures, looks: Looks
) -> Figure:
    """The measure `shown` along `key`, with a line for each scheme and a panel for each point of the other keys."""
    is_main = shown == measures.main
    summary = summary.assign(outside=_outside(summary, [key, *panel_keys], measures) if is_main else False)
    groups = split_by(summary, panel_keys, measures)
    beside = measures.beside
    figure, grid = panels.panel_grid(len(groups), strips=beside is not None)
    # Without a mean bound the best scheme may lie on the bound, so a line for that would only hide it.
    bounds = _bounds(summary, measures) if is_main and _has(summary, measures.mean_bound) else {}
    columns = [shown.column, *(bound.column for bound in bounds)]
    # Panels share their ranges where that flattens none, so that they can be compared by eye.
    shared = alike([_framed(rows, columns) for _, rows in groups])
    for (title, unsorted), (panel, strip) in zip(groups, grid, strict=True):
        rows = _along(unsorted, key, measures)
        panels.draw_lines(panel, rows, "along", shown.column, "scheme", looks)
        for scheme, line in rows[~rows["outside"]].groupby("scheme", sort=False):
            panels.error_bars(panel, line["along"], line, shown.column, looks[str(scheme)])
        for bound, look in bounds.items():
            means = rows.groupby("along", sort=False)[bound.column].mean()
            panel.plot(means.index, means, color=look.colour, linestyle=look.linestyle, linewidth=0.8, zorder=3)
        panel.set(title=title, ylabel=shown.label)
        in_range = summary if shared else rows
        panels.frame(panel, "y", _framed(in_range, columns))
        if beside and strip:
            panels.draw_lines(strip, rows, "along", beside.column, "scheme", looks)
            panels.finish_strip(strip, beside, in_range[beside.column])
        panels.finish_key_axis(strip or panel, key, rows[key], measures)
    entries = {}
    outside = set(summary.loc[summary["outside"], "scheme"])
    for name, values in summary.groupby("scheme", sort=False)[shown.column]:
        worst = values.min() if measures.higher_is_better else values.max()
        label = panels.off_scale(str(name), worst, shown, measures) if name in outside else str(name)
        entries[label] = panels.legend_line(looks[str(name)])
    panels.add_legend(figure, entries | {bound.name: panels.legend_line(look) for bound, look in bounds.items()})
    return figure


def schemes_figure(summary: pd.DataFrame, measures: Measures, looks: Looks) -> Figure:
    """Each scheme's main measure beside the bound, where nothing is swept."""
    figure = Figure(figsize=(COLUMN_IN, 0.7 + 0.24 * len(summary)))
    main = measures.main
    axes = figure.subplots()
    rows = summary.assign(row=range(len(summary)), outside=_outside(summary, [], measures))
    inside = rows[~rows["outside"]]
    bounds = _bounds(summary, measures)
    panels.draw_lines(axes, inside, main.column, "row", "scheme", looks, markersize=5)
    for row in inside.to_dict("records"):
        error = np.nan_to_num(row[f"{main.column}_high"] - row[main.column])
        axes.errorbar(row[main.column], row["row"], xerr=error, color=looks[row["scheme"]].colour, capsize=2)
    for row in rows[rows["outside"]].to_dict("records"):
        text = amount(row[main.column], main)
        x, side, text = (0.01, "left", f"← {text}") if measures.higher_is_better else (0.99, "right", f"{text} →")
        axes.text(x, row["row"], text, transform=axes.get_yaxis_transform(), ha=side, va="center", fontsize=7)
    for bound, look in bounds.items():
        axes.axvline(summary[bound.column].mean(), color=look.colour, linestyle=look.linestyle, linewidth=0.8)
    axes.set_yticks(range(len(summary)), _with_counts(summary, measures))
    axes.set(xlabel=main.label, ylim=(len(summary) - 0.5, -0.5))
    columns = [main.column, f"{main.column}_low", f"{main.column}_high", *(bound.column for bound in bounds)]
    panels.frame(axes, "x", _all_values(inside[columns]))
    return figure


def stacked_figure(means: pd.DataFrame, labels: dict[str, str], breakdown: Breakdown, measures: Measures) -> Figure:
    """Each scheme's whole in shares of the columns that `labels` names, with its total."""
    figure = Figure(figsize=(COLUMN_IN, 0.8 + 0.3 * len(means)))
    axes = figure.subplots()
    totals = means[list(labels)].sum(axis=1)
    ends = (100 * means[list(labels)].cumsum(axis=1).div(totals, axis=0)).fillna(0)
    fills: dict[str, dict[str, Any]] = {
        column: {"facecolor": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0.3}
        for column, colour, hatch in zip(labels, PALETTE, _HATCHES, strict=False)
    }
    for column in reversed(labels):  # The longest bar first; each shorter one covers its start.
        sns.barplot(x=ends[column].to_numpy(), y=means["scheme"].to_numpy(), orient="h", ax=axes, **fills[column])
    names = []
    for row, total in zip(means.to_dict("records"), totals, strict=True):
        count = f", {row[measures.beside.column]:.3g} {measures.beside.name}" if measures.beside else ""
        names.append(f"{row['scheme']}\n{amount(total, breakdown.whole)}{count}")
    axes.set_yticks(range(len(means)), names, fontsize=6)
    axes.set(xlabel=f"Share of the {breakdown.whole.name} (%)", xlim=(0, 100))
    axes.grid(visible=False)
    panels.add_legend(figure, {label: Patch(**fills[column]) for column, label in labels.items()})
    return figure


def refinement_figure(rounds: pd.DataFrame, measures: Measures, looks: Looks) -> Figure:
    """The main measure after each round, as a share of its start."""
    figure = Figure(figsize=(COLUMN_IN, 2.3))
    main = measures.main
    axes = figure.subplots()
    starts = rounds.groupby("scheme", sort=False)[main.column].transform("first")
    panels.draw_lines(axes, rounds.assign(share=100 * rounds[main.column] / starts), "round", "share", "scheme", looks)
    axes.set(xlabel="Round of refinement", ylabel=f"{main.name.capitalize()} (% of round 0)")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    schemes = rounds.drop_duplicates("scheme")
    lines = [panels.legend_line(looks[scheme]) for scheme in schemes["scheme"]]
    panels.add_legend(figure, dict(zip(_with_counts(schemes, measures), lines, strict=True)))
    return figure


def _has(rows: pd.DataFrame, measure: Measure | None) -> bool:
    return measure is not None and measure.column in rows


def _bounds(summary: pd.DataFrame, measures: Measures) -> dict[Measure, Look]:
    both = ((measures.mean_bound, MEAN_BOUND), (measures.bound, BOUND))
    return {bound: look for bound, look in both if bound and _has(summary, bound)}


def _outside(summary: pd.DataFrame, keys: list[str], measures: Measures) -> pd.Series:
    """Which rows lie outside the frame: all of a scheme that is far off at most points, and the peaks of any other."""
    learners = set(summary.loc[summary["seeds"] > 0, "scheme"])
    # Draws of a search may share a point of these keys.
    by_point = [rows for _, rows in split_by(summary, keys, measures)]
    points = [rows.groupby("scheme", sort=False)[measures.main.column].mean() for rows in by_point]
    far = pd.Series([scheme for values in points for scheme in far_off(measures.sign * values, learners)], dtype=str)
    mostly = summary["scheme"].map(far.value_counts()) > len(points) / 2
    if not keys:
        return mostly
    costs = measures.sign * summary[measures.main.column]
    peaks = costs[~mostly].groupby(summary["scheme"]).max()
    top = peaks.drop(far_off(peaks, learners)).max()
    # A point stays inside if the others still fill half of the frame.
    return mostly | costs.gt(top + (top - costs.min()))


def _framed(rows: pd.DataFrame, columns: list[str]) -> pd.Series:
    """The values that a frame must show."""
    inside = rows[~rows["outside"]]
    return _all_values((inside if len(inside) else rows)[columns])


def _all_values(table: pd.DataFrame) -> pd.Series:
    return pd.Series(table.to_numpy().ravel())


def _along(rows: pd.DataFrame, key: str, measures: Measures) -> pd.DataFrame:
    """With the column `along`: the key in the unit of its axis, or as text."""
    if pd.api.types.is_numeric_dtype(rows[key]):
        return rows.assign(along=rows[key] * axis(key, measures).factor).sort_values("along", kind="stable")
    return rows.assign(along=rows[key].astype(str))


def _with_counts(rows: pd.DataFrame, measures: Measures) -> list[str]:
    """Each scheme's name, with what is always shown beside the main measure."""
    if measures.beside is None:
        return list(rows["scheme"])
    counts = rows[measures.beside.column]
    return [f"{name} ({count:.3g} {measures.beside.name})" for name, count in zip(rows["scheme"], counts, strict=True)]
