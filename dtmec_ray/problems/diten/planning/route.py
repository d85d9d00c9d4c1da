"""The exact optimum without budgets: dynamic programming over hover points."""

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.diten.instance import DitenInstance


def cost_by_point_j(cost_j: Floats, points: int) -> Floats:
    """[..., Q] The cheapest of the options [..., A] that a task has while the UAV is at each point."""
    ground_j = cost_j[..., : -2 * points].min(axis=-1, keepdims=True)
    by_point_j: Floats = np.minimum(ground_j, np.minimum(cost_j[..., -2 * points : -points], cost_j[..., -points:]))
    return by_point_j


def best_route(slot_j: Floats, flight_j: Floats, start: int) -> tuple[Ints, float]:
    """[1 + N] The points, from `start`, that minimise `slot_j` [N, Q] plus the flights, and that minimum."""
    onward_j = np.zeros(len(flight_j))
    move = np.empty(slot_j.shape, dtype=np.int64)
    for slot in reversed(range(len(slot_j))):
        total_j = flight_j + (slot_j[slot] + onward_j)
        move[slot] = total_j.argmin(axis=1)
        onward_j = total_j.min(axis=1)
    route = [start]
    for slot in range(len(slot_j)):
        route.append(move[slot, route[-1]])
    return np.array(route), float(onward_j[start])


def best_options(instance: DitenInstance, cost_j: Floats, flight_weight: float = 1.0) -> tuple[Ints, float]:
    """The options that minimise `cost_j` [tasks, A] plus the flight, and that minimum.

    The program lets the UAV move in a slot in which it serves nobody, which the rules do not.
    By the triangle inequality such a move gains nothing, so the two minima are equal.
    """
    slot_j = cost_by_point_j(cost_j, instance.points).reshape(instance.slots, instance.users, -1).sum(axis=1)
    route, total_j = best_route(slot_j, instance.flight_j * flight_weight, instance.uav_start)
    return cheapest_along(instance, cost_j, route[1:]), total_j


def cheapest_along(instance: DitenInstance, cost_j: Floats, route: Ints) -> Ints:
    """[tasks] Each task's cheapest option in `cost_j` [tasks, A], with the UAV at the points `route` [N]."""
    point = instance.option_point[:-1]
    usable = (point < 0) | (point == np.repeat(route, instance.users)[:, None])
    options: Ints = np.where(usable, cost_j, np.inf).argmin(axis=1)
    return options
