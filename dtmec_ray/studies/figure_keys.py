"""The keys under `figures` in a study, and the formulas in their labels. They change no result."""

import functools
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, JsonValue, model_validator

from dtmec_ray.config.schema import Count, Number, Section

Label = Annotated[str, Field(min_length=1, max_length=200, coerce_numbers_to_str=True)]
Digits = Annotated[Count, Field(le=15)]
CURVE_AXES = ("episodes", "train_episodes", "env_steps")  # Under `labels`, the first two name the same axis.
Style = str | dict[str, JsonValue]
_FORMULA = re.compile(r"(\$[^$\n]+\$)")


class AxisKeys(Section):
    """The settings of one axis. Those that are left out are derived from the data."""

    scale: Literal["linear", "log"] | None = Field(None, description="linear or log.")
    range: tuple[Number, Number] | None = Field(None, description="[low, high], in the unit that the axis shows.")

    @model_validator(mode="after")
    def _sound_range(self) -> Self:
        if self.range is None:
            return self
        low, high = self.range
        if low >= high:
            raise ValueError("range: expected [low, high] with low < high")
        if self.scale == "log" and low <= 0 <= high:
            raise ValueError("range: a logarithmic axis cannot reach 0")
        return self


class FigureKeys(Section):
    """How figures and tables look."""

    labels: dict[str, Label] = Field(
        default={}, description="Labels for schemes, swept keys, measures and traced keys. $...$ is a formula."
    )
    schemes: tuple[str, ...] = Field((), description="Which schemes are shown, in which order. The default is all.")
    axes: dict[str, AxisKeys] = Field(
        default={}, description="By swept key or measure, as {delay_s: {scale: log, range: [0.1, 10]}}."
    )
    style: Style | tuple[Style, ...] | None = Field(
        None, description="A Matplotlib style, by name, file or settings, or a list of those."
    )
    x: Literal["episodes", "env_steps"] = Field("episodes", description="The axis of the learning curves.")
    smooth: Count = Field(1, description="A trailing mean over this many points of each seed's learning curve.")
    digits: Digits | dict[str, Digits] | None = Field(
        None, description="Significant digits in tables, for all measures or by measure."
    )

    dotted_mappings = ("labels", "axes", "digits")

    @classmethod
    def split_key(cls, key: str, value: Any) -> list[str]:
        """An axis may be named by a dotted key, and be followed by one of its own keys. Those take no mapping."""
        outer, _, last = key.rpartition(".")
        if outer.startswith("axes.") and last in AxisKeys.model_fields and not isinstance(value, Mapping):
            return [*super().split_key(outer, value), last]
        return super().split_key(key, value)

    @classmethod
    def with_key(cls, keys: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
        """Setting an entry to null removes it, as in `--set figures.labels.NAME=null`."""
        changed = super().with_key(keys, key, value)
        field, *inner = cls.split_key(key, value)
        if value is None and field in cls.dotted_mappings and len(inner) == 1:
            del changed[field][inner[0]]
        return changed

    @model_validator(mode="after")
    def _no_repeats(self) -> Self:
        for name in self.schemes:
            if self.schemes.count(name) > 1:
                raise ValueError(f"schemes: '{name}' is listed twice")
        return self

    def digits_of(self, column: str) -> int | None:
        return self.digits.get(column) if isinstance(self.digits, dict) else self.digits


def listed_styles(style: Any) -> list[Any]:
    if style is None:
        return []
    return list(style) if isinstance(style, list | tuple) else [style]


def with_anchored_style(keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A copy of the keys in which a style file has an absolute path."""

    def anchored(style: Any) -> Any:
        if isinstance(style, list | tuple):
            return [anchored(each) for each in style]
        return str((folder / style).resolve()) if isinstance(style, str) and (folder / style).is_file() else style

    return {key: anchored(value) if key == "style" else value for key, value in keys.items()}


def pieces(text: str, labels: Collection[str]) -> list[tuple[str, bool]]:
    """Split a text into pieces, each with whether it is a formula. Only the `labels` within it can hold formulas."""
    with_formulas = sorted((label for label in labels if _FORMULA.search(label)), key=len, reverse=True)
    if not with_formulas:
        return [(text, False)]
    found = []
    for stretch in re.split(f"({'|'.join(map(re.escape, with_formulas))})", text):
        if stretch in with_formulas:
            found += [(piece, _is_readable(piece)) for piece in _FORMULA.split(stretch)]
        else:
            found.append((stretch, False))
    return found


def unreadable_formulas(label: str) -> list[str]:
    return [formula for formula in _FORMULA.findall(label) if not _is_readable(formula)]


@functools.cache
def _is_readable(piece: str) -> bool:
    """Whether Matplotlib can parse it. Its parser has no file commands, so such a formula is safe in LaTeX too."""
    if not _FORMULA.fullmatch(piece) or piece.endswith("\\$") or "^^" in piece:
        return False
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(piece)
    except (ValueError, RecursionError):
        return False
    return True
