"""Between an env's own spaces and the rows of numbers that algorithms see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from dtmec_ray.arrays import Floats32
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.errors import InputError

MASK = "action_mask"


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
            if not space.is_np_flattenable:
                raise InputError(f"its observations are {space}; expected a Box, a Discrete, or a Dict of those")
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

    def write(self, row: Floats32, agent: int, observation: Any, info: Mapping[str, Any]) -> None:
        """Copy an agent's observation, and any mask in it or in its info, into its blank row."""
        space = self.observation_spaces[agent]
        flat: Any = np.ravel(observation) if isinstance(space, spaces.Box) else spaces.flatten(space, observation)
        if len(flat) != self._sizes[agent]:
            raise ValueError(f"it has {len(flat)} numbers")
        row[: len(flat)] = flat
        mask = info.get(MASK, observation.get(MASK) if isinstance(observation, Mapping) else None)
        if mask is not None and self.branches:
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

    def env_action(self, agent: int, action: np.ndarray) -> Any:
        """An algorithm's action as that agent's space has it."""
        space: Any = self.action_spaces[agent]
        if isinstance(space, spaces.Discrete):
            return int(space.start) + int(np.ravel(action)[0])
        own = np.ravel(action)[: int(np.prod(space.shape))].reshape(space.shape)
        if isinstance(space, spaces.Box):
            own = np.clip(space.low + (own + 1.0) / 2 * (space.high - space.low), space.low, space.high)
            return (own if space.low.dtype.kind == "f" else own.round()).astype(space.dtype)
        return (own + getattr(space, "start", 0)).astype(space.dtype)
