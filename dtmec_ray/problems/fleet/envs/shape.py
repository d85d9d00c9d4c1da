"""The envs' settings, and the sizes of their observations and actions."""

from dataclasses import dataclass
from typing import Literal

import gymnasium as gym
import numpy as np

from dtmec_ray.inputs.schema import Section
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.interface import BOUND

Observation = Literal["raw", "twin"]
ActionSet = Literal["discrete", "continuous"]
MOVES = 9
# The slots over which the twin's observation sums profits along the best path. `lookahead` plans on the first.
RANGES = (20, 8, 3)


class FleetSettings(Section):
    """The envs' keyword arguments, beside `scenario` and `render_mode`."""

    observation: Observation = "raw"
    actions: ActionSet = "discrete"
    agents: Literal["uavs", "all"] = "uavs"
    reward: Literal["team", "own", "marginal"] = "team"
    savings: bool = False
    allocation: Literal["joint", "robust", "margin"] = "joint"
    split: Literal["test", "validation", "train"] = "train"


@dataclass(frozen=True)
class FleetShape:
    """The sizes that fix one UAV's observation and action spaces."""

    observation: str
    action_set: str
    users: int
    devices: int
    points: int
    uavs: int
    belief: bool

    @classmethod
    def of(cls, instance: FleetInstance, observation: str, action_set: str, belief: bool | None = None) -> "FleetShape":
        belief = instance.twin_error is not None if belief is None else belief
        return cls(observation, action_set, instance.users, instance.devices, instance.points, instance.uavs, belief)

    @property
    def turns(self) -> int:
        """The actions of one slot."""
        return self.uavs

    @property
    def actions(self) -> int:
        """A network's outputs: one for each move, or a mean and a log standard deviation for each axis of the velocity."""
        return MOVES if self.action_set == "discrete" else 4

    @property
    def mixture(self) -> tuple[int, int, int]:
        """How the twin's observation begins: the candidates, the features of each, and those of the context."""
        return MOVES, 1 + len(RANGES), 1

    @property
    def features(self) -> int:
        """Length of a UAV's observation without its mask."""
        if self.observation == "twin":
            return MOVES * self.mixture[1] + self.mixture[2] + 2 * self.belief
        return 1 + 3 * self.uavs + 5 * self.users + (2 + self.users) * self.belief

    @property
    def state_size(self) -> int:
        return 1 + 2 * self.uavs + 5 * self.users + (1 + self.users + self.devices + self.uavs) * self.belief

    @property
    def options(self) -> int:
        return 1 + self.devices + 2 * self.uavs

    @property
    def user_features(self) -> int:
        return 6 + 2 * (self.uavs + self.devices) + self.options * (self.observation == "twin") + 2 * self.belief

    def spaces(self) -> tuple[gym.Space[np.ndarray], gym.Space[np.ndarray]]:
        """One UAV's observations and actions."""
        moves = gym.spaces.Discrete(MOVES) if self.action_set == "discrete" else box(2, 1.0)
        return box(self.features + MOVES), moves


def box(size: int, bound: float = BOUND) -> gym.spaces.Box:
    return gym.spaces.Box(-bound, bound, (size,), np.float32)
