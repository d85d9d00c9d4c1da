"""From an agent's action to a hover point."""

from typing import Any

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.shape import MOVES
from dtmec_ray.problems.fleet.instance import FleetInstance, Moves

_ANGLES = np.arange(MOVES - 1) * 2 * np.pi / (MOVES - 1)
_COMPASS = np.vstack([[0.0, 0.0], np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])])
_EARLIER = np.tri(MOVES, k=-1, dtype=bool)


class Steering:
    """A velocity, in shares of the top speed, leads to the reachable point that is nearest to where it would end.

    Move 0 stays. Moves 1 to 8 are the top speed to the east, the north-east, and so on.
    """

    def __init__(self, layout: FleetInstance, moves: Moves) -> None:
        self._xy, self._moves = layout.hover_xy, moves
        self._reach_m = layout.constants.uav_speed_mps * layout.constants.slot_s
        self._compass = np.full((layout.points, MOVES), -1)

    def targets(self, points: Ints) -> Ints:
        """[..., 9] Where each move leads."""
        if len(new := np.unique(points[self._compass[points, 0] < 0])):
            self._compass[new] = self._nearest(new[:, None], _COMPASS)
            self._compass[new, 0] = new
        targets: Ints = self._compass[points]
        return targets

    def mask(self, points: Ints) -> Bools:
        """[..., 9] False for a move that leads where an earlier one does, as at an edge."""
        targets = self.targets(points)
        mask: Bools = ~((targets[..., :, None] == targets[..., None, :]) & _EARLIER).any(axis=-1)
        return mask

    def landing(self, points: Ints, actions: Any, action_set: str) -> Ints:
        """The points after an action for each UAV. A velocity is clipped to [-1, 1]."""
        discrete = action_set == "discrete"
        values = numbers(actions, points.shape if discrete else (*points.shape, 2), MOVES if discrete else None, "UAV")
        if discrete:
            return np.take_along_axis(self.targets(points), values[..., None], axis=-1)[..., 0]
        return self._nearest(points, values.clip(-1, 1))

    def _nearest(self, points: Ints, velocity: Floats) -> Ints:
        first, count = self._moves.first[points], self._moves.first[points + 1] - self._moves.first[points]
        near = self._moves.target[first[..., None] + np.minimum(np.arange(count.max()), count[..., None] - 1)]
        off_xy = self._xy[near] - (self._xy[points] + self._reach_m * velocity)[..., None, :]
        best = (off_xy**2).sum(axis=-1).argmin(axis=-1)[..., None]
        return np.take_along_axis(np.broadcast_to(near, off_xy.shape[:-1]), best, axis=-1)[..., 0]


def numbers(actions: Any, shape: tuple[int, ...], choices: int | None, agent: str) -> Any:
    """`actions` in that shape: whole numbers below `choices`, or else any finite ones."""
    try:
        values = np.asarray(actions, dtype=np.float64).reshape(shape)
        if choices is None and np.isfinite(values).all():
            return values
        if choices and ((values >= 0) & (values < choices) & (values == values.round())).all():
            return values.astype(np.int64)
    except (ValueError, TypeError):
        pass
    wanted = "two finite numbers" if choices is None else f"a whole number from 0 to {choices - 1}"
    raise InputError(f"actions: expected {wanted} for each {agent}, not {actions!r:.80}")
