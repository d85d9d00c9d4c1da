"""Converting between a nested action and its discrete choices plus continuous numbers from -1 to 1."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from dtmec_ray.arrays import Bools, Floats
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.gym_spaces import choices_of

MASK = "action_mask"


class ActionLayout:
    """The parts of an action space, in the space's own order. Raises `InputError` for an unsupported part."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space = space
        self.parts: list[Any] = list(_parts_of(space))
        self.branches = tuple(size for part in self.parts for size in choices_of(part))
        self._sizes = [math.prod(part.shape) for part in self.parts]
        self._boxes = [part for part in self.parts if isinstance(part, spaces.Box)]
        self.dims = sum(box.low.size for box in self._boxes)

    @property
    def integer_counts(self) -> list[int]:
        """For each of its `dims` numbers, how many values it has if it is an integer, and else 0."""
        ends = ((box, low, high) for box in self._boxes for low, high in zip(box.low.flat, box.high.flat, strict=True))
        return [0 if box.low.dtype.kind == "f" else int(high) - int(low) + 1 for box, low, high in ends]

    def action(self, choices: np.ndarray, numbers: np.ndarray) -> Any:
        """The action as the env takes it. Choices count from 0. Surplus entries of either array are ignored."""
        values = []
        for part, size in zip(self.parts, self._sizes, strict=True):
            if isinstance(part, spaces.Box):
                values.append(_within(part, numbers[:size].reshape(part.shape)))
                numbers = numbers[size:]
            else:
                values.append(_chosen(part, choices[:size]))
                choices = choices[size:]
        return self.nested(values)

    def nested(self, values: Sequence[Any]) -> Any:
        """Nest a value for each part as the space is nested."""
        return values[0] if self.space is self.parts[0] else _nested(self.space, iter(values))

    def values_in(self, action: Any) -> list[Any]:
        """The value of each part."""
        return list(_values_in(self.space, action))

    def choices_in(self, action: Any) -> list[int]:
        """The discrete choices of an action that is within its space."""
        choices: list[int] = []
        for part, value in zip(self.parts, self.values_in(action), strict=True):
            if not isinstance(part, spaces.Box):
                choices += (np.asarray(value, np.int64).ravel() - np.ravel(getattr(part, "start", 0))).tolist()
        return choices

    def flat_mask(self, mask: Any) -> Bools:
        """Flatten a mask, which may be nested as the space is. A part with None allows all its choices."""
        flat: Bools = np.concatenate([np.ravel(each) for each in _masks_in(self.space, mask)]) != 0
        if len(flat) != sum(self.branches):
            raise InputError(f"{MASK} has {len(flat)} entries for {sum(self.branches)} choices")
        return flat

    def evened(self, numbers: np.ndarray) -> Floats:
        """[rows, dims] Make integer Boxes uniform. Plain rounding would give each end only half the probability."""
        evened = numbers[:, : self.dims].astype(np.float64)
        start = 0
        for box in self._boxes:
            if box.low.dtype.kind != "f":
                width = box.high.ravel().astype(np.float64) - box.low.ravel()
                own = numbers[:, start : start + len(width)]
                steps = np.minimum(np.floor((own + 1.0) / 2 * (width + 1)), width)
                evened[:, start : start + len(width)] = 2 * steps / np.maximum(width, 1) - 1
            start += box.low.size
        return evened


def _parts_of(space: Any) -> Iterator[Any]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for inner in space.values() if isinstance(space, spaces.Dict) else space:
            yield from _parts_of(inner)
    elif not isinstance(space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        kinds = "a Box, Discrete, MultiDiscrete or MultiBinary, or a Tuple or Dict of those"
        hint = ". For shares that add up to 1, take a Box, and apply softmax to the action in step"
        raise InputError(
            f"its actions are {space}; expected {kinds}{hint if type(space).__name__ == 'Simplex' else ''}"
        )
    elif isinstance(space, spaces.Box) and not space.is_bounded():
        raise InputError(f"its actions are {space}; a Box of actions needs finite bounds")
    else:
        yield space


def _nested(space: Any, values: Iterator[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _nested(inner, values) for key, inner in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_nested(inner, values) for inner in space)
    return next(values)


def _values_in(space: Any, action: Any) -> Iterator[Any]:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, inner in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from _values_in(inner, action[key])
    else:
        yield action


def _masks_in(space: Any, mask: Any) -> Iterator[Any]:
    if mask is None or isinstance(space, spaces.Box):
        yield np.ones(sum(size for part in _parts_of(space) for size in choices_of(part)))
    elif isinstance(space, spaces.Dict) and isinstance(mask, Mapping):
        if unknown := [key for key in mask if key not in space.spaces]:
            raise InputError(f"{MASK} has the key {unknown[0]!r}, and the action has only {list(space)}")
        for key, inner in space.items():
            yield from _masks_in(inner, mask.get(key))
    elif isinstance(space, spaces.Tuple) and len(mask) == len(space) and not np.isscalar(mask[0]):
        for inner, own in zip(space, mask, strict=True):
            yield from _masks_in(inner, own)
    elif isinstance(mask, np.ndarray) and mask.dtype != object:
        yield mask
    else:
        yield from mask


def _within(box: spaces.Box, numbers: np.ndarray) -> np.ndarray:
    is_whole = box.low.dtype.kind != "f"
    low = box.low.astype(np.float64) if is_whole else box.low  # A width may not fit a small integer type.
    values = np.minimum(np.maximum(low + (numbers + 1.0) / 2 * (box.high - low), low), box.high)
    return np.asarray(values.round() if is_whole else values).astype(box.dtype)


def _chosen(part: Any, choices: np.ndarray) -> Any:
    if isinstance(part, spaces.Discrete):
        return int(part.start) + int(choices[0])
    return (choices.astype(np.int64).reshape(part.shape) + getattr(part, "start", 0)).astype(part.dtype)
