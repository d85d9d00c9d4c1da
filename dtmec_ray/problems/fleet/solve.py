"""Policy, assignment, allocation, audit and bound together: the path that every reported plan takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Final, Literal

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.core.problem import DEFAULT_TOLERANCE, Case
from dtmec_ray.errors import AuditError, InputError
from dtmec_ray.problems.fleet.audit import audit
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.plans import plan_for
from dtmec_ray.problems.fleet.view import Choices, FleetPolicy, roll_out
from dtmec_ray.problems.offloading.audit import Audit, require
from dtmec_ray.problems.offloading.base import Solution
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.problems.offloading.plan import Plan

OPTIMAL: Final = "optimal"
FleetController = FleetPolicy | type[FleetPolicy] | Literal["optimal"]
_TOLERANCE_M = 1e-6


class FleetCase(Case):
    """The search for the bound finds the optimal route too, so the reference keeps it. No table is kept."""

    instance: FleetInstance

    def _find_reference(self) -> dict[str, Any]:
        from dtmec_ray.problems.fleet.planning.optimum import (
            clairvoyant_bound_j,
            perfect_twin_bound_j,
            planner_for,
            route_and_bound,
        )

        route, bound_j = route_and_bound(planner_for(self.instance, "robust"), self.instance)
        if errors := self.instance.twin_error:
            bounds = {
                "lower_bound_j": clairvoyant_bound_j(self.instance, route),
                "twin_bound_j": bound_j + errors.sync_j,
                "perfect_twin_bound_j": perfect_twin_bound_j(self.instance),
            }
            return {**bounds, "route": route.tolist()}
        return {"lower_bound_j": bound_j, "route": route.tolist()}


def solve_cases(
    cases: Sequence[FleetCase], policy: FleetController, allocation: str = "joint", tolerance: float = DEFAULT_TOLERANCE
) -> Iterator[Solution]:
    """Solve cases in order."""
    for case in cases:
        instance = case.instance
        if policy == OPTIMAL:
            choices = Choices(np.array(case.reference["route"]))
        else:
            choices = roll_out(policy, instance, case.seed, allocation)
        plan = plan_for(instance, choices.route, choices.options, allocation, choices.shares)
        checked = audit(instance, plan)
        yield Solution.of(instance, plan, checked, [checked.objective_j], case.bounds)


def score(instance: FleetInstance, plan: Plan | None, route: Ints | None, allocation: str) -> tuple[Plan, Audit]:
    """Without a plan, tasks get the cheapest assignment. A task may name its UAV, its hover point or both."""
    if route is None:
        raise InputError("a fleet needs a route, since a plan does not say where idle UAVs fly")
    if plan is None:
        plan = plan_for(instance, route, None, allocation)
        return plan, audit(instance, plan)
    require(instance, plan.mode != Mode.DROPPED, "is dropped, though it could run locally")
    airborne = (plan.mode == Mode.UAV) | (plan.mode == Mode.RELAY)
    uav = _uavs(instance, plan, route)
    require(instance, ~airborne | (uav >= 0) | (plan.hover_point >= 0), "names neither a UAV nor a hover point")
    there = np.where(uav >= 0, route[np.arange(instance.tasks) // instance.users, uav], -1)
    require(
        instance, (plan.hover_point < 0) | (plan.hover_point == there), "names a hover point at which its UAV is not"
    )
    if plan.timed:
        plan = replace(plan, route=route, uav=uav, hover_point=there)
    else:
        air = 1 + instance.devices + uav + instance.uavs * (plan.mode == Mode.RELAY)
        plan = plan_for(instance, route, np.where(airborne, air, 1 + plan.device), allocation, plan.share)
    return plan, audit(instance, plan)


def _uavs(instance: FleetInstance, plan: Plan, route: Ints) -> Ints:
    """[tasks] A task that names only a point goes to the first UAV there with a free channel."""
    uav = np.full(instance.tasks, -1) if plan.uav is None else plan.uav.copy()
    by_slot = uav.reshape(instance.slots, instance.users)
    for task in np.flatnonzero((uav < 0) & (plan.hover_point >= 0)):
        slot = task // instance.users
        there = np.flatnonzero(route[slot] == plan.hover_point[task])
        uav[task] = min(
            there, key=lambda number: bool((by_slot[slot] == number).sum() >= instance.channels), default=-1
        )
    return uav


@dataclass(frozen=True, eq=False)
class _AlongRoute(FleetInstance):
    """An instance whose hover points are the UAVs' starts, and then their positions slot by slot."""

    @classmethod
    def check_size(cls, slots: int, users: int, devices: int, points: int) -> None:
        """No table over all its points is ever made."""


def score_in_metres(
    instance: FleetInstance, plan: Plan | None, route_xy: Floats, allocation: str
) -> tuple[Plan, Audit]:
    """Audit the tasks at the exact positions [N, U, 2]. The returned plan names no hover point."""
    _require_within_area(instance, route_xy)
    if plan is not None:
        require(instance, plan.hover_point < 0, "names a hover point, though the route is in metres; name its UAV")
    uavs = instance.uavs
    start_xy = instance.hover_xy[list(instance.uav_start)]
    keys = {field.name: getattr(instance, field.name) for field in fields(instance)}
    keys.update(hover_xy=np.vstack([start_xy, *route_xy]), uav_start=tuple(range(uavs)), excerpt=True)
    along = _AlongRoute(**keys)
    route = np.arange(uavs, along.points).reshape(instance.slots, uavs)
    plan, audit = score(along, plan, route, allocation)
    return replace(
        plan, hover_point=np.full(instance.tasks, -1), route=np.full_like(route, -1), route_xy=route_xy
    ), audit


def _require_within_area(instance: FleetInstance, route_xy: Floats) -> None:
    """Check that the route stays within the rectangle around the users, the devices and the hover points."""
    steps_m = [np.diff(np.unique(axis)) for axis in instance.hover_xy.T]
    half_cell_m = np.array([step_m.min() / 2 if len(step_m) else 0 for step_m in steps_m])
    cells_xy = (instance.hover_xy - half_cell_m, instance.hover_xy + half_cell_m)
    known_xy = np.vstack([*cells_xy, *instance.user_xy, instance.device_xy])
    low = known_xy.min(axis=0)
    high = known_xy.max(axis=0)
    if (outside := ((route_xy < low - _TOLERANCE_M) | (route_xy > high + _TOLERANCE_M)).any(axis=2)).any():
        slot, uav = np.argwhere(outside)[0]
        x, y = route_xy[slot, uav]
        area = f"x from {low[0]:g} to {high[0]:g} m, and y from {low[1]:g} to {high[1]:g} m"
        raise AuditError(f"UAV {uav} is at ({x:g}, {y:g}) in slot {slot}, outside the area: {area}", move=(slot, uav))
