"""The keys under `figures` in a study. They change no result."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dtmec_ray.config.schema import Number, Section

Label = Annotated[str, Field(min_length=1, max_length=200, coerce_numbers_to_str=True)]


class AxisKeys(Section):
    """What is left out follows from the values."""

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
        default={}, description="By scheme, swept key, measure or traced key. Here alone, $...$ is mathematics."
    )
    schemes: tuple[str, ...] = Field((), description="Which schemes are shown, in which order. The default is all.")
    axes: dict[str, AxisKeys] = Field(
        default={}, description="By swept key or measure, as {delay_s: {scale: log, range: [0.1, 10]}}."
    )
    style: str | None = Field(None, description="A Matplotlib style, by name or file.")

    @model_validator(mode="after")
    def _no_repeats(self) -> Self:
        for name in self.schemes:
            if self.schemes.count(name) > 1:
                raise ValueError(f"schemes: '{name}' is listed twice")
        return self


def with_figure_key(keys: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A copy of the unchecked `keys`, with a dotted one set. The name of a label or an axis keeps its own dots."""
    field, _, name = key.partition(".")
    if not name:
        return {**keys, field: value}
    entries = dict(keys[field]) if isinstance(keys.get(field), Mapping) else {}
    axis, _, last = name.rpartition(".")
    if field == "axes" and axis and last in AxisKeys.model_fields and not isinstance(value, Mapping):
        entries[axis] = {**entries.get(axis, {}), last: value}
    elif value is None:
        entries.pop(name, None)
    else:
        entries[name] = value
    return {**keys, field: entries}


def with_anchored_style(keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """With a style's file named independently of the current folder."""
    style = keys.get("style")
    if isinstance(style, str) and (folder / style).is_file():
        return {**keys, "style": str((folder / style).resolve())}
    return dict(keys)
