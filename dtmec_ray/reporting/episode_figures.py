"""Figures from inside the test episodes: the distribution of a metric's values, paths, and keys against time."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dtmec_ray.core.measures import Look, Looks, Measure, Measures, looks_for
from dtmec_ray.reporting import panels
from dtmec_ray.reporting.intervals import interval, linearised
from dtmec_ray.reporting.labels import axis
from dtmec_ray.reporting.style import size_in

_LEVELS = np.concatenate([np.linspace(0, 1, 201), [0.998, 0.999, 0.9999]])
_SHOWN_SHARE = 0.99  # A few extreme values would push all lines to the left edge.
_MARKED_SHARES = np.array([0.15, 0.35, 0.55, 0.75])
_MOST_IN_A_COLUMN = 6
_MOST_NAMED_LINES = 8
_ROW_IN = 1.15
_WITH_UNIT = re.compile(r"(.*\S)\s*(\([^()]+\))")


def distribution_table(single_values: pd.DataFrame) -> pd.DataFrame:
    """`distributions.csv`: at about 200 quantiles, the `share` of the values that are no larger, and its interval."""
    if single_values.empty:
        return pd.DataFrame()
    keys = [column for column in single_values if column not in ("seed", "values")]
    table = []
    for group, rows in single_values.groupby(keys, sort=False, dropna=False):
        head = dict(zip(keys, group, strict=True))
        table += [head | point for point in _points(list(rows["values"]), trains=bool(rows["seed"].notna().any()))]
    return pd.DataFrame(table)


def _points(by_seed: list[list[list[float]]], *, trains: bool) -> Iterator[dict[str, float]]:
    """Values within an episode depend on each other, so the interval counts episodes and seeds, and not values."""
    ordered = [[np.sort(values) for values in episodes] for episodes in by_seed]
    pooled = np.concatenate([values for episodes in ordered for values in episodes])
    if not pooled.size:
        return
    quantiles = np.unique(np.quantile(pooled, _LEVELS, method="inverted_cdf"))
    counts = np.array([[len(values) for values in episodes] for episodes in ordered], dtype=np.float64)
    below = np.array([[values.searchsorted(quantiles, "right") for values in episodes] for episodes in ordered])
    for index, value in enumerate(quantiles):
        sample = linearised(below[..., index], counts)
        share, low, high = np.clip(interval(sample if trains else sample[0]), 0, 1).round(6)
        yield {"value": float(f"{value:.10g}"), "share": share, "share_low": low, "share_high": high}


def cdf_figure(rows: pd.DataFrame, metric: Measure, measures: Measures, looks: Looks) -> Figure:
    """A line for each scheme, from its rows of `distributions.csv`."""
    figure, ((axes, _),) = panels.panel_grid(1, strips=False)
    lines = list(rows.groupby("scheme", sort=False))
    shown = pd.concat([line["value"][line["share"].shift(fill_value=0) < _SHOWN_SHARE] for _, line in lines])
    if metric.scale.kind == "log" and shown.gt(0).any():
        shown = shown[shown > 0]
    panels.frame(axes, "x", shown, metric.scale)
    right = max(axes.get_xlim()[1], rows["value"].max())
    entries = {}
    for index, (scheme, line) in enumerate(lines):
        look = looks[str(scheme)]
        values = [line["value"].iloc[0], *line["value"], right]
        share, low, high = ([0, *line[column], 1] for column in ("share", "share_low", "share_high"))
        axes.step(values, share, where="post", color=look.colour, linestyle=look.linestyle)
        axes.fill_between(values, low, high, step="post", color=look.colour, alpha=0.16, linewidth=0)
        marked = _MARKED_SHARES + 0.2 * index / len(lines)  # Staggered, so that they do not cover each other.
        at = line["value"].iloc[line["share"].searchsorted(marked)]
        axes.plot(at, marked, look.marker, color=look.colour, markeredgewidth=0)
        entries[measures.label_of(scheme)] = panels.legend_line(look)
    axes.set(xlabel=_of_single_values(replace(metric, is_sum=False).label), ylabel="CDF", ylim=(0, 1.02))
    panels.add_legend(figure, entries)
    return figure


def _of_single_values(label: str) -> str:
    """The label for single values: "Mean delay (s)" becomes "Delay (s)". A label with a formula is unchanged."""
    rest = re.sub(r"^(Mean|Average) (?=\S)", "", label)
    return label if rest == label or "$" in label else rest[0].upper() + rest[1:]


def paths_figure(rows: pd.DataFrame, measures: Measures, colours: list[str]) -> Figure:
    """A map for each scheme, with every traced position. A unit at the end of a label goes to the axes."""
    names = {}
    unit = ""
    for key in rows["key"].unique():
        names[key] = measures.labels.get(key) or axis(key.removesuffix("_xy") or key, measures).label
        if with_unit := _WITH_UNIT.fullmatch(names[key]):
            names[key], unit = with_unit.groups()
    looks = looks_for([f"key {key}" for key in names], colours=colours)  # No key takes a built-in scheme's look.
    figure, by_scheme = _small_panels(rows, measures, square=True)
    entries = {}
    for axes, own in by_scheme:
        for (key, _, _), path in own.groupby(["key", "agent", "index"], sort=False, dropna=False):
            look = looks[f"key {key}"]
            moves = len(path[["x", "y"]].drop_duplicates()) > 1
            _draw_path(axes, path, look, moves=moves)
            if moves or names[key] not in entries:
                entries[names[key]] = panels.legend_line(look, line=moves)
        axes.set_aspect("equal", adjustable="box")
    if any(line.get_linestyle() != "None" for line in entries.values()):
        entries["Start"] = Line2D([], [], color="black", marker="o", markerfacecolor="white", linestyle="")
    _label_all(figure, f"x {unit}".strip(), f"y {unit}".strip())
    panels.add_legend(figure, entries)
    return figure


def over_time_figure(rows: pd.DataFrame, key: str, measures: Measures, looks: Looks, colours: list[str]) -> Figure:
    """One number for each step gives a line for each scheme. Several give a panel for each scheme."""
    label, _, scale = axis(key, measures)
    rows = rows.assign(line=_line_names(rows))
    if rows["line"].nunique() == 1:
        figure, ((axes, _),) = panels.panel_grid(1, strips=False)
        marked = max(1, rows["step"].nunique() // 10)
        panels.draw_lines(axes, rows, "step", "value", "scheme", looks, markevery=marked, markersize=3.5)
        panels.frame(axes, "y", rows["value"], scale)
        axes.set(xlabel="Step", ylabel=label)
        schemes = rows["scheme"].unique()
        panels.add_legend(figure, {measures.label_of(scheme): panels.legend_line(looks[scheme]) for scheme in schemes})
        return figure
    own_looks = looks_for(list(rows["line"].unique()), colours=colours)
    figure, by_scheme = _small_panels(rows, measures, square=False)
    for axes, own in by_scheme:
        panels.draw_lines(axes, own, "step", "value", "line", own_looks, markersize=0, linewidth=0.8)
        panels.frame(axes, "y", rows["value"], scale)
    _label_all(figure, "Step", label)
    if len(own_looks) <= _MOST_NAMED_LINES:
        panels.add_legend(figure, {name: panels.legend_line(look, marker=False) for name, look in own_looks.items()})
    return figure


def _line_names(rows: pd.DataFrame) -> pd.Series:
    agents = rows["agent"].fillna("").astype(str)
    if not rows["index"].any():
        return agents
    return (agents + " #" + (rows["index"] + 1).astype(str)).str.strip()


def _small_panels(
    rows: pd.DataFrame, measures: Measures, *, square: bool
) -> tuple[Figure, list[tuple[Axes, pd.DataFrame]]]:
    """A panel for each scheme, with shared axes. A few panels fit into one column."""
    schemes = list(rows.groupby("scheme", sort=False))
    page_wide = len(schemes) > _MOST_IN_A_COLUMN
    across = min(len(schemes), 4 if page_wide else 2)
    down = -(-len(schemes) // across)
    width_in, height_in = size_in(0.45 + _ROW_IN * down, page_wide=page_wide)
    if square:
        height_in = 0.35 + down * (0.15 + (width_in - 0.6) / across)
    figure = Figure(figsize=(width_in, height_in))
    grid = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for index in range(len(schemes), len(grid)):
        grid[index].remove()
        grid[index - across].tick_params(labelbottom=True)
    for axes, (scheme, _) in zip(grid, schemes, strict=False):
        axes.set_title(measures.label_of(scheme))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    return figure, [(axes, own) for axes, (_, own) in zip(grid, schemes, strict=False)]


def _label_all(figure: Figure, x: str, y: str) -> None:
    size = figure.axes[0].xaxis.label.get_fontsize()
    figure.supxlabel(x, fontsize=size)
    figure.supylabel(y, fontsize=size)


def _draw_path(axes: Axes, path: pd.DataFrame, look: Look, *, moves: bool) -> None:
    """Draw a path that ends in its marker."""
    style: dict[str, Any] = {"color": look.colour, "marker": look.marker, "markeredgewidth": 0}
    axes.plot(path["x"], path["y"], linestyle=look.linestyle, linewidth=0.9, markevery=[-1], **style)
    if moves:
        start = path.iloc[0]
        axes.plot(
            start["x"], start["y"], "o", color="black", markerfacecolor="white", markeredgewidth=0.6, markersize=3
        )
