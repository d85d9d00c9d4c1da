"""The figures of learning curves."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dtmec_ray.core.measures import BOUND, Look, Looks, Measure, Measures, Scale
from dtmec_ray.reporting import panels
from dtmec_ray.reporting.labels import EPISODES, amount
from dtmec_ray.reporting.panels import curve_limit, far_off

_MARKERS_ON_A_LINE = 10
# With more points, the first drop would be too narrow to see on a linear axis.
_LOG_POINTS = 25
# The same holds for a whole curve beside one that is this many times as long.
_LOG_LENGTHS = 10
_LONG_NUMBER = 100_000  # From here on, ticks read 100k and 2M.


@dataclass(frozen=True, eq=False)
class CurvePanel:
    """Curves that share a panel. `rows` are from `bands`, and the column `line` has each one's name in the legend."""

    rows: pd.DataFrame
    looks: Looks  # The styles of the curves and the baseline values.
    title: str = ""
    legend_title: str | None = None
    levels: dict[str, float] = field(default_factory=dict)  # The baseline values, by rule.
    x: Measure = EPISODES

    @property
    def heading(self) -> str | None:
        """Both titles in one line, for a figure that has no other panel."""
        key = self.legend_title
        if key and key[1:3].islower() and "$" not in key:  # Not an acronym, nor a label with a formula.
            key = key[0].lower() + key[1:]
        return key and f"{self.title}: {key}"

    def lines(self) -> list[tuple[str, pd.DataFrame]]:
        return [(str(name), rows) for name, rows in self.rows.groupby("line", sort=False)]


def convergence_figure(curves: CurvePanel, measures: Measures) -> Figure:
    """One panel, whose range separates the trained curves. An untrained value outside it is given as text."""
    figure, ((axes, _),) = panels.panel_grid(1, strips=False)
    main = measures.main
    sign = measures.sign
    rows = curves.rows
    x = curves.x.column
    trained = rows[rows[x] > 0] if rows[x].max() else rows
    usual = pd.concat(
        [trained.groupby("line", sort=False)[main.column].median(), pd.Series(curves.levels, dtype=float)]
    )
    bounds = _draw_bounds(axes, curves, measures)
    best = min([*(sign * bound for bound in bounds), (sign * rows[main.column]).min(), (sign * usual).min()])
    # The lines of one scheme are the points of the sweep, so none of them is left out.
    may_leave_out = curves.legend_title is None and main.scale == Scale()
    outside = far_off(sign * usual, set(rows["line"]), best) if may_leave_out else []
    inside = rows[~rows["line"].isin(outside)]
    costs = sign * pd.concat([inside[main.column], usual.drop(outside)])
    logarithmic = _differ_in_length(curves)
    limit = curve_limit(costs, sign * usual.drop(outside), best, logarithmic=logarithmic)
    untrained = inside.loc[inside[x] == 0, main.column]
    if (beyond := untrained[sign * untrained > limit]).any() and not main.scale.limits:
        limit = min(limit, costs[costs < (sign * beyond).min()].max())
        _note_untrained(axes, beyond, measures)
    # A line from a distant untrained value would be a vertical stroke along the edge of the plot.
    _draw_curves(axes, replace(curves, rows=rows[(rows[x] > 0) | (sign * rows[main.column] <= limit)]), main)
    entries = {}
    for name, value in usual.items():
        look = curves.looks[str(name)]
        is_level = name in curves.levels
        if is_level:
            _draw_level(axes, value, look)
        label = panels.off_scale(str(name), value, main, measures) if name in outside else str(name)
        entries[label] = panels.legend_line(look, marker=not is_level)
    if bounds and measures.bound:
        # No curve can be beyond the bound, so its label is placed there.
        side, offset = ("bottom", 1.5) if measures.higher_is_better else ("top", -1.5)
        place = (0.985, sign * min(sign * bound for bound in bounds))
        where: dict[str, Any] = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
        axes.annotate(measures.bound.legend, place, (0, offset), ha="right", va=side, fontsize=6.5, **where)
    panels.frame(axes, "y", sign * pd.Series([best, limit]), main.scale)
    axes.set(ylabel=main.label)
    _training_axis(axes, curves, logarithmic=logarithmic)
    panels.add_legend(figure, entries, curves.heading)
    return figure


def measure_figure(curves: CurvePanel, shown: Measure) -> Figure:
    """One panel with the whole curve of a metric, or of the training episodes' reward."""
    figure, ((axes, _),) = panels.panel_grid(1, strips=False)
    _draw_curves(axes, curves, shown)
    panels.frame(axes, "y", pd.Series([*curves.rows[shown.column], *curves.levels.values()]), shown.scale)
    axes.set(ylabel=shown.label)
    _training_axis(axes, curves, logarithmic=_differ_in_length(curves))
    entries = {name: panels.legend_line(curves.looks[name]) for name, _ in curves.lines()}
    for name, level in curves.levels.items():
        _draw_level(axes, level, curves.looks[name])
        entries[name] = panels.legend_line(curves.looks[name], marker=False)
    panels.add_legend(figure, entries, curves.heading)
    return figure


def whole_figure(groups: list[CurvePanel], measures: Measures) -> Figure:
    """A panel for each group, from the untrained start on and with the measure `beside` below."""
    figure, grid = panels.panel_grid(len(groups), strips=measures.beside is not None)
    main = measures.main
    entries: dict[str, Line2D] = {}
    for curves, (axes, strip) in zip(groups, grid, strict=True):
        rows = curves.rows
        x = curves.x.column
        _draw_curves(axes, curves, main)
        bounds = _draw_bounds(axes, curves, measures)
        panels.frame(axes, "y", pd.Series([*rows[main.column], *bounds]), main.scale)
        axes.set(title=curves.title, ylabel=main.label)
        if measures.beside and strip:
            panels.draw_lines(strip, rows, x, measures.beside.column, "line", curves.looks, markersize=0)
            panels.finish_strip(strip, measures.beside, rows[measures.beside.column])
        _training_axis(strip or axes, curves, logarithmic=rows[x].nunique() > _LOG_POINTS)
        entries |= {name: panels.legend_line(curves.looks[name]) for name, _ in curves.lines()}
    if measures.bound and measures.bound.column in groups[0].rows:
        entries[measures.bound.legend] = panels.legend_line(BOUND)
    panels.add_legend(figure, entries, groups[0].legend_title)
    return figure


def _draw_curves(axes: Axes, curves: CurvePanel, shown: Measure) -> None:
    x = curves.x.column
    looks = curves.looks
    groups = curves.lines()
    for index, (name, line) in enumerate(groups):
        step = max(1, len(line) // _MARKERS_ON_A_LINE)
        markers = (index * step // len(groups), step)  # Staggered, so that they do not cover each other.
        panels.draw_lines(axes, line, x, shown.column, "line", looks, markevery=markers, markersize=3.5)
        band = line[x], line[f"{shown.column}_low"], line[f"{shown.column}_high"]
        colour = looks[name].colour
        axes.fill_between(*band, color=colour, alpha=0.16, linewidth=0)
        seeds = line.reindex(columns=[f"{shown.column}_first_seed", f"{shown.column}_second_seed"])
        if seeds.notna().all(axis="columns").any():  # A single seed is the line itself.
            axes.plot(line[x], seeds, color=colour, alpha=0.5, linewidth=0.4)


def _draw_level(axes: Axes, level: float, look: Look) -> None:
    axes.axhline(level, color=look.colour, linestyle=look.linestyle, linewidth=0.9, zorder=1.5)


def _draw_bounds(axes: Axes, curves: CurvePanel, measures: Measures) -> list[float]:
    """Draw the bound in black, or in each curve's colour if their scenarios differ. Returns the values."""
    if measures.bound is None or measures.bound.column not in curves.rows:
        return []
    bounds = curves.rows.groupby("line", sort=False)[measures.bound.column].mean()
    shared = np.allclose(bounds, bounds.iloc[0])
    for name, bound in (bounds.head(1) if shared else bounds).items():
        colour = BOUND.colour if shared else curves.looks[str(name)].colour
        axes.axhline(bound, color=colour, linewidth=0.7)
    return list(bounds)


def _note_untrained(axes: Axes, values: pd.Series, measures: Measures) -> None:
    ends = dict.fromkeys(amount(value, measures.main) for value in (values.min(), values.max()))
    arrow, height, side = ("↓", 0.02, "bottom") if measures.higher_is_better else ("↑", 0.98, "top")
    text = f"untrained: {' to '.join(ends)} {arrow}"
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    axes.text(0.985, height, text, transform=axes.transAxes, ha="right", va=side, fontsize=7, bbox=backing)


def _differ_in_length(curves: CurvePanel) -> bool:
    """Whether some scheme trains far longer than another. A trial that was stopped early does not count."""
    lengths = curves.rows.groupby("scheme")[curves.x.column].max()
    return bool(lengths.max() > _LOG_LENGTHS * lengths.min() > 0)


def _training_axis(axes: Axes, curves: CurvePanel, *, logarithmic: bool) -> None:
    counts = curves.rows[curves.x.column]
    axes.set_xlabel(curves.x.label)
    if logarithmic:
        first = 10 ** np.floor(np.log10(counts[counts > 0].min()))
        axes.set_xscale("symlog", linthresh=first, linscale=0.4)
        axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axes.set_xlim(-0.15 * first, 1.1 * counts.max())
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        last = max(counts.max(), 1)
        axes.set_xlim(-0.02 * last, 1.02 * last)
    if counts.max() >= _LONG_NUMBER:
        axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
