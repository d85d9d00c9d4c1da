"""From an agent's action to a hover point, or to a user's option and share."""

import functools
from typing import Any

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.spaces import MOVES, FleetSpaces
from dtmec_ray.problems.fleet.instance import FleetInstance, Moves

_ANGLES = np.arange(MOVES - 1) * 2 * np.pi / (MOVES - 1)
_COMPASS = np.vstack([[0.0, 0.0], np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])])
_EARLIER = np.tri(MOVES, k=-1, dtype=bool)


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
