"""The `optimal` route, which sees the whole instance, and the bound that certifies it."""

from dataclasses import replace

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.costs import option_costs
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.planning.bound import lone_paths, lower_bound, relaxed
from dtmec_ray.problems.fleet.planning.late_shares import with_late_shares
from dtmec_ray.problems.fleet.planning.planner import Planner

# Restarts end once the route is this close to the bound. Each start ends once a round gains less than `_GAIN`.
_CLOSE_ENOUGH = 4e-3
_GAIN = 3e-4
# Starts cost more as the fleet and the episode grow, and differ less.
_STARTS_BY_UAVS = 15
_USUAL_SLOTS = 100
_NOISE = 0.05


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
