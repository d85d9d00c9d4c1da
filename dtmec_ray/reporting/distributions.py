"""The distribution of a metric's single values over all test episodes and seeds."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dtmec_ray.core.looks import Looks
from dtmec_ray.core.measures import Measure, Measures
from dtmec_ray.reporting import panels
from dtmec_ray.reporting.intervals import interval, linearised

_LEVELS = np.concatenate([np.linspace(0, 1, 201), [0.998, 0.999, 0.9999]])
_SHOWN_SHARE = 0.99  # A few extreme values would push all lines to the left edge.
_MARKED_SHARES = np.array([0.15, 0.35, 0.55, 0.75])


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
