"""Between an env's own spaces and the rows of numbers that algorithms see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from dtmec_ray.arrays import Floats, Floats32
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.errors import InputError

MASK = "action_mask"


def as_gymnasium_space(space: Any, kind: str) -> Any:
    """One of the old Gym's spaces, or a user's subclass, as Gymnasium's own. Any process can then unpickle it."""
    bases = {base.__name__ for base in type(space).__mro__}
    is_plain = type(space).__module__.startswith("gymnasium") and bases.isdisjoint(("Tuple", "Dict"))
    if space is None or is_plain:
        return space
    if "Box" in bases:
        return spaces.Box(space.low, space.high, dtype=space.dtype)
    if "Discrete" in bases:
        return spaces.Discrete(space.n, start=getattr(space, "start", 0))
    if "MultiDiscrete" in bases and hasattr(space, "nvec"):
        return spaces.MultiDiscrete(space.nvec, start=getattr(space, "start", None))
    if "MultiBinary" in bases:
        return spaces.MultiBinary(space.n)
    if "Tuple" in bases:
        return spaces.Tuple([as_gymnasium_space(inner, kind) for inner in space.spaces])
    if "Dict" in bases:
        return spaces.Dict([(key, as_gymnasium_space(inner, kind)) for key, inner in space.spaces.items()])
    if isinstance(space, spaces.Space):
        return space
    raise InputError(f"its {kind} is {space!r:.60}, and not one of gymnasium.spaces")


def space_like(observation: Any) -> spaces.Space[Any]:
    """For an env that declares none: any numbers in this shape."""
    if isinstance(observation, Mapping):
        return spaces.Dict({key: space_like(inner) for key, inner in observation.items()})
    try:
        return spaces.Box(-np.inf, np.inf, np.asarray(observation, np.float64).shape, np.float64)
    except (ValueError, TypeError):
        if isinstance(observation, tuple | list):
            return spaces.Tuple([space_like(inner) for inner in observation])
        raise InputError(f"it has no observation_space, and {observation!r:.60} is not made of numbers") from None


def outside(space: spaces.Space[Any], value: Any, place: str) -> str:
    """How the value at `place` lies outside the space; empty if it is inside.

    A value may have another type than the space states, and be off by that type's rounding.
    """
    if isinstance(space, spaces.Dict) and isinstance(value, Mapping) and value.keys() >= space.keys():
        faults = (outside(inner, value[key], f"{place}['{key}']") for key, inner in space.items())
        return next(filter(None, faults), "")
    if isinstance(space, spaces.Tuple) and isinstance(value, tuple | list) and len(value) == len(space):
        faults = (outside(inner, value[index], f"{place}[{index}]") for index, inner in enumerate(space))
        return next(filter(None, faults), "")
    wrong_kind = f"{place} is {value!r:.60}, and its space {space}"
    bounds = _bounds(space)
    if bounds is None:
        return "" if space.contains(value) else wrong_kind
    low, high = bounds
    try:
        flat = np.asarray(value, np.float64).ravel()
    except (ValueError, TypeError, RuntimeError):
        return wrong_kind
    is_discrete = not isinstance(space, spaces.Box)
    if len(flat) != len(low) or (is_discrete and (flat != flat.round()).any()):
        return wrong_kind
    slack = 1e-6 * np.maximum(np.abs(flat), 1)
    inside = (flat >= low - slack) & (flat <= high + slack) & np.isfinite(flat)
    if inside.all():
        return ""
    at = int(inside.argmin())
    return f"{place}[{at}] is {flat[at]:g}, and its bounds are {low[at]:g} and {high[at]:g}"


def _bounds(space: Any) -> tuple[Floats, Floats] | None:
    """Of each number in a value, for a space of numbers."""
    if isinstance(space, spaces.Box):
        return space.low.ravel().astype(np.float64), space.high.ravel().astype(np.float64)
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        return None
    choices = np.array(action_branches(space), np.float64)
    low = np.zeros_like(choices) + np.ravel(getattr(space, "start", 0))
    return low, low + choices - 1


def _require_numbers(space: Any, place: str) -> None:
    if isinstance(space, spaces.Dict):
        for key, inner in space.items():
            _require_numbers(inner, f"{place}['{key}']")
    elif isinstance(space, spaces.Tuple):
        for index, inner in enumerate(space):
            _require_numbers(inner, f"{place}[{index}]")
    elif _bounds(space) is None and not isinstance(space, spaces.Text | spaces.OneOf):
        raise InputError(f"{place} is of the space {type(space).__name__}; expected a Box, Discrete or Dict")


def action_branches(space: spaces.Space[Any]) -> tuple[int, ...]:
    """The choices in each part of a discrete action; empty for a Box."""
    if isinstance(space, spaces.Discrete):
        return (int(space.n),)
    if isinstance(space, spaces.MultiDiscrete):
        return tuple(map(int, space.nvec.ravel()))
    if isinstance(space, spaces.MultiBinary):
        return (2,) * int(np.prod(space.shape))
    if not isinstance(space, spaces.Box):
        raise InputError(f"its actions are {space}; expected a Box, Discrete, MultiDiscrete or MultiBinary")
    if not space.is_bounded():
        raise InputError(f"its actions are {space}; a Box of actions needs finite bounds")
    return ()


@dataclass(frozen=True, eq=False)
class EnvSpaces(Spaces):
    """The agents share one network, so rows are as long as the longest, and several agents also see their number."""

    observation_spaces: Sequence[spaces.Space[Any]]
    action_spaces: Sequence[spaces.Space[Any]]

    def __post_init__(self) -> None:
        for space in self.observation_spaces:
            _require_numbers(space, "observation")
        if len({bool(action_branches(space)) for space in self.action_spaces}) > 1:
            raise InputError("some agents have discrete actions and some continuous ones; all must be of one kind")

    @property
    def agents(self) -> int:
        return len(self.action_spaces)

    @cached_property
    def _sizes(self) -> list[int]:
        return [spaces.flatdim(space) for space in self.observation_spaces]

    @cached_property
    def features(self) -> int:
        return max(self._sizes) + (self.agents if self.agents > 1 else 0)

    @cached_property
    def branches(self) -> tuple[int, ...]:
        each = [action_branches(space) for space in self.action_spaces]
        return tuple(max(own[part] for own in each if part < len(own)) for part in range(max(map(len, each))))

    @cached_property
    def action_dims(self) -> int:
        return 0 if self.branches else max(map(spaces.flatdim, self.action_spaces))

    @property
    def actions(self) -> int:
        return 2 * self.action_dims or sum(self.branches)

    @property
    def state_size(self) -> int:
        return self.agents * self.features if self.agents > 1 else 0

    @property
    def raw_units(self) -> bool:
        return True

    def has_sizes_of(self, other: "EnvSpaces") -> bool:
        """Whether one policy fits both."""
        return self._sizes == other._sizes and list(self.action_spaces) == list(other.action_spaces)

    @cached_property
    def blank_rows(self) -> Floats32:
        """[agents, size] For agents that see nothing: their number, and a mask that allows what their space has."""
        rows = np.zeros((self.agents, self.features + sum(self.branches)), dtype=np.float32)
        for agent, space in enumerate(self.action_spaces):
            if self.agents > 1:
                rows[agent, self.features - self.agents + agent] = 1
            own = action_branches(space)
            start = self.features
            for part, size in enumerate(self.branches):
                rows[agent, start : start + (own[part] if part < len(own) else 1)] = 1
                start += size
        return rows

    def write(self, row: Floats32, agent: int, observation: Any, mask: Any) -> None:
        """Copy an agent's observation and any mask into its blank row."""
        space = self.observation_spaces[agent]
        flat: Any = np.ravel(observation) if isinstance(space, spaces.Box) else spaces.flatten(space, observation)
        if len(flat) != self._sizes[agent]:
            raise ValueError(f"it has {len(flat)} numbers")
        row[: len(flat)] = flat
        if mask is not None:
            self._write_mask(row, action_branches(self.action_spaces[agent]), mask)

    def _write_mask(self, row: Floats32, own: tuple[int, ...], mask: Any) -> None:
        flat = np.concatenate([np.ravel(part) for part in mask]) != 0
        if len(flat) != sum(own):
            raise InputError(f"{MASK} has {len(flat)} entries for {sum(own)} choices")
        start = self.features
        for allowed, size in zip(np.split(flat, np.cumsum(own)[:-1]), self.branches, strict=False):
            if allowed.any():  # At an episode's end nothing may be allowed.
                row[start : start + len(allowed)] = allowed
            start += size

    def is_masked(self, row: Floats32, agent: int, action: Any) -> bool:
        """Whether the mask in the agent's row forbids an action that is within its space."""
        space = self.action_spaces[agent]
        if not self.branches:
            return False
        choices = np.asarray(action, np.int64).ravel() - np.ravel(getattr(space, "start", 0))
        starts = self.features + np.cumsum([0, *self.branches[: len(choices) - 1]])
        return not row[starts + choices].all()

    def random_actions(self, observation: Floats32, rng: np.random.Generator) -> np.ndarray:
        actions = super().random_actions(observation, rng)
        for agent, space in enumerate(self.action_spaces):
            if isinstance(space, spaces.Box) and space.low.dtype.kind != "f":
                # Rounding a uniform number would give each end half the chance of the others.
                width = space.high.ravel().astype(np.float64) - space.low.ravel()
                own = actions[agent :: self.agents, : len(width)]
                steps = np.minimum(np.floor((own + 1.0) / 2 * (width + 1)), width)
                own[:] = 2 * steps / np.maximum(width, 1) - 1
        return actions

    def env_action(self, agent: int, action: np.ndarray) -> Any:
        """An algorithm's action as that agent's space has it."""
        space: Any = self.action_spaces[agent]
        if isinstance(space, spaces.Discrete):
            return int(space.start) + int(np.ravel(action)[0])
        own = np.ravel(action)[: int(np.prod(space.shape))].reshape(space.shape)
        if isinstance(space, spaces.Box):
            is_whole = space.low.dtype.kind != "f"
            low = space.low.astype(np.float64) if is_whole else space.low  # A width may not fit a small integer type.
            own = np.clip(low + (own + 1.0) / 2 * (space.high - low), low, space.high)
            return (own.round() if is_whole else own).astype(space.dtype)
        return (own + getattr(space, "start", 0)).astype(space.dtype)
