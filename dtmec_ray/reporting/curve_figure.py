"""The convergence figure."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dtmec_ray.drawing.style import PAGE_IN, PALETTE
from dtmec_ray.reporting.figures import log_if_wide, misses_axes, panel_pairs, split_by

_DASHES = ("-", "--", "-.")
# Beyond this many points, the fall would be a sliver at the left edge of a linear axis.
_LOG_POINTS = 25
_SHORT_LABEL = 24  # Five labels of this many characters fit across a page.


def convergence_figure(bands: pd.DataFrame, keys: list[str]) -> Figure:
    """A row for each scheme: all of its training, and the second half. Legends stand above the frames."""
    trained = bands.groupby("scheme")["train_episodes"].transform("max") > 0  # One point is no curve.
    schemes = list((bands[trained] if trained.any() else bands).groupby("scheme", sort=False))
    labels = [label for label, _ in split_by(bands, keys)]
    across = 5 if len(keys) < 2 and max(map(len, labels)) <= _SHORT_LABEL else 2
    row_in = 2.55 + 0.16 * (1 + len(labels) // across)
    figure = Figure(figsize=(PAGE_IN, row_in * len(schemes)))
    for (scheme, rows), part in zip(schemes, figure.subfigures(len(schemes), squeeze=False)[:, 0], strict=True):
        whole, end = panel_pairs(part, 1, 2, 2)
        episodes = np.unique(rows["train_episodes"])
        late = rows[rows["train_episodes"] >= episodes[episodes <= episodes[-1] / 2].max()]
        _draw(*whole, rows, keys, labels, f"{scheme}: from the untrained start")
        _draw(*end, late, keys, labels, f"{scheme}: the end of training")
        if len(episodes) > _LOG_POINTS:
            whole[1].set_xscale("symlog", linthresh=episodes[1], linscale=0.4)
            whole[1].xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            whole[1].set_xlim(-0.15 * episodes[1], 1.1 * episodes[-1])
        part.legend(*whole[0].get_legend_handles_labels(), loc="outside upper center", ncols=across)
    return figure


def _draw(top: Axes, bottom: Axes, rows: pd.DataFrame, keys: list[str], labels: list[str], title: str) -> None:
    lines = split_by(rows, keys)
    one_bound = rows["lower_bound_j"].nunique() == 1
    for label, unsorted in lines:
        index, line = labels.index(label), unsorted.sort_values("train_episodes")
        look: dict[str, Any] = {"color": PALETTE[index % len(PALETTE)], "linestyle": _DASHES[index % len(_DASHES)]}
        look |= {"marker": "o", "markersize": 2} if len(line) <= _LOG_POINTS else {"linewidth": 0.9}
        along = line["train_episodes"]
        top.plot(along, line["objective_j"], label=label or "mean over seeds", **look)
        top.fill_between(along, line["objective_j_low"], line["objective_j_high"], color=look["color"], alpha=0.2, lw=0)
        bottom.plot(along, line["misses"], **look)
        if not one_bound:
            top.axhline(line["lower_bound_j"].mean(), color=look["color"], linestyle=":", linewidth=0.8)
    bound_j = [rows["lower_bound_j"].mean()] * 2 if one_bound else [np.nan] * 2
    span = [rows["train_episodes"].min(), rows["train_episodes"].max()]
    top.plot(span, bound_j, color="black", linestyle=":", label="optimum (lower bound)")
    top.set(title=title, ylabel="Objective (J)")
    log_if_wide(top, "y", pd.concat([rows["objective_j_high"], rows["lower_bound_j"]]))
    misses_axes(bottom, rows["misses"], "train_episodes", rows["train_episodes"])
