"""Compiled parts of an env's step. They are so small that NumPy's overhead would dominate."""

import numpy as np

from dtmec_ray.arrays import Floats, Floats32, Ints
from dtmec_ray.core.spaces import MAX_OBSERVED
from dtmec_ray.problems.fleet.compiling import compiled, inner


@compiled()
def nearest_moves(hover_xy: Floats, first: Ints, target: Ints, points: Ints, step_xy: Floats) -> Ints:
    """[P] From each of `points`, the move whose target is nearest to where its step [P, 2] would end."""
    found = np.empty(len(points), dtype=np.int64)
    for row, point in enumerate(points):
        x = hover_xy[point, 0] + step_xy[row, 0]
        y = hover_xy[point, 1] + step_xy[row, 1]
        least_m2 = np.inf
        for move in range(first[point], first[point + 1]):
            apart_m2 = (hover_xy[target[move], 0] - x) ** 2 + (hover_xy[target[move], 1] - y) ** 2
            if apart_m2 < least_m2:
                least_m2 = apart_m2
                found[row] = move
    return found


@inner
def _nearest_first(own_xy: Floats, others_xy: Floats) -> Ints:
    return np.argsort((others_xy[:, 0] - own_xy[0]) ** 2 + (others_xy[:, 1] - own_xy[1]) ** 2, kind="mergesort")


@compiled()
def write_raw(seen: Floats32, uav_xy: Floats, left: float, user_xy: Floats, task: Floats) -> Ints:
    """Fill the start of `seen` [E, U, size], and return [E, U, M] the order in which each UAV lists the users.

    A UAV sees its number, its position and the time left. Then come, nearest first, the offsets to the other UAVs,
    the offsets to the users, and the users' tasks.
    """
    episodes = len(seen)
    uavs = uav_xy.shape[1]
    users = user_xy.shape[1]
    order = np.empty((episodes, uavs, users), dtype=np.int64)
    for episode, uav in np.ndindex(episodes, uavs):
        row = seen[episode, uav]
        own_xy = uav_xy[episode, uav]
        row[:uavs] = 0.0
        row[uav] = 1.0
        row[uavs] = own_xy[0]
        row[uavs + 1] = own_xy[1]
        row[uavs + 2] = left
        order[episode, uav] = _nearest_first(own_xy, user_xy[episode])
        at = uavs + 3
        for other in _nearest_first(own_xy, uav_xy[episode])[1:]:
            row[at] = uav_xy[episode, other, 0] - own_xy[0]
            row[at + 1] = uav_xy[episode, other, 1] - own_xy[1]
            at += 2
        for rank, user in enumerate(order[episode, uav]):
            for axis in range(2):
                way = user_xy[episode, user, axis] - own_xy[axis]
                row[at + 2 * rank + axis] = min(max(way, -MAX_OBSERVED), MAX_OBSERVED)
            for feature in range(3):
                row[at + 2 * users + 3 * rank + feature] = task[episode, user, feature]
    return order
