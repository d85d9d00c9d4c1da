"""The figures of a report. Each shows misses wherever it shows energy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from dtmec_ray.drawing.style import COLUMN_IN, PAGE_IN, PALETTE, axis

Looks = dict[str, dict[str, Any]]
_LOG_SPAN = 12
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "++++", "oo", "----")
_ACROSS = 3
_BOUNDS = {"twin_bound_j": ("twin's bound", "--"), "lower_bound_j": ("lower bound", ":")}


@dataclass(frozen=True, eq=False)
class Chart:
    """A figure, and the numbers that it draws."""

    name: str
    caption: str
    figure: Figure
    data: pd.DataFrame


def point_label(keys: list[str], values: tuple[Any, ...]) -> str:
    """A sweep point in words."""
    shown = [
        f"{value * axis(key)[1]:g}" if isinstance(value, int | float) else str(value)
        for key, value in zip(keys, values, strict=True)
    ]
    return ", ".join(f"{axis(key)[0]} = {text}" for key, text in zip(keys, shown, strict=True))


def split_by(frame: pd.DataFrame, keys: list[str]) -> list[tuple[str, pd.DataFrame]]:
    """The rows at each point of `keys`, with its label."""
    if not keys:
        return [("", frame)]
    return [(point_label(keys, values), rows) for values, rows in frame.groupby(keys, sort=False, dropna=False)]


def sweep_figure(summary: pd.DataFrame, x: str, panels: list[str], metric: str, looks: Looks) -> Figure:
    """`metric` along `x`, a line for each scheme, and a panel for each point of the other keys."""
    groups = split_by(summary, panels)
    figure, pairs = _panels(len(groups), legend_rows=(summary["scheme"].nunique() + 2) // 3)
    for (title, rows), (top, bottom) in zip(groups, pairs, strict=True):
        for scheme, line in rows.groupby("scheme", sort=False):
            _line(top, bottom, line, x, metric, label=str(scheme), **looks[str(scheme)])
        if metric == "objective_j" and "twin_bound_j" in rows:
            _bounds(top, rows, x)
        _finish(top, bottom, rows, x, metric, title)
    _legend(figure, [top for top, _ in pairs], 3)
    return figure


def bar_figure(summary: pd.DataFrame, looks: Looks) -> Figure:
    """Each scheme's objective beside the lower bound, where nothing is swept."""
    figure = Figure(figsize=(COLUMN_IN, 0.7 + 0.24 * len(summary)))
    axes = figure.subplots()
    for index, row in enumerate(summary.to_dict("records")):
        error_j = np.nan_to_num(row["objective_j_high"] - row["objective_j"])
        look = looks[row["scheme"]]
        axes.errorbar(row["objective_j"], index, xerr=error_j, color=look["color"], marker=look["marker"], capsize=2)
    axes.axvline(summary["lower_bound_j"].min(), color="black", linestyle=":", linewidth=0.8)
    if "twin_bound_j" in summary:
        axes.axvline(summary["twin_bound_j"].min(), color="black", linestyle="--", linewidth=0.8)
    axes.set_yticks(range(len(summary)), _with_misses(summary))
    axes.set(xlabel=metric_label("objective_j", summary), ylim=(len(summary) - 0.5, -0.5))
    log_if_wide(axes, "x", summary["objective_j"])
    return figure


def stacked_figure(means: pd.DataFrame, labels: dict[str, str]) -> Figure:
    """Each scheme's energy in shares of the columns that `labels` names, with its total."""
    figure = Figure(figsize=(COLUMN_IN, 1.1 + 0.3 * len(means)))
    axes = figure.subplots()
    total_j = means[list(labels)].sum(axis=1)
    left = np.zeros(len(means))
    for (column, label), colour, hatch in zip(labels.items(), PALETTE, _HATCHES, strict=False):
        share = (100 * means[column] / total_j).fillna(0).to_numpy()
        axes.barh(
            range(len(means)),
            share,
            left=left,
            label=label,
            color=colour,
            hatch=hatch,
            edgecolor="white",
            linewidth=0.3,
        )
        left += share
    names = [
        f"{row['scheme']}\n{j:,.0f} J, {row['misses']:.3g} misses"
        for row, j in zip(means.to_dict("records"), total_j, strict=True)
    ]
    axes.set_yticks(range(len(means)), names, fontsize=6)
    axes.set(xlabel="Share of the energy (%)", xlim=(0, 100), ylim=(len(means) - 0.5, -0.5))
    axes.grid(visible=False)
    _legend(figure, [axes], 4)
    return figure


def refinement_figure(rounds: pd.DataFrame, looks: Looks) -> Figure:
    """The objective after each round, as a share of its start."""
    figure = Figure(figsize=(COLUMN_IN, 2.6))
    axes = figure.subplots()
    for label, (scheme, rows) in zip(
        _with_misses(rounds.drop_duplicates("scheme")), rounds.groupby("scheme", sort=False), strict=True
    ):
        axes.plot(
            rows["round"], 100 * rows["objective_j"] / rows["objective_j"].iloc[0], label=label, **looks[str(scheme)]
        )
    axes.set(xlabel=axis("round")[0], ylabel="Objective (% of round 0)")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    _legend(figure, [axes], 2)
    return figure


def sensitivity_figure(savings: pd.DataFrame, looks: Looks) -> Figure:
    """The three savings along each key, with the paper's values as thin lines."""
    groups = list(savings.groupby("key", sort=False))
    figure, pairs = _panels(len(groups), legend_rows=1)
    for (key, rows), (top, bottom) in zip(groups, pairs, strict=True):
        for rival, line in rows.groupby("against", sort=False):
            look = looks[str(rival)]
            errors = 100 * (line["ours_high"] - line["ours"]).fillna(0)
            top.errorbar(line["value"], 100 * line["ours"], errors, capsize=2, label=f"vs {rival}", **look)
            top.axhline(100 * line["paper"].iloc[0], color=look["color"], linewidth=0.6, linestyle=look["linestyle"])
            bottom.plot(line["value"], line["misses_against"], **look)
        ours = rows.drop_duplicates("value")
        bottom.plot(ours["value"], ours["misses"], label="paper_ddqn", **looks["paper_ddqn"])
        top.set_ylabel("Saving (%)")
        misses_axes(bottom, rows["misses_against"], str(key), rows["value"])
    _legend(figure, list(pairs[0]), 2)
    return figure


def metric_label(metric: str, rows: pd.DataFrame) -> str:
    """An objective that weighs latency is more than energy and penalty."""
    return "Objective (J)" if metric == "objective_j" and "latency_s" in rows else axis(metric)[0]


def _with_misses(rows: pd.DataFrame) -> list[str]:
    return [
        f"{row['scheme']} ({row['misses']:.3g} misses" + (f", {row['latency_s']:.2f} s)" if "latency_s" in row else ")")
        for row in rows.to_dict("records")
    ]


def _panels(count: int, legend_rows: int) -> tuple[Figure, list[tuple[Axes, Axes]]]:
    """`count` panels, each above a strip for the misses. One is a column wide; more stand side by side on a page."""
    across = 2 if count == 4 else min(count, _ACROSS)
    down = -(-count // across)
    size_in = (COLUMN_IN, 3.0 + 0.17 * legend_rows) if count == 1 else (PAGE_IN, 2.7 * down + 0.1 * legend_rows)
    figure = Figure(figsize=size_in)
    return figure, panel_pairs(figure, down, across, count)


def panel_pairs(figure: Figure | SubFigure, down: int, across: int, count: int) -> list[tuple[Axes, Axes]]:
    """The first `count` panels of a grid, row by row, each with the strip below it."""
    grid, pairs = figure.add_gridspec(2 * down, across, height_ratios=[3.2, 1] * down), []
    for index in range(count):
        row, column = divmod(index, across)
        bottom = figure.add_subplot(grid[2 * row + 1, column])
        top = figure.add_subplot(grid[2 * row, column], sharex=bottom)
        top.tick_params(labelbottom=False)
        pairs.append((top, bottom))
    return pairs


def _line(top: Axes, bottom: Axes, rows: pd.DataFrame, x: str, metric: str, label: str, **look: Any) -> None:
    numeric = pd.api.types.is_numeric_dtype(rows[x])
    rows = rows.sort_values(x) if numeric else rows
    along = rows[x] * axis(x)[1] if numeric else rows[x].astype(str)
    top.plot(along, rows[metric], label=label, markeredgewidth=0, **look)
    errors = (rows[f"{metric}_high"] - rows[metric]).fillna(0)
    top.errorbar(along, rows[metric], errors, fmt="none", ecolor=look["color"], elinewidth=0.6, capsize=1.5, alpha=0.6)
    bottom.plot(along, rows["misses"], markeredgewidth=0, **look)


def _bounds(top: Axes, rows: pd.DataFrame, x: str) -> None:
    means = rows.groupby(x, sort=(numeric := pd.api.types.is_numeric_dtype(rows[x])))[list(_BOUNDS)].mean()
    along = means.index * axis(x)[1] if numeric else means.index.astype(str)
    for column, (label, dashes) in _BOUNDS.items():
        top.plot(along, means[column], color="black", linestyle=dashes, linewidth=0.8, label=label, zorder=3)


def _finish(top: Axes, bottom: Axes, rows: pd.DataFrame, x: str, metric: str, title: str) -> None:
    top.set(title=title, xlabel="", ylabel=metric_label(metric, rows))
    log_if_wide(top, "y", rows[metric])
    # Follow the means: with few seeds, one wide interval would squash every line.
    with_bounds = metric == "objective_j" and "twin_bound_j" in rows
    low, high = rows["lower_bound_j" if with_bounds else metric].min(), rows[metric].max()
    margin = 0.12 * (high - low) or 0.1 * high or 1.0
    top.set_ylim((low / 1.4, high * 1.3) if top.get_yscale() == "log" else (max(0.0, low - margin), high + margin))
    misses_axes(bottom, rows["misses"], x, rows[x])


def misses_axes(axes: Axes, misses: pd.Series, x: str, along: pd.Series) -> None:
    axes.set(xlabel=axis(x)[0], ylabel="Misses")
    most = max(float(misses.max()), 1.0)
    if most > _LOG_SPAN:
        axes.set_yscale("symlog", linthresh=1, linscale=0.7)
        axes.yaxis.set_major_locator(ticker.FixedLocator([0, 1, 10, 100, 1000, 10_000]))
        axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.set_ylim(-0.2 if most > _LOG_SPAN else -0.08 * most, most * (1.8 if most > _LOG_SPAN else 1.15))
    if x == "train_episodes":
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    elif pd.api.types.is_numeric_dtype(along):
        ticks = np.unique(along * axis(x)[1])
        log_if_wide(axes, "x", pd.Series(ticks))
        if len(ticks) <= 7:
            axes.set_xticks(ticks, [f"{tick:.3g}" if tick < 1e3 else f"{tick:g}" for tick in ticks])


def log_if_wide(axes: Axes, which: str, values: pd.Series) -> None:
    """A logarithmic axis with plain labels, where the values span over an order of magnitude."""
    if values.min() > 0 and values.max() > _LOG_SPAN * values.min():
        axes.set(**{f"{which}scale": "log"})
        side = axes.xaxis if which == "x" else axes.yaxis
        side.set_major_locator(ticker.LogLocator(subs=(1, 3) if values.max() < 1000 * values.min() else (1,)))
        side.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        side.set_minor_locator(ticker.NullLocator())


def _legend(figure: Figure, axes: list[Axes], columns: int) -> None:
    entries = {label: handle for each in axes for handle, label in zip(*each.get_legend_handles_labels(), strict=True)}
    if entries:
        columns *= round(figure.get_figwidth() / COLUMN_IN)
        figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)
