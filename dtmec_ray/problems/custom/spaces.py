"""Converting between an env's own spaces and the flat rows that algorithms see."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from dtmec_ray.arrays import Bools, Floats32, Ints
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.actions import ActionLayout
from dtmec_ray.problems.custom.gym_spaces import require_numbers, space_as_json, space_from_json
from dtmec_ray.user_code.generators import objects_in
from dtmec_ray.user_code.pickling import pickled_whole, unpickled_apart


@dataclass(frozen=True, eq=False)
class EnvSpaces(Spaces):
    """The agents share one network, so all rows have the longest length. With several agents, each sees its id."""

    observation_spaces: Sequence[spaces.Space[Any]]
    action_spaces: Sequence[spaces.Space[Any]]
    names: list[Any] | None = None  # The agents' names, if there are several.

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a user's own space with its class, since a process may not have imported the user's modules yet."""
        fields = (self.observation_spaces, self.action_spaces, self.names)
        modules = {type(thing).__module__ for thing in objects_in(fields) if isinstance(thing, spaces.Space)}
        return _unpickled, (pickled_whole(fields, [name for name in modules if not name.startswith("gymnasium")]),)

    @cached_property
    def unfit(self) -> str:
        """Why the built-in algorithms cannot handle these spaces; an empty string if they can."""
        try:
            for space in self.observation_spaces:
                require_numbers(space, "observation")
        except InputError as error:
            return str(error)
        return self._actions_unfit

    @cached_property
    def _actions_unfit(self) -> str:
        try:
            is_empty = not all(layout.parts for layout in self.layouts)
        except InputError as error:
            return str(error)
        return "its actions have no parts" if is_empty else ""

    @cached_property
    def layouts(self) -> list[ActionLayout]:
        """The layout of each agent's actions."""
        return [ActionLayout(space) for space in self.action_spaces]

    @property
    def has_other_actions(self) -> bool:
        """Whether the actions cannot be written as a flat row of numbers."""
        return bool(self._actions_unfit)

    @property
    def agents(self) -> int:
        return len(self.action_spaces)

    @cached_property
    def _sizes(self) -> list[int]:
        """The length of each agent's flat observation; 0 for a space that is not numeric."""
        sizes = []
        for space in self.observation_spaces:
            try:
                require_numbers(space, "")
                sizes.append(spaces.flatdim(space))
            except InputError:
                sizes.append(0)
        return sizes

    @cached_property
    def features(self) -> int:
        return max(self._sizes) + (self.agents if self.agents > 1 else 0)

    @cached_property
    def branches(self) -> tuple[int, ...]:
        if self.has_other_actions:
            return ()
        each = [layout.branches for layout in self.layouts]
        return tuple(max(own[part] for own in each if part < len(own)) for part in range(max(map(len, each))))

    @cached_property
    def action_dims(self) -> int:
        return 0 if self.has_other_actions else max(layout.dims for layout in self.layouts)

    @property
    def actions(self) -> int:
        return sum(self.branches) + 2 * self.action_dims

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
        """[agents, size] The rows of agents without an observation: only their id, and a mask of their own choices."""
        rows = np.zeros((self.agents, self.features + sum(self.branches)), dtype=np.float32)
        for agent in range(self.agents):
            if self.agents > 1:
                rows[agent, self.features - self.agents + agent] = 1
            own = self.layouts[agent].branches if self.branches else ()
            start = self.features
            for part, size in enumerate(self.branches):
                rows[agent, start : start + (own[part] if part < len(own) else 1)] = 1
                start += size
        return rows

    def write(self, row: Floats32, agent: int, observation: Any, mask: Any) -> None:
        """Copy an agent's observation and any mask into its blank row."""
        space = self.observation_spaces[agent]
        if self._sizes[agent]:
            flat: Any = np.ravel(observation) if isinstance(space, spaces.Box) else spaces.flatten(space, observation)
            if len(flat) != self._sizes[agent]:
                raise ValueError(f"it has {len(flat)} numbers")
            row[: len(flat)] = flat
        if mask is not None and self.layouts[agent].branches:
            self._write_mask(row, self.layouts[agent], mask)

    def _write_mask(self, row: Floats32, layout: ActionLayout, mask: Any) -> None:
        flat = layout.flat_mask(mask)
        start = self.features
        for own, size in zip(layout.branches, self.branches, strict=False):
            if flat[:own].any():  # At an episode's end nothing may be allowed.
                row[start : start + own] = flat[:own]
            flat = flat[own:]
            start += size

    def mask_in(self, row: Floats32, agent: int) -> Bools | None:
        """The agent's own mask, from its row; None where its actions have no discrete part."""
        has_choices = self.branches and self.layouts[agent].branches
        return row[self._mask_places[agent]].astype(np.bool_) if has_choices else None

    @cached_property
    def _mask_places(self) -> list[Ints]:
        """For each agent, the indices of its own choices in a row."""
        starts = self.features + np.cumsum([0, *self.branches])
        places = []
        for layout in self.layouts:
            own = [
                place
                for start, size in zip(starts, layout.branches, strict=False)
                for place in range(start, start + size)
            ]
            places.append(np.array(own, dtype=np.int64))
        return places

    def trained_sizes(self) -> dict[str, Any]:
        """The spaces themselves, with which a saved policy can act without its env."""
        try:
            stored = {
                "agents": self.names,
                "observations": [space_as_json(space) for space in self.observation_spaces],
                "actions": [space_as_json(space) for space in self.action_spaces],
            }
            fits_json = json.loads(json.dumps(stored)) == stored
        except (InputError, TypeError):
            return {}
        return {"spaces": stored} if fits_json else {}

    def require_trained_for(self, metadata: Mapping[str, Any]) -> None:
        if not metadata["spaces"]:
            return
        trained = EnvSpaces.from_json(metadata["spaces"])
        for what, then, now in (
            ("numbers in an observation", trained.features, self.features),
            ("continuous parts of an action", trained.action_dims, self.action_dims),
            ("choices", list(trained.branches), list(self.branches)),
        ):
            if then != now:
                raise InputError(f"the policy was trained for {then} {what}, and this env has {now}")

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "EnvSpaces":
        observations = [space_from_json(space) for space in stored["observations"]]
        return cls(observations, [space_from_json(space) for space in stored["actions"]], stored["agents"])

    def is_masked(self, row: Floats32, agent: int, action: Any) -> bool:
        """Whether the mask in the agent's row forbids an action that is within its space."""
        if not self.branches:
            return False
        choices = np.array(self.layouts[agent].choices_in(action), dtype=np.int64)
        starts = self.features + np.cumsum([0, *self.branches])[: len(choices)]
        return not row[starts + choices].all()

    def random_actions(self, observation: Floats32, rng: np.random.Generator) -> np.ndarray:
        actions = super().random_actions(observation, rng)
        for agent, layout in enumerate(self.layouts):
            if layout.dims:
                own = actions[agent :: self.agents, len(self.branches) :]
                own[:, : layout.dims] = layout.evened(own)
        return actions

    def env_action(self, agent: int, action: np.ndarray) -> Any:
        """Convert an algorithm's action into an action of that agent's space."""
        flat = action.ravel()
        return self.layouts[agent].action(flat[: len(self.branches)], flat[len(self.branches) :])


def _unpickled(data: bytes) -> EnvSpaces:
    """Checkpoints name this function, so it must keep its name and its module."""
    return EnvSpaces(*unpickled_apart(data, "spaces"))
