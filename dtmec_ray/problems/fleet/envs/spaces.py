"""The envs' settings, the sizes of their observations and actions, and what an action means."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import gymnasium as gym
import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.config.schema import Section
from dtmec_ray.core.spaces import SetLayout, Spaces, box
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.instance import FleetInstance, Moves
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
_ANGLES = np.arange(MOVES - 1) * 2 * np.pi / (MOVES - 1)
_COMPASS = np.vstack([[0.0, 0.0], np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])])
_EARLIER = np.tri(MOVES, k=-1, dtype=bool)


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


class Steering:
    """A velocity, in shares of the top speed, leads to the reachable point that is nearest to where it would end.

    Move 0 stays. Moves 1 to 8 are the top speed to the east, the north-east, and so on.
    """

    def __init__(self, layout: FleetInstance, moves: Moves) -> None:
        from dtmec_ray.problems.fleet.envs.step_kernels import nearest_moves

        self.layout = layout
        self.moves = moves
        points = np.arange(layout.points)
        self.reach_m = layout.constants.uav_speed_mps * layout.constants.slot_s
        self._nearest = functools.partial(nearest_moves, layout.hover_xy, moves.first, moves.target)
        steps_xy = np.tile(self.reach_m * _COMPASS, (layout.points, 1))
        self._compass = self._nearest(points.repeat(MOVES), steps_xy).reshape(-1, MOVES)
        self._compass[:, 0] = np.flatnonzero(moves.target == points.repeat(np.diff(moves.first)))
        self.targets = moves.target[self._compass]  # [Q, 9] Where each move leads.
        # [Q, 9] False for a move that leads where an earlier one does, as at an edge.
        self.mask: Bools = ~((self.targets[:, :, None] == self.targets[:, None]) & _EARLIER).any(axis=2)

    def fly(self, points: Ints, actions: Any, action_set: str) -> tuple[Ints, Floats]:
        """The points after an action for each UAV, and what the flights cost. A velocity is clipped to [-1, 1]."""
        if action_set == "discrete":
            move = self._compass[points, numbers(actions, points.shape, MOVES, "UAV")]
        else:
            velocity = numbers(actions, (*points.shape, 2), None, "UAV").clip(-1, 1)
            move = self._nearest(points.ravel(), self.reach_m * velocity.reshape(-1, 2)).reshape(points.shape)
        return self.moves.target[move], self.moves.cost_j[move]


def user_requests(actions: Any, episodes: int, spaces: FleetSpaces) -> tuple[Ints, Floats | None]:
    """[E, M] The option that each user asks for, and its share if it chooses one."""
    if not spaces.user_action_dims:
        return numbers(actions, (episodes, spaces.users), spaces.options, "user"), None
    values = numbers(actions, (episodes, spaces.users, spaces.user_action_dims), None, "user")
    options = values[..., :-1].argmax(axis=2)
    shares = (values[..., -1].clip(-1, 1) + 1) / 2
    return options * (shares > 0), shares


def numbers(actions: Any, shape: tuple[int, ...], choices: int | None, agent: str) -> Any:
    """Reshape and check `actions`: integers below `choices` or, without `choices`, any finite numbers."""
    try:
        values = np.asarray(actions).reshape(shape)
        if choices and values.dtype == np.int64 and all(0 <= value < choices for value in values.ravel().tolist()):
            return values
        values = values.astype(np.float64)
        if choices is None and np.isfinite(values).all():
            return values
        if choices and (values == values.round().clip(0, choices - 1)).all():
            return values.astype(np.int64)
    except (ValueError, TypeError):
        pass
    wanted = f"{shape[-1]} finite numbers" if choices is None else f"an integer from 0 to {choices - 1}"
    raise InputError(f"actions: expected {wanted} for each {agent}, not {actions!r:.80}")
