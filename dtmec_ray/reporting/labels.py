"""Swept keys and their values in words."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dtmec_ray.config.units import spelled_out
from dtmec_ray.core.measures import Axis, Measure, Measures, Scale
from dtmec_ray.reporting.tabulate import number_text
from dtmec_ray.studies.figure_keys import FigureKeys
from dtmec_ray.studies.jobs import TEST
from dtmec_ray.studies.study import Part

EPISODES = Measure("train_episodes", "training episodes")


def as_labelled(measures: Measures, part: Part) -> Measures:
    """The measures with the labels and the axes from the sub-study's `figures`."""
    labels = part.figures.labels
    scales = {name: Scale(keys.scale, keys.range) for name, keys in part.figures.axes.items()}

    def labelled(measure: Measure) -> Measure:
        column = measure.column
        scale = scales.get(column, Scale())
        return replace(measure, title=labels.get(column, ""), scale=scale, digits=part.figures.digits_of(column))

    axes = dict(measures.axes)
    for key in (*labels, *scales):
        usual = axis(key, measures)
        axes[key] = Axis(labels.get(key, usual.label), usual.factor, scales.get(key, Scale()))
    for key in part.evaluation.sweep:
        in_training = axes.get(key) or axis(key, measures)
        label = f"{in_training.label} in test" if key in part.sweep else in_training.label
        at_test = TEST + key
        axes[at_test] = Axis(labels.get(at_test, label), in_training.factor, scales.get(at_test, in_training.scale))
    return replace(
        measures,
        main=labelled(measures.main),
        others=tuple(map(labelled, measures.others)),
        beside=measures.beside and labelled(measures.beside),
        bound=measures.bound and labelled(measures.bound),
        figures={name: labelled(measure) for name, measure in measures.figures.items()},
        published={
            name: replace(each, shows=each.shows and labelled(each.shows)) for name, each in measures.published.items()
        },
        axes=axes,
        labels=labels,
    )


def curve_axis(figures: FigureKeys) -> Measure:
    """The column along which the learning curves are drawn, and its label."""
    labels = figures.labels
    if figures.x == "env_steps":
        return Measure("env_steps", "env steps", title=labels.get("env_steps", ""))
    return replace(EPISODES, title=labels.get("episodes") or labels.get("train_episodes", ""))


def axis(key: str, measures: Measures) -> Axis:
    """How a key is shown: as its study or its problem says, or else by its name with any unit spelled out."""
    if key in measures.axes:
        return measures.axes[key]
    words, unit = spelled_out((key.partition(".")[2] or key).removeprefix("args."))
    return Axis(Measure(key, words, unit).label)


def value_labels(keys: list[str], values: tuple[Any, ...], measures: Measures) -> list[str]:
    """The values of a sweep point, in the units of their axes."""
    labels = []
    for key, value in zip(keys, values, strict=True):
        if isinstance(value, bool | np.bool_):
            labels.append(str(value).lower())
        elif isinstance(value, int | float | np.number):
            labels.append("" if np.isnan(value) else number_text(value * axis(key, measures).factor))
        else:
            labels.append(str(value))
    return labels


def point_label(keys: list[str], values: tuple[Any, ...], measures: Measures) -> str:
    """A sweep point in words."""
    texts = value_labels(keys, values, measures)
    return ", ".join(f"{axis(key, measures).label} = {text}" for key, text in zip(keys, texts, strict=True))


def split_by(frame: pd.DataFrame, keys: list[str], measures: Measures) -> list[tuple[str, pd.DataFrame]]:
    """The rows at each point of `keys`, with its label."""
    if not keys:
        return [("", frame)]
    groups = frame.groupby(keys, sort=False, dropna=False)
    return [(point_label(keys, values, measures), rows) for values, rows in groups]


def first_groups(frame: pd.DataFrame, keys: list[str], limit: int) -> tuple[pd.DataFrame, str]:
    """The rows at no more than `limit` points of `keys`, and a sentence for the caption if that leaves some out."""
    groups = [rows for _, rows in frame.groupby(keys, sort=False, dropna=False)] if keys else [frame]
    if len(groups) <= limit:
        return frame, ""
    return pd.concat(groups[:limit]), f" The first {limit} of {len(groups)} are drawn; the CSV has all."


def amount(value: float, measure: Measure) -> str:
    """A value to three digits, with its unit."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.7g} {measure.unit}".strip()
