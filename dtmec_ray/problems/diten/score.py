"""A plan that was made elsewhere, completed and audited."""

from dataclasses import replace

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import AuditError, InputError, RunError
from dtmec_ray.problems.diten.audit import audit
from dtmec_ray.problems.diten.costs.option_costs import OptionCosts
from dtmec_ray.problems.diten.instance import DROP, LOCAL, DitenInstance
from dtmec_ray.problems.diten.planning.route import cheapest_along
from dtmec_ray.problems.diten.refinement.refine import Allocation, refine
from dtmec_ray.problems.diten.refinement.schedule import Schedule, route_of
from dtmec_ray.problems.offloading.allocation.joint import joint_timing
from dtmec_ray.problems.offloading.audit import Audit, require
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.problems.offloading.plan import Plan


def score(instance: DitenInstance, plan: Plan | None, route: Ints | None, allocation: Allocation) -> tuple[Plan, Audit]:
    """Audit a plan. It determines the route, so a given route is only checked against it."""
    if plan is None:
        raise InputError("the paper's problem needs a plan; a route alone is enough only for a fleet")
    airborne = (plan.mode == Mode.UAV) | (plan.mode == Mode.RELAY)
    require(instance, ~airborne | (plan.hover_point >= 0), "names no hover point")
    first = np.array([LOCAL, *(instance.columns(Mode(mode)).start for mode in (1, 2, 3)), DROP])
    options = first[plan.mode] + np.maximum(plan.device, plan.hover_point).clip(min=0)
    if plan.timed:
        plan = replace(plan, route=route_of(instance, options), uav=None)
    else:
        try:
            plan = refine(instance, options, allocation).schedule.plan()
        except RunError:  # The audit says which budget these choices cannot keep.
            plan = Schedule.start(instance, options, joint_timing).plan()
    checked = audit(instance, plan)
    if route is not None and (apart := route[:, 0] != plan.route[:, 0]).any():
        slot = int(apart.argmax())
        raise AuditError(f"the plan has the UAV at point {plan.route[slot, 0]} in slot {slot}", move=(slot, 0))
    return plan, checked


def reassigned_j(costs: OptionCosts, route: Ints, allocation: Allocation) -> Floats:
    """[N] Each slot's objective if the UAV flies `route` [N, 1], and each task takes its cheapest option."""
    instance = costs.instance
    plan = refine(instance, cheapest_along(instance, costs.cost_j, route[:, 0]), allocation).schedule.plan()
    # A plan flies only to where it serves a task. To skip a point would be a better route, not a better assignment.
    return audit(instance, plan).slot_j - _flights_j(instance, plan.route) + _flights_j(instance, route)


def _flights_j(instance: DitenInstance, route: Ints) -> Floats:
    points = np.append(instance.uav_start, route)
    flights_j: Floats = instance.flight_j[points[:-1], points[1:]]
    return flights_j
