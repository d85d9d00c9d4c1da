"""The `optimal` route, which sees the whole instance, and the bound that certifies it.

The bound is the Lagrangian relaxation of "each task is served once". `price_j` holds the multipliers.
"""

from dataclasses import replace

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.costs import option_costs
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.planning.planner import Planner
from dtmec_ray.problems.offloading.allocation.stages import Stages
from dtmec_ray.problems.offloading.audit import TOLERANCE
from dtmec_ray.problems.offloading.instance import Mode

# Restarts end once the route is this close to the bound. Each start ends once a round gains less than `_GAIN`.
_CLOSE_ENOUGH = 4e-3
_GAIN = 3e-4
# Starts cost more as the fleet and the episode grow, and differ less.
_STARTS_BY_UAVS = 15
_USUAL_SLOTS = 100
_NOISE = 0.05
# Chosen on validation episodes. Any prices give a valid bound, so these decide only how tight it is.
_FIRST_STEP = 0.3
_LAST_STEP = 0.001
_MOMENTUM = 0.6
_START_MARKUP = 0.25
# In the relaxation all UAVs take the same path, so a larger fleet needs more steps to average over.
_STEPS_PER_UAV = 24
_STEPS = (70, 500)


def planner_for(instance: FleetInstance, allocation: str = "joint", most_j: float = np.inf) -> Planner:
    """A planner with the costs that the allocation expects, capped at `most_j` for each task."""
    ground_j = option_costs.ground_costs_j(instance, allocation)
    points = np.arange(instance.points)
    ground_j[..., 0] = np.minimum(ground_j[..., 0], most_j)
    uavs = range(instance.uavs if instance.uavs_differ else 1)
    tables_j = [option_costs.point_costs_j(instance, points, ground_j[..., 0], allocation, uav) for uav in uavs]
    return Planner(
        ground_j, tables_j, instance.channels, np.array(instance.uav_start), instance.moves, instance.flight_j
    )


def clairvoyant_bound_j(instance: FleetInstance, route: Ints) -> float:
    """The bound if every hidden error is known, and any task may be missed at the cost of the penalty alone."""
    known = replace(instance, twin_error=instance.twin_error and instance.twin_error.known())
    return lower_bound(planner_for(known, most_j=instance.constants.miss_penalty_j), route)[0]


def perfect_twin_bound_j(instance: FleetInstance) -> float:
    """The twin's bound, found in the same way, if the twin knew every error for free."""
    known = replace(instance, twin_error=instance.twin_error and instance.twin_error.known())
    planner = planner_for(known, "robust")
    return lower_bound(planner, _first_route(planner))[0]


def _first_route(planner: Planner) -> Ints:
    hovering = np.tile(planner.starts, (len(planner.ground_j), 1))
    return planner.replanned(hovering, range(len(planner.starts)))


def route_and_bound(planner: Planner, instance: FleetInstance) -> tuple[Ints, float]:
    """The best route [N, U] found, and a lower bound on every plan. It may lower the planner's costs."""
    route = _first_route(planner)
    bound_j, price_j = lower_bound(planner, route)
    route = _improved_route(planner, route, bound_j, price_j)
    # A late task costs the penalty at least, so at lower prices it earns no server anything.
    if instance.splits and price_j.max() > instance.constants.miss_penalty_j:
        planner = with_late_shares(planner, instance)
        covering_j, _ = relaxed(planner, price_j)
        if covering_j < bound_j:
            searched_j, _ = lower_bound(planner, route)
            bound_j = max(covering_j, searched_j)
    return route, bound_j


def _improved_route(planner: Planner, route: Ints, bound_j: float, price_j: Floats) -> Ints:
    """The best of `route` and of a few new starts from the bound's prices."""
    best_j = planner.objective_j(route)
    if len(planner.seats) > 1:
        # Re-planning one UAV overlooks how its tasks lighten the others' loads. The bound's prices do not.
        alone, _ = lone_paths(planner, price_j)
        alone_j = planner.objective_j(alone)
        if alone_j < best_j:
            best_j = alone_j
            route = alone
    rng = np.random.default_rng(0)
    starts = max(2, _STARTS_BY_UAVS // len(planner.starts))
    for _ in range(np.clip(starts * _USUAL_SLOTS // len(route), 1, starts)):
        found_j, found = _settled(planner, _new_start(planner, price_j, rng))
        if found_j < best_j:
            best_j = found_j
            route = found
        if best_j - bound_j <= _CLOSE_ENOUGH * bound_j:
            break
    return route


def _new_start(planner: Planner, price_j: Floats, rng: np.random.Generator) -> Ints:
    """A new starting route from the bound's multipliers. Good paths tie under them, so noise breaks the ties."""
    route = np.tile(planner.starts, (len(price_j), 1))
    order = rng.permutation(len(planner.starts))
    for count, uav in enumerate(order):
        cost_without_j = planner.task_costs_j(route, order[count:].tolist())
        profit_j = planner.profits_j(np.minimum(price_j, cost_without_j), uav)
        profit_j *= 1 + _NOISE * rng.standard_normal(profit_j.shape)
        route[:, uav] = planner.paths(profit_j, planner.starts[uav : uav + 1])[0][:, 0]
    return route


def _settled(planner: Planner, route: Ints) -> tuple[float, Ints]:
    """Re-plan each UAV in turn, until that no longer improves the route."""
    best_j = planner.objective_j(route)
    before_j = np.inf
    while before_j - best_j > _GAIN * best_j:
        before_j = best_j
        for uav in range(route.shape[1]):
            trial = planner.replanned(route, [uav])
            if (trial_j := planner.objective_j(trial)) < best_j:
                best_j = trial_j
                route = trial
    return best_j, route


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


def late_cost_j(instance: FleetInstance, mode: Mode, task: Ints, target: Ints, uav: int | None = None) -> Floats:
    """The cost of late tasks at devices or hover points, which broadcast. Infinite where no share is late.

    `joint` gives a late task the share that ends soonest. A plan from elsewhere may choose another share, or make a
    task late on purpose, and the bound must cover those plans too. A late task runs at its caps, so its cost is convex
    and piecewise linear in the share. Its minimum is at an end of the late shares, or where both parts take equally
    long.
    """
    server = Stages.of(instance, mode, task, target, uav=uav)
    server_s = server.fastest.send_s + server.fastest.work_s
    server_j = sum(server.energy_j(server.fastest))
    user = Stages.of(instance, Mode.LOCAL, task, task)
    user_s = user.fastest.work_s
    user_j = sum(user.energy_j(user.fastest))
    deadline_s = user.deadline_s

    soonest_share = user_s / (user_s + server_s)
    least_j = np.full(server_s.shape, np.inf)
    for candidate in (0.0, 1.0, soonest_share, deadline_s / server_s, 1 - deadline_s / user_s):
        share = np.clip(candidate, 0.0, 1.0)
        latency_s = np.maximum(share * server_s, (1 - share) * user_s)
        energy_j = share * server_j + (1 - share) * user_j
        cost_j = energy_j + instance.latency_w * latency_s + instance.constants.miss_penalty_j
        is_late = latency_s >= deadline_s * (1 - TOLERANCE)
        least_j = np.where(is_late, np.minimum(least_j, cost_j), least_j)
    return least_j


def with_late_shares(planner: Planner, instance: FleetInstance) -> Planner:
    """A planner with the least cost over all shares. It modifies the large tables of `planner` in place."""
    devices = np.arange(instance.devices)
    points = np.arange(instance.points)
    by_load = instance.at_loads()
    for slot, ground_j in enumerate(planner.ground_j):
        # Any other task does better by staying local than by being late.
        users = np.flatnonzero(ground_j[:, 0] > instance.constants.miss_penalty_j)
        if not len(users):
            continue
        task = (slot * instance.users + users)[:, None]
        ground_j[users, 1:] = np.minimum(ground_j[users, 1:], late_cost_j(instance, Mode.DEVICE, task, devices))
        for uav, tables_j in enumerate(planner.tables_j):
            for loaded, table_j in zip(by_load, tables_j, strict=True):
                for mode in (Mode.UAV, Mode.RELAY):
                    late_j = late_cost_j(loaded, mode, task, points, uav)
                    table_j[slot, users] = np.minimum(table_j[slot, users], late_j)
    return replace(planner)  # The copy drops what was cached from the old tables.
