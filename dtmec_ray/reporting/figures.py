"""The figures of test results. Each shows the measure `beside` wherever it shows the main one."""

from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dtmec_ray.core.measures import BOUND, MEAN_BOUND, Breakdown, Look, Looks, Measure, Measures, Scale
from dtmec_ray.reporting import panels
from dtmec_ray.reporting.labels import amount, axis, split_by, value_labels
from dtmec_ray.reporting.panels import alike, far_off, with_intervals
from dtmec_ray.reporting.style import PALETTE, size_in

_MOST_BAR_GROUPS = 8
_GROUP_WIDTH = 0.8
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "++++", "oo", "----")


def sweep_figure(
    summary: pd.DataFrame,
    key: str,
    panel_keys: list[str],
    shown: Measure,
    measures: Measures,
    looks: Looks,
    *,
    as_points: bool = False,
) -> Figure:
    """Plot the measure `shown` against `key` for each scheme, with a panel for each point of the other keys.

    Numbers are joined by lines, unless `as_points` is set. A few non-numeric values get bars.
    """
    is_main = shown.column == measures.main.column
    may_leave_out = is_main and shown.scale == Scale()
    summary = summary.assign(outside=_outside(summary, [key, *panel_keys], measures) if may_leave_out else False)
    is_ordered = panels.is_ordered(summary[key])
    as_bars = not (is_ordered or as_points) and summary[key].nunique() <= _MOST_BAR_GROUPS
    joined = is_ordered and not as_points
    schemes = list(summary["scheme"].unique())
    groups = split_by(summary, panel_keys, measures)
    beside = measures.beside
    figure, grid = panels.panel_grid(len(groups), strips=beside is not None)

    def draw(axes: Axes, rows: pd.DataFrame, column: str, *, with_errors: bool) -> None:
        if as_bars:
            _draw_bars(axes, rows, column, schemes, looks, with_errors=with_errors)
            return
        panels.draw_lines(axes, rows, "along", column, "scheme", looks, **({} if joined else {"linewidth": 0}))
        for scheme, line in rows[~rows["outside"]].groupby("scheme", sort=False) if with_errors else ():
            panels.error_bars(axes, line["along"], line, column, looks[str(scheme)])

    # Without a mean bound, the best scheme may be on the bound, and a line for the bound would hide it.
    bounds = _bounds(summary, measures) if is_main and joined and _has(summary, measures.mean_bound) else {}
    columns = [shown.column, *(bound.column for bound in bounds)]
    # Panels share their ranges where that flattens none, so that they can be compared by eye.
    by_panel = [_framed(rows, columns) for _, rows in groups]
    shared = alike(by_panel)
    ends = [f"{shown.column}_low", f"{shown.column}_high"]
    scale = shown.scale
    if scale.kind is None:
        # A metric's interval that reaches 0 would have no end on a logarithmic axis.
        drawn = _framed(summary, columns if is_main else ends + columns)
        is_wide = any(map(panels.is_wide, [pd.concat(by_panel)] if shared else by_panel))
        is_logarithmic = is_wide and panels.has_one_sign(drawn) and not as_bars
        scale = Scale("log" if is_logarithmic else "linear", scale.limits)
    for (title, unsorted), (panel, strip) in zip(groups, grid, strict=True):
        rows = _along(unsorted, key, measures)
        draw(panel, rows, shown.column, with_errors=True)
        for bound, look in bounds.items():
            means = rows.groupby("along", sort=False)[bound.column].mean()
            panel.plot(means.index, means, color=look.colour, linestyle=look.linestyle, linewidth=0.8, zorder=3)
        panel.set(title=title, ylabel=shown.label)
        in_range = summary if shared else rows
        values = _framed(in_range, columns)
        if as_bars and scale.kind != "log":
            values = pd.concat([values, pd.Series([0.0])])  # A bar's length counts from 0.
        if scale.kind != "log":
            values = with_intervals(values, _framed(in_range, ends))
        panels.frame(panel, "y", values, scale)
        if beside and strip:
            draw(strip, rows, beside.column, with_errors=False)
            panels.finish_strip(strip, beside, in_range[beside.column])
        panels.finish_key_axis(strip or panel, key, rows[key], measures)
    entries: dict[str, Any] = {}
    for index, (scheme, label) in enumerate(_legend_labels(summary, shown, measures).items()):
        look = looks[scheme]
        entries[label] = Patch(**_fill(look.colour, index)) if as_bars else panels.legend_line(look, line=joined)
    panels.add_legend(figure, entries | {bound.legend: panels.legend_line(look) for bound, look in bounds.items()})
    return figure


def schemes_figure(summary: pd.DataFrame, shown: Measure, measures: Measures, looks: Looks) -> Figure:
    """A measure for each scheme, if nothing is swept. The main measure is shown with its bound."""
    figure = Figure(figsize=size_in(0.7 + 0.24 * len(summary)))
    column = shown.column
    is_main = column == measures.main.column
    axes = figure.subplots()
    outside = _outside(summary, [], measures) if is_main and shown.scale == Scale() else False
    rows = summary.assign(row=range(len(summary)), outside=outside)
    reach = _framed(rows, [column, f"{column}_low", f"{column}_high"])
    rows["outside"] &= ~rows[column].between(reach.min(), reach.max())  # Another scheme's interval may reach it.
    inside = rows[~rows["outside"]]
    bounds = _bounds(summary, measures) if is_main else {}
    panels.draw_lines(axes, inside, column, "row", "scheme", looks, markersize=5)
    for row in inside.to_dict("records"):
        error = np.nan_to_num(row[f"{column}_high"] - row[column])
        axes.errorbar(row[column], row["row"], xerr=error, color=looks[row["scheme"]].colour, capsize=2)
    for row in rows[rows["outside"]].to_dict("records"):
        text = amount(row[column], shown)
        x, side, text = (0.01, "left", f"← {text}") if measures.higher_is_better else (0.99, "right", f"{text} →")
        axes.text(x, row["row"], text, transform=axes.get_yaxis_transform(), ha=side, va="center", fontsize=7)
    for bound, look in bounds.items():
        axes.axvline(summary[bound.column].mean(), color=look.colour, linestyle=look.linestyle, linewidth=0.8)
    axes.set_yticks(range(len(summary)), _with_counts(summary, measures))
    axes.set(xlabel=shown.label, ylim=(len(summary) - 0.5, -0.5))
    columns = [column, f"{column}_low", f"{column}_high", *(bound.column for bound in bounds)]
    panels.frame(axes, "x", _all_values(inside[columns]), shown.scale)
    return figure


def stacked_figure(means: pd.DataFrame, labels: dict[str, str], breakdown: Breakdown, measures: Measures) -> Figure:
    """Each scheme's whole in shares of the columns that `labels` names, with its total."""
    figure = Figure(figsize=size_in(0.8 + 0.3 * len(means)))
    axes = figure.subplots()
    totals = means[list(labels)].sum(axis=1)
    ends = (100 * means[list(labels)].cumsum(axis=1).div(totals, axis=0)).fillna(0)
    fills = {column: _fill(PALETTE[index], index) for index, column in enumerate(labels)}
    for column in reversed(labels):  # The longest bar first; each shorter one covers its start.
        sns.barplot(x=ends[column].to_numpy(), y=means["scheme"].to_numpy(), orient="h", ax=axes, **fills[column])
    names = []
    for row, total in zip(means.to_dict("records"), totals, strict=True):
        count = f", {row[measures.beside.column]:.3g} {measures.beside.name}" if measures.beside else ""
        names.append(f"{measures.label_of(row['scheme'])}\n{amount(total, breakdown.whole)}{count}")
    axes.set_yticks(range(len(means)), names, fontsize=6)
    axes.set(xlabel=f"Share of the {breakdown.whole.name} (%)", xlim=(0, 100))
    axes.grid(visible=False)
    panels.add_legend(figure, {label: Patch(**fills[column]) for column, label in labels.items()})
    return figure


def refinement_figure(rounds: pd.DataFrame, measures: Measures, looks: Looks) -> Figure:
    """The main measure after each round, as a share of its start."""
    figure = Figure(figsize=size_in(2.3))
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


def _legend_labels(summary: pd.DataFrame, shown: Measure, measures: Measures) -> dict[str, str]:
    """The legend's label for each scheme. A scheme outside the plot's range is labelled with its worst value."""
    labels = {}
    for scheme, rows in summary.groupby("scheme", sort=False):
        label = measures.label_of(scheme)
        if rows["outside"].any():
            values = rows[shown.column]
            worst = values.min() if measures.higher_is_better else values.max()
            label = panels.off_scale(label, worst, shown, measures)
        labels[str(scheme)] = label
    return labels


def _fill(colour: str, index: int) -> dict[str, Any]:
    """A bar's style. Hatches keep bars distinct without colour."""
    return {"facecolor": colour, "hatch": _HATCHES[index % len(_HATCHES)], "edgecolor": "white", "linewidth": 0.3}


def _draw_bars(
    axes: Axes, rows: pd.DataFrame, column: str, schemes: list[str], looks: Looks, *, with_errors: bool
) -> None:
    """A group for each value of `along`, with a bar for each scheme."""
    groups = list(rows["along"].unique())
    width = _GROUP_WIDTH / len(schemes)
    for index, scheme in enumerate(schemes):
        own = rows[rows["scheme"] == scheme]
        places = own["along"].map(groups.index).to_numpy(dtype=float) + width * (index - (len(schemes) - 1) / 2)
        axes.bar(places, own[column], width, **_fill(looks[scheme].colour, index))
        if with_errors:
            errors = (own[f"{column}_high"] - own[column]).fillna(0)
            axes.errorbar(places, own[column], errors, fmt="none", ecolor="black", elinewidth=0.6, capsize=1.5)
    axes.set_xticks(range(len(groups)), groups)
    axes.grid(visible=False, axis="x")


def _has(rows: pd.DataFrame, measure: Measure | None) -> bool:
    return measure is not None and measure.column in rows


def _bounds(summary: pd.DataFrame, measures: Measures) -> dict[Measure, Look]:
    both = ((measures.mean_bound, MEAN_BOUND), (measures.bound, BOUND))
    return {bound: look for bound, look in both if bound and _has(summary, bound)}


def _outside(summary: pd.DataFrame, keys: list[str], measures: Measures) -> pd.Series:
    """Which rows are outside the plot: all rows of a scheme that is mostly far off, and the peaks of the others."""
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
    """The rows plus the column `along`: the key in the unit of its axis, or as a string."""
    if panels.is_ordered(rows[key]):
        return rows.assign(along=rows[key] * axis(key, measures).factor).sort_values("along", kind="stable")
    return rows.assign(along=[value_labels([key], (value,), measures)[0] for value in rows[key]])


def _with_counts(rows: pd.DataFrame, measures: Measures) -> list[str]:
    """Each scheme's name, with what is always shown beside the main measure."""
    names = [measures.label_of(scheme) for scheme in rows["scheme"]]
    if measures.beside is None:
        return names
    counts = rows[measures.beside.column]
    return [f"{name} ({count:.3g} {measures.beside.name})" for name, count in zip(names, counts, strict=True)]
