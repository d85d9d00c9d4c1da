"""The envs' settings, and the sizes of their observations and actions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import gymnasium as gym
import numpy as np

from dtmec_ray.config.schema import Section
from dtmec_ray.core.spaces import SetLayout, Spaces, box
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.offloading.training import require_sizes

Observation = Literal["raw", "twin", "sets"]
ActionSet = Literal["discrete", "continuous"]
MOVES = 9
# Under `sets`: the features of the UAV itself, of each other UAV and of each user, beside the direction to each.
OWN_FEATURES = 3
UAV_FEATURES = 2
USER_FEATURES = 10
LANDMARKS = 2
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
class FleetSpaces(Spaces):
    """The sizes that fix one UAV's observation and action spaces."""

    observation: str
    action_set: str
    users: int
    devices: int
    points: int
    uavs: int
    belief: bool
    fading: bool
    splits: bool

    @classmethod
    def of(cls, instance: FleetInstance, observation: str, action_set: str) -> "FleetSpaces":
        sizes = (instance.users, instance.devices, instance.points, instance.uavs)
        return cls(observation, action_set, *sizes, bool(instance.twin_error), bool(instance.fading), instance.splits)

    @property
    def agents(self) -> int:
        return self.uavs

    @property
    def action_dims(self) -> int:
        return 0 if self.action_set == "discrete" else 2

    @property
    def actions(self) -> int:
        return 2 * self.action_dims or MOVES

    @property
    def mixture(self) -> tuple[int, int, int]:
        """The layout of the twin observation: the number of candidates, their features, and the context's features."""
        return MOVES, 1 + len(RANGES), 1

    @property
    def sets(self) -> SetLayout:
        members = ((self.users, USER_FEATURES), (self.uavs - 1, UAV_FEATURES))
        return SetLayout(OWN_FEATURES, MOVES, LANDMARKS, members)

    @property
    def features(self) -> int:
        """Length of a UAV's observation without its mask."""
        if self.observation == "twin":
            return MOVES * self.mixture[1] + self.mixture[2] + self._of_belief(2)
        if self.observation == "sets":
            return sum(self.sets.sizes)
        return 1 + 3 * self.uavs + 5 * self.users + self._of_belief(2 + self.users) + self._of_fading(self.users)

    @property
    def state_size(self) -> int:
        belief = self._of_belief(1 + self.users + self.devices + self.uavs)
        return 1 + 2 * self.uavs + 5 * self.users + belief + self._of_fading(self.users * (self.uavs + self.devices))

    @property
    def options(self) -> int:
        return 1 + self.devices + 2 * self.uavs

    @property
    def user_features(self) -> int:
        costs = self.options if self.observation == "twin" else 0
        return (
            6 + 2 * (self.uavs + self.devices) + costs + self._of_belief(2) + self._of_fading(self.uavs + self.devices)
        )

    @property
    def user_action_dims(self) -> int:
        """The length of a user's action if it chooses a share (a score for each option, and the share); else 0."""
        return self.options + 1 if self.splits and self.action_dims else 0

    def _of_fading(self, count: int) -> int:
        return count if self.fading else 0

    def _of_belief(self, count: int) -> int:
        return count if self.belief else 0

    def trained_sizes(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("users", "devices", "points", "uavs", "belief", "fading")}

    def require_trained_for(self, metadata: Mapping[str, Any]) -> None:
        if self.observation == "raw":
            require_sizes(metadata, self, ("users", "uavs"))

    def gym_spaces(self) -> tuple[gym.Space[np.ndarray], gym.Space[np.ndarray]]:
        """A UAV's observation ends with its mask under continuous actions too."""
        moves = gym.spaces.Discrete(MOVES) if self.action_set == "discrete" else box(2, 1.0)
        return box(self.features + MOVES), moves
