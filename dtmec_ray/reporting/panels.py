"""What all figures of a report are made of: panels, lines, axes and legends."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dtmec_ray.core.measures import Measure, Measures
from dtmec_ray.reporting.labels import amount, axis
from dtmec_ray.reporting.looks import Look, Looks
from dtmec_ray.reporting.style import COLUMN_IN, PAGE_IN, paper_style

OFF_SCALE = "An arrow in the legend gives the value of a scheme that lies outside the frame."
_LOG_SPAN = 12
_ACROSS = 3
# A legend's width for one character and for an entry's line, and its height for a row.
_CHARACTER_IN = 0.054
_HANDLE_IN = 0.44
_ROW_IN = 0.15


@dataclass(frozen=True, eq=False)
class Chart:
    """A figure, and the numbers that it draws."""

    name: str
    caption: str
    figure: Figure
    data: pd.DataFrame


@contextlib.contextmanager
def report_style() -> Iterator[None]:
    with sns.axes_style("whitegrid"), paper_style():
        yield


def panel_grid(count: int, *, strips: bool) -> tuple[Figure, list[tuple[Axes, Axes | None]]]:
    """`count` panels, with `strips` each above a low second one. One is a column wide; more share a page."""
    across = 2 if count == 4 else min(count, _ACROSS)
    down = -(-count // across)
    height_in = 2.9 if strips else 2.6
    figure = Figure(figsize=(COLUMN_IN, height_in) if count == 1 else (PAGE_IN, (height_in - 0.2) * down))
    heights = [3.2, 1] if strips else [1]
    grid = figure.add_gridspec(len(heights) * down, across, height_ratios=heights * down)
    panels: list[tuple[Axes, Axes | None]] = []
    for index in range(count):
        row, column = divmod(index, across)
        strip = figure.add_subplot(grid[2 * row + 1, column]) if strips else None
        panel = figure.add_subplot(grid[len(heights) * row, column], sharex=strip)
        panel.tick_params(labelbottom=not strips)
        panels.append((panel, strip))
    return figure, panels


def draw_lines(axes: Axes, rows: pd.DataFrame, x: str, y: str, by: str, looks: Looks, **line: Any) -> None:
    """A line through the rows of each value of the column `by`, as they are and in their order."""
    rows = rows.reset_index(drop=True)
    sns.lineplot(
        rows,
        x=x,
        y=y,
        hue=by,
        style=by,
        palette={name: look.colour for name, look in looks.items()},
        markers={name: look.marker for name, look in looks.items()},
        dashes={name: look.dashes or "" for name, look in looks.items()},
        estimator=None,
        sort=False,
        legend=False,
        markeredgewidth=0,
        ax=axes,
        **line,
    )
    axes.set(xlabel="", ylabel="")


def error_bars(axes: Axes, along: pd.Series, line: pd.DataFrame, column: str, look: Look) -> None:
    errors = (line[f"{column}_high"] - line[column]).fillna(0)
    axes.errorbar(along, line[column], errors, fmt="none", ecolor=look.colour, elinewidth=0.6, capsize=1.5, alpha=0.6)


def off_scale(name: str, value: float, shown: Measure, measures: Measures) -> str:
    """A legend's entry for a scheme that lies outside the frame."""
    return f"{name} ({'↓' if measures.higher_is_better else '↑'} {amount(value, shown)})"


def legend_line(look: Look, *, marker: bool = True) -> Line2D:
    shown = look.marker if marker else None
    return Line2D([], [], color=look.colour, linestyle=look.linestyle, marker=shown, markeredgewidth=0)


def add_legend(figure: Figure, entries: dict[str, Any], title: str | None = None) -> None:
    """Above the panels, in as many columns as fit. The figure grows by the legend's height."""
    if not entries:
        return
    width_in, height_in = figure.get_size_inches()
    widths_in = [_HANDLE_IN + _CHARACTER_IN * len(label) for label in entries]
    room_in = 0.95 * width_in  # The widths are estimates.
    fitting = (n for n in range(len(entries), 0, -1) if sum(map(max, np.array_split(widths_in, n))) <= room_in)
    columns = next(fitting, 1)
    rows = -(-len(entries) // columns)
    figure.set_size_inches(width_in, height_in + _ROW_IN * (rows + bool(title)))
    figure.legend(
        entries.values(), entries.keys(), loc="outside upper center", ncols=columns, title=title, handlelength=2.8
    )


def finish_strip(strip: Axes, measure: Measure, values: pd.Series) -> None:
    """The axis of counts such as misses, which are often 0 and sometimes hundreds."""
    strip.set(ylabel=measure.label)
    most = max(float(values.max()), 1.0)
    if most > _LOG_SPAN:
        strip.set_yscale("symlog", linthresh=1, linscale=0.7)
        strip.yaxis.set_major_locator(ticker.FixedLocator([0, 1, 10, 100, 1000, 10_000]))
        strip.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        strip.set_ylim(-0.2, 1.8 * most)
    else:
        strip.set_ylim(-0.08 * most, 1.15 * most)


def finish_key_axis(axes: Axes, key: str, values: pd.Series, measures: Measures) -> None:
    """The axis of a swept key, with a tick at each of a few values."""
    label, factor = axis(key, measures)
    axes.set(xlabel=label)
    if pd.api.types.is_numeric_dtype(values):
        ticks = np.unique(values * factor)
        log_if_wide(axes, "x", pd.Series(ticks))
        if len(ticks) <= 7:
            axes.set_xticks(ticks, [f"{tick:.3g}" if tick < 1e3 else f"{tick:g}" for tick in ticks])


def log_if_wide(axes: Axes, which: str, values: pd.Series) -> bool:
    """A logarithmic axis with plain labels, where the values span over an order of magnitude. Says if they do."""
    side = axes.xaxis if which == "x" else axes.yaxis
    sizes = values.abs()
    one_sign = values.min() > 0 or values.max() < 0
    wide = bool(one_sign and sizes.max() > _LOG_SPAN * sizes.min())
    if wide:
        set_scale = axes.set_xscale if which == "x" else axes.set_yscale
        subs = (1, 3) if sizes.max() < 1000 * sizes.min() else (1,)
        if values.min() > 0:
            set_scale("log")
            side.set_major_locator(ticker.LogLocator(subs=subs))
        else:
            linear_within = 10 ** np.floor(np.log10(sizes.min() / 2))
            set_scale("symlog", linthresh=linear_within)
            side.set_major_locator(ticker.SymmetricalLogLocator(subs=subs, linthresh=linear_within, base=10))
        side.set_minor_locator(ticker.NullLocator())
    if wide or sizes.max() >= 1000:
        side.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.7g}".replace("-", "\N{MINUS SIGN}")))
    return wide


def frame(axes: Axes, which: str, values: pd.Series) -> None:
    """Show these values with a margin, and no more: with few seeds, one wide interval would squash every line."""
    low = float(values.min())
    high = float(values.max())
    if log_if_wide(axes, which, values):
        limits = (low / 1.4, high * 1.3) if low > 0 else (low * 1.3, high / 1.4)
    else:
        margin = 0.07 * (high - low) or 0.1 * abs(high) or 1.0
        limits = (max(low - margin, 0.0) if low >= 0 else low - margin, high + margin)
    axes.set(**{f"{which}lim": limits})
