"""Swept keys and their values in words."""

from typing import Any

import pandas as pd

from dtmec_ray.problems.measures import Measure

# A label, and the factor from the key's unit to the one shown.
_AXES = {
    "scenario.task_mbit": ("Task size L (Mbit)", 1.0),
    "scenario.users": ("Users M", 1.0),
    "scenario.slots": ("Slots N", 1.0),
    "scenario.deviation_hz": ("Twin deviation (GHz)", 1e-9),
    "scenario.user_max_cpu_hz": ("User CPU cap (GHz)", 1e-9),
    "scenario.poll_bits": ("Polling (kbit)", 1e-3),
    "scenario.noise_w": ("Noise power (W)", 1.0),
    "scenario.device_kappa": ("Device κ", 1.0),
    "scenario.start_cpu_share": ("Starting CPU share", 1.0),
    "scenario.uavs": ("UAVs U", 1.0),
    "scenario.twin_error.spread": ("Standard deviation of the twin's error", 1.0),
    "scenario.twin_error.sync_slots": ("Slots between synchronisations", 1.0),
    "training.learning_rate": ("Learning rate", 1.0),
}
_UNITS = {"hz": "Hz", "w": "W", "j": "J", "s": "s", "m": "m", "mps": "m/s", "rad": "rad"}


def axis(key: str) -> tuple[str, float]:
    """The label for a swept key, with its unit, and the factor to that unit."""
    name = (key.partition(".")[2] or key).removeprefix("args.")
    stem, _, suffix = name.rpartition("_")
    label = f"{stem} ({_UNITS[suffix]})" if stem and suffix in _UNITS else name
    return _AXES.get(key, (label[0].upper() + label[1:].replace("_", " "), 1.0))


def value_labels(keys: list[str], values: tuple[Any, ...]) -> list[str]:
    """The values of a sweep point, in the units of their axes."""
    return [
        f"{value * axis(key)[1]:g}" if isinstance(value, int | float) else str(value)
        for key, value in zip(keys, values, strict=True)
    ]


def point_label(keys: list[str], values: tuple[Any, ...]) -> str:
    """A sweep point in words."""
    return ", ".join(f"{axis(key)[0]} = {text}" for key, text in zip(keys, value_labels(keys, values), strict=True))


def split_by(frame: pd.DataFrame, keys: list[str]) -> list[tuple[str, pd.DataFrame]]:
    """The rows at each point of `keys`, with its label."""
    if not keys:
        return [("", frame)]
    return [(point_label(keys, values), rows) for values, rows in frame.groupby(keys, sort=False, dropna=False)]


def first_groups(frame: pd.DataFrame, keys: list[str], limit: int) -> tuple[pd.DataFrame, str]:
    """The rows at no more than `limit` points of `keys`, and a sentence for the caption if that leaves some out."""
    groups = split_by(frame, keys)
    if len(groups) <= limit:
        return frame, ""
    shown = pd.concat([rows for _, rows in groups[:limit]])
    return shown, f" The first {limit} of {len(groups)} are drawn; the CSV has all."


def amount(value: float, measure: Measure) -> str:
    """A value to three digits, with its unit."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.7g} {measure.unit}".strip()
