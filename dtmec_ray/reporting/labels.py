"""Swept keys and their values in words."""

from typing import Any

import pandas as pd

from dtmec_ray.core.measures import Axis, Measure, Measures

_UNITS = {"hz": "Hz", "w": "W", "j": "J", "s": "s", "m": "m", "mps": "m/s", "rad": "rad"}


def axis(key: str, measures: Measures) -> Axis:
    """How a swept key is shown: as its problem says, or else by its name with any unit at the end spelled out."""
    if key in measures.axes:
        return measures.axes[key]
    name = (key.partition(".")[2] or key).removeprefix("args.")
    stem, _, suffix = name.rpartition("_")
    label = f"{stem} ({_UNITS[suffix]})" if stem and suffix in _UNITS else name
    return Axis(label[0].upper() + label[1:].replace("_", " "))


def value_labels(keys: list[str], values: tuple[Any, ...], measures: Measures) -> list[str]:
    """The values of a sweep point, in the units of their axes."""
    labels = []
    for key, value in zip(keys, values, strict=True):
        is_number = isinstance(value, int | float)
        labels.append(f"{value * axis(key, measures).factor:g}" if is_number else str(value))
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
