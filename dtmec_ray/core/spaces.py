"""What an algorithm sees of one agent: its observations and its actions."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from dtmec_ray.arrays import Bools, Floats32

MAX_OBSERVED = 1e6  # No number in an observation is larger.


class Spaces(ABC):
    """What an algorithm sees of one agent. An observation is `features` numbers, and then a 0 or 1 for each action.

    All agents share one network. A continuous action is `action_dims` numbers from -1 to 1, and has no mask.
    A mixed action has a choice for each of its `branches`, and then those numbers.
    """

    @property
    @abstractmethod
    def features(self) -> int:
        """The length of an observation without its mask."""

    @property
    @abstractmethod
    def actions(self) -> int:
        """A network's outputs: one for each action, and a mean and a log standard deviation for each dimension."""

    @property
    def action_dims(self) -> int:
        """The dimension of a continuous action; 0 if actions are discrete."""
        return 0

    @property
    def branches(self) -> tuple[int, ...]:
        """The number of choices in each part of a discrete action. An action has one integer for each part."""
        return () if self.action_dims else (self.actions,)

    @property
    def is_mixed(self) -> bool:
        return bool(self.branches and self.action_dims)

    @property
    def actor_outputs(self) -> int | None:
        """The outputs of a network without standard deviations; None if that is just `actions`."""
        return sum(self.branches) + self.action_dims if self.action_dims else None

    @property
    def raw_units(self) -> bool:
        """Whether observations and rewards are in the env's own units. The problem then has `RawUnitsTraining`."""
        return False

    @property
    def agents(self) -> int:
        """The number of agents that act at once. Each has a row in a batch."""
        return 1

    @property
    def turns(self) -> int:
        """The number of actions in one time slot. Epsilon decays once a slot, and by default a slot has one update."""
        return self.agents

    @property
    def state_size(self) -> int:
        """The length of the global state that a centralised critic reads; 0 if there is none."""
        return 0

    def gym_spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        """One agent's observations and actions."""
        if self.is_mixed:
            return box(self.features + sum(self.branches)), box(len(self.branches) + self.action_dims)
        if self.action_dims:
            return box(self.features), box(self.action_dims, 1.0)
        several = len(self.branches) > 1
        actions = gym.spaces.MultiDiscrete(list(self.branches)) if several else gym.spaces.Discrete(self.actions)
        return box(self.features + self.actions), actions

    def best_actions(self, values: np.ndarray) -> np.ndarray:
        """The discrete actions of highest value, from values [rows, actions]."""
        if len(self.branches) == 1:
            return np.asarray(values.argmax(axis=1))
        return np.column_stack(
            [part.argmax(axis=1) for part in np.split(values, np.cumsum(self.branches)[:-1], axis=1)]
        )

    def random_actions(self, observation: Floats32, rng: np.random.Generator) -> np.ndarray:
        """An action for each row, uniform over the allowed actions."""
        choices = None
        numbers = None
        if self.branches:
            allowed = self.explored(observation)
            choices = self.best_actions(allowed * (1 + rng.random(allowed.shape)))
        if self.action_dims:
            numbers = rng.uniform(-1, 1, (len(observation), self.action_dims)).astype(np.float32)
        return joined_actions(choices, numbers)

    def explored(self, observation: Floats32) -> Bools:
        """[rows, actions] The actions from which a random action is drawn."""
        return observation[:, self.features :] > 0

    def trained_sizes(self) -> dict[str, Any]:
        """The sizes that a saved policy's metadata records."""
        return {}

    def require_trained_for(self, metadata: Mapping[str, Any]) -> None:  # noqa: B027
        """Raise `InputError` if the policy was trained for other sizes. Its weights are checked separately."""


class SetLayout(NamedTuple):
    """The layout of an observation of sets, in the agent's own frame. The parts are in this order."""

    own: int  # The agent's own features.
    moves: int  # The x and y of each discrete move.
    landmarks: int  # The x and y of the direction to each landmark.
    members: tuple[tuple[int, int], ...]  # For each set, its size and its features. A member is x, y and features.

    @property
    def sizes(self) -> list[int]:
        sets = (count * (2 + features) for count, features in self.members)
        return [self.own, 2 * self.moves, 2 * self.landmarks, *sets]


def joined_actions(choices: np.ndarray | None, numbers: np.ndarray | None) -> np.ndarray:
    """A row for each action, from its discrete part, its continuous part, or both."""
    if choices is None or numbers is None:
        return np.asarray(numbers if choices is None else choices)
    return np.column_stack([choices, numbers]).astype(np.float32)


def box(size: int, bound: float = MAX_OBSERVED) -> gym.spaces.Box:
    return gym.spaces.Box(-bound, bound, (size,), np.float32)
