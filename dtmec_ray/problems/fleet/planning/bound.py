"""The lower bound, by Lagrangian relaxation of "each task is served once". `price_j` holds the multipliers."""

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.planning.planner import Planner

# Chosen on validation episodes. Any prices give a valid bound, so these decide only how tight it is.
_FIRST_STEP = 0.3
_LAST_STEP = 0.001
_MOMENTUM = 0.6
_START_MARKUP = 0.25
# In the relaxation all UAVs take the same path, so a larger fleet needs more steps to average over.
_STEPS_PER_UAV = 24
_STEPS = (70, 500)


def relaxed(planner: Planner, price_j: Floats) -> tuple[float, Floats]:
    """A bound and its subgradient [N, M], for any prices no higher than the local costs.

    Every channel then serves the task that pays it most, and each UAV flies its best path alone:
    the bound is the sum of the prices, less the devices' profits, plus each UAV's flight less profits.
    """
    paths, net_j = lone_paths(planner, price_j)
    device_j = price_j[..., None] - planner.ground_j[..., 1:]
    served = _served(device_j[None], [1]) + _served(price_j[..., None] - planner.air_j(paths), planner.seats)
    return float(price_j.sum() - device_j.max(axis=1).clip(min=0).sum() + net_j), 1.0 - served


def lone_paths(planner: Planner, price_j: Floats) -> tuple[Ints, float]:
    """[N, U] Each UAV's best path at these prices, as if it were alone, and the sum of their flight less profits."""
    alike = enumerate(np.split(planner.starts, len(planner.tables_j)))
    found = [planner.paths(planner.profits_j(price_j, uav), starts) for uav, starts in alike]
    return np.hstack([some for some, _ in found]), sum(some_j for _, some_j in found)


def lower_bound(planner: Planner, route: Ints) -> tuple[float, Floats]:
    """The best bound found, and its prices, by shrinking steps along averaged subgradients.

    Prices start a little above the tasks' costs under a fair `route`, for the channels that they take from others.
    """
    local_j = planner.ground_j[..., 0]
    cost_j = planner.task_costs_j(route)
    price_j = cost_j + _START_MARKUP * (local_j - cost_j)
    # A task that can save more gets larger steps.
    room_j = local_j - np.minimum(planner.tables_j[0][0].min(axis=2), planner.ground_j.min(axis=2))
    scale_j = np.sqrt(room_j * room_j.mean())
    best_j = -np.inf
    best_price_j = price_j
    direction = np.zeros_like(price_j)
    for step in np.geomspace(_FIRST_STEP, _LAST_STEP, np.clip(_STEPS_PER_UAV * len(planner.starts), *_STEPS)):
        bound_j, gradient = relaxed(planner, price_j)
        if bound_j > best_j:
            best_j = bound_j
            best_price_j = price_j
        direction = _MOMENTUM * direction + (1 - _MOMENTUM) * gradient
        price_j = np.clip(price_j + step * scale_j * direction, 0.0, local_j)
    return best_j, best_price_j


def _served(gain_j: Floats, seats: list[int]) -> Ints:
    """[N, M] How many servers take each task, at their best loads. `gain_j` [L, N, M, servers] is by load."""
    taken = np.zeros(gain_j.shape, dtype=bool)
    for level, count in enumerate(seats):
        best = np.argpartition(-gain_j[level], count - 1, axis=1)[:, :count]
        np.put_along_axis(taken[level], best, np.take_along_axis(gain_j[level], best, axis=1) > 0, axis=1)
    if len(seats) > 1:
        best_level = (gain_j * taken).sum(axis=2, keepdims=True).argmax(axis=0, keepdims=True)
        taken = np.take_along_axis(taken, best_level, axis=0)
    served: Ints = taken[0].sum(axis=2)
    return served
