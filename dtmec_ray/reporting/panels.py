"""What all figures of a report are made of: panels, lines, axes and legends."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D

from dtmec_ray.core.measures import Look, Looks, Measure, Measures, Scale
from dtmec_ray.reporting.labels import amount, axis
from dtmec_ray.reporting.style import add_fallback_fonts, paper_style, size_in
from dtmec_ray.reporting.tabulate import value_text

OFF_SCALE = "An arrow in the legend gives the value of a scheme that is outside the plot."
_LOG_SPAN = 12
_ACROSS = 3
_MOST_TICKED_VALUES = 7
_TEXTS_ACROSS = 12  # About this many tick labels fit along an axis.
# A legend's width for one character and for an entry's line, and its height for a row, at a font of that size.
_LEGEND_PT = 7
_CHARACTER_IN = 0.054
_HANDLE_IN = 0.44
_ROW_IN = 0.15
# A scheme is far off if it is this many times as far from the best as the next scheme is.
_JUMP = 3.0
# A study is about its learners. So a learner stays in the plot unless its cost is this many times the best.
_LEARNER_RATIO = 4.0
# A curve's frame reaches this many times as far from the best as the worst curve usually is.
# A logarithmic axis of episodes gives the early, high points more room, and so needs more.
_CURVE_REACH = 2.0
_LOG_CURVE_REACH = 3.0


class Lines(NamedTuple):
    """The columns of a figure's data that its lines are made from."""

    x: str
    y: str
    named_by: Sequence[str]
    also: Sequence[str] = ()  # Further values that may be drawn along with `y`.


@dataclass(frozen=True, eq=False)
class Chart:
    """A figure, and the numbers that it draws."""

    name: str
    caption: str
    figure: Figure
    data: pd.DataFrame
    lines: Lines | None = None

    def wide_data(self) -> pd.DataFrame | None:
        """A column for each line. Unless all lines have the same x values, each has its own column for those."""
        if self.lines is None:
            return None
        x, y, named_by, also = self.lines
        keys = [key for key in named_by if key in self.data]
        drawn = [y, *(f"{y}_{end}" for end in ("low", "high", "first_seed", "second_seed")), *also]
        lines = [
            (", ".join(value_text(value) for value in values if pd.notna(value)), rows.reset_index(drop=True))
            for values, rows in self.data.groupby(keys, sort=False, dropna=False)
        ]
        shared_x = lines[0][1][x]
        is_shared = all(rows[x].equals(shared_x) for _, rows in lines)
        columns = [shared_x] if is_shared else []
        for name, rows in lines:
            if not is_shared:
                columns.append(rows[x].rename(f"{name} {x}"))
            for column in rows.columns.intersection(drawn):
                if column == y or rows[column].notna().any():
                    columns.append(
                        rows[column].rename(f"{name} {column.removeprefix(y + '_')}" if column != y else name)
                    )
        return pd.concat(columns, axis="columns")


@contextlib.contextmanager
def report_style(own: Mapping[str, Any] | None = None, texts: str = "") -> Iterator[None]:
    with sns.axes_style("whitegrid"), paper_style(own):
        add_fallback_fonts(texts)
        yield


def panel_grid(count: int, *, strips: bool) -> tuple[Figure, list[tuple[Axes, Axes | None]]]:
    """A grid of `count` panels. With `strips`, each has a low panel below it. Several panels take a page's width."""
    across = 2 if count == 4 else min(count, _ACROSS)
    down = -(-count // across)
    height_in = 2.9 if strips else 2.6
    figure = Figure(figsize=size_in(height_in) if count == 1 else size_in((height_in - 0.2) * down, page_wide=True))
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
    """The legend's entry for a scheme that is outside the plot."""
    return f"{name} ({'↓' if measures.higher_is_better else '↑'} {amount(value, shown)})"


def legend_line(look: Look, *, marker: bool = True, line: bool = True) -> Line2D:
    shown = look.marker if marker else None
    return Line2D([], [], color=look.colour, linestyle=look.linestyle if line else "", marker=shown, markeredgewidth=0)


def add_legend(figure: Figure, entries: dict[str, Any], title: str | None = None) -> None:
    """Add a legend above the panels, in as many columns as fit. The figure grows by the legend's height."""
    if not entries:
        return
    width_in, height_in = figure.get_size_inches()
    scale = FontProperties(size=mpl.rcParams["legend.fontsize"]).get_size_in_points() / _LEGEND_PT
    widths_in = [scale * (_HANDLE_IN + _CHARACTER_IN * len(label)) for label in entries]
    room_in = 0.95 * width_in  # The widths are estimates.
    fitting = (n for n in range(len(entries), 0, -1) if sum(map(max, np.array_split(widths_in, n))) <= room_in)
    columns = next(fitting, 1)
    rows = -(-len(entries) // columns)
    figure.set_size_inches(width_in, height_in + scale * _ROW_IN * (rows + bool(title)))
    figure.legend(
        entries.values(), entries.keys(), loc="outside upper center", ncols=columns, title=title, handlelength=2.8
    )


def finish_strip(strip: Axes, measure: Measure, values: pd.Series) -> None:
    """The axis of counts such as misses, which are often 0 and sometimes hundreds."""
    strip.set(ylabel=measure.label)
    most = max(float(values.max()), 1.0)
    if measure.scale != Scale():
        frame(strip, "y", values, measure.scale)
    elif most > _LOG_SPAN:
        strip.set_yscale("symlog", linthresh=1, linscale=0.7)
        strip.yaxis.set_major_locator(ticker.FixedLocator([0, 1, 10, 100, 1000, 10_000]))
        strip.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        strip.set_ylim(-0.2, 1.8 * most)
    else:
        strip.set_ylim(-0.08 * most, 1.15 * most)


def is_ordered(values: pd.Series) -> bool:
    """Whether the values of a swept key are numbers."""
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def finish_key_axis(axes: Axes, key: str, values: pd.Series, measures: Measures) -> None:
    """The axis of a swept key, with a tick at each of a few values."""
    label, factor, scale = axis(key, measures)
    axes.set(xlabel=label)
    if is_ordered(values):
        ticks = np.unique(values.dropna() * factor)
        set_scale(axes, "x", pd.Series(scale.limits or ticks), scale)
        if len(ticks) <= _MOST_TICKED_VALUES and _stand_apart(axes, ticks):
            texts = [f"{tick:.3g}" if abs(tick) < 1e3 else f"{tick:g}" for tick in ticks]
            axes.set_xticks(ticks, [ticker.Formatter.fix_minus(text) for text in texts])
        if scale.limits:
            axes.set_xlim(scale.limits)


def _stand_apart(axes: Axes, ticks: np.ndarray) -> bool:
    """Whether the tick labels would not overlap."""
    places = axes.xaxis.get_transform().transform(ticks)
    return bool((np.diff(places) >= np.ptp(places) / _TEXTS_ACROSS).all())


def is_wide(values: pd.Series) -> bool:
    """Whether the values have one sign and span more than an order of magnitude."""
    sizes = values.abs()
    return has_one_sign(values) and bool(sizes.max() > _LOG_SPAN * sizes.min())


def has_one_sign(values: pd.Series) -> bool:
    return bool(values.min() > 0 or values.max() < 0)


def set_scale(axes: Axes, which: str, values: pd.Series, asked: Scale) -> bool:
    """Use a logarithmic axis if it is requested or the values span an order of magnitude. Returns whether it does."""
    side = axes.xaxis if which == "x" else axes.yaxis
    sizes = values.abs()
    smallest = sizes[sizes > 0].min()
    logarithmic = (asked.kind == "log" or (asked.kind is None and is_wide(values))) and bool(sizes.any())
    if logarithmic:
        choose = axes.set_xscale if which == "x" else axes.set_yscale
        subs: tuple[float, ...] = (1, 3) if sizes.max() < 1000 * smallest else (1,)
        if sizes.max() <= _LOG_SPAN * smallest:
            subs = (1, 2, 3, 5, 7)
        if values.min() > 0:
            choose("log")
            side.set_major_locator(ticker.LogLocator(subs=subs))
        else:
            linear_within = 10 ** np.floor(np.log10(smallest / 2))
            choose("symlog", linthresh=linear_within)
            side.set_major_locator(ticker.SymmetricalLogLocator(subs=subs, linthresh=linear_within, base=10))
        side.set_minor_locator(ticker.NullLocator())
    if logarithmic or sizes.max() >= 1000:
        side.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.7g}".replace("-", "\N{MINUS SIGN}")))
    return logarithmic


def frame(axes: Axes, which: str, values: pd.Series, asked: Scale) -> None:
    """Set the axis limits to show these values with a margin."""
    values = pd.Series(asked.limits) if asked.limits else values.dropna()
    if values.empty:
        return
    low = float(values.min())
    high = float(values.max())
    if set_scale(axes, which, values, asked):
        limits = (low / 1.4 if low > 0 else low * 1.3, high * 1.3 if high > 0 else high / 1.4)
    else:
        margin = 0.07 * (high - low) or 0.1 * abs(high) or 1.0
        limits = (max(low - margin, 0.0) if low >= 0 else low - margin, high + margin)
    axes.set(**{f"{which}lim": asked.limits or limits})


def far_off(costs: pd.Series, learners: Collection[str] = (), best: float | None = None) -> list[str]:
    """The schemes to leave outside the frame, which are never more than half.

    `costs` has a value for each scheme, of which less is better. `best` is a bound on them, if one is drawn.
    """
    best = costs.min() if best is None else min(best, costs.min())
    distances = (costs - best).sort_values()
    kept = [d for scheme, d in distances.items() if scheme in learners and d <= (_LEARNER_RATIO - 1) * abs(best)]
    # Schemes within a tenth of the best are near, however much nearer the others are.
    reach = max([distances.iloc[(len(distances) - 1) // 2], abs(best) / 10 / _JUMP, *kept])
    for distance in distances:
        if distance > _JUMP * reach:
            break
        reach = max(reach, distance)
    return [str(scheme) for scheme in costs.index if distances[scheme] > reach]


def alike(panels: list[pd.Series]) -> bool:
    """Whether each panel's values would fill at least half of a frame that shows those of all."""
    every = pd.concat(panels)
    return all(values.max() - values.min() >= (every.max() - every.min()) / 2 for values in panels)


def with_intervals(means: pd.Series, ends: pd.Series) -> pd.Series:
    """The means and the ends of their intervals, as far as the means keep a third of the frame, and their side of 0.

    With few seeds, one wide interval would otherwise flatten every line.
    """
    span = means.max() - means.min()
    lowest = means.min() - span
    highest = means.max() + span
    if means.min() >= 0:
        lowest = max(lowest, 0.0)
    if means.max() <= 0:
        highest = min(highest, 0.0)
    return pd.Series([*means, *ends.clip(lowest, highest)])


def curve_limit(costs: pd.Series, usual: pd.Series, best: float, *, logarithmic: bool) -> float:
    """The highest cost in a frame of learning curves, whose points are `costs` and whose medians are `usual`."""
    limit = best + (_LOG_CURVE_REACH if logarithmic else _CURVE_REACH) * (usual.max() - best)
    return float(costs.max() if limit <= best else min(limit, costs.max()))
