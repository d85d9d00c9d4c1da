"""A route, and perhaps a plan, that were made elsewhere, completed and audited."""

from dataclasses import replace

import numpy as np

from dtmec_ray.arrays import Ints
from dtmec_ray.errors import InputError
from dtmec_ray.model.audit import Audit, require
from dtmec_ray.model.instance import Mode
from dtmec_ray.model.plan import Plan
from dtmec_ray.problems.fleet.audit import audit
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.plans import plan_for


def score(instance: FleetInstance, plan: Plan | None, route: Ints | None, allocation: str) -> tuple[Plan, Audit]:
    """Without a plan, tasks get the cheapest assignment. A task may name its UAV, its hover point or both."""
    if route is None:
        raise InputError("a fleet needs a route, since a plan does not say where idle UAVs fly")
    if plan is None:
        plan = plan_for(instance, route, None, allocation)
        return plan, audit(instance, plan)
    require(instance, plan.mode != Mode.DROPPED, "is dropped, though it could run locally")
    airborne, uav = (plan.mode == Mode.UAV) | (plan.mode == Mode.RELAY), _uavs(instance, plan, route)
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
