"""The figures of `traces.csv`: paths on a map, and other keys against time, scheme beside scheme."""

import re
from typing import Any

import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dtmec_ray.core.looks import Look, Looks, looks_for
from dtmec_ray.core.measures import Measures
from dtmec_ray.reporting import panels
from dtmec_ray.reporting.labels import axis
from dtmec_ray.reporting.style import size_in

_MOST_IN_A_COLUMN = 6
_MOST_NAMED_LINES = 8
_ROW_IN = 1.15
_WITH_UNIT = re.compile(r"(.*\S)\s*(\([^()]+\))")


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
