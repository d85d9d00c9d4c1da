"""A route in metres, which need not keep to the hover points."""

from dataclasses import dataclass, fields, replace

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.errors import AuditError
from dtmec_ray.model.audit import Audit, require
from dtmec_ray.model.plan import Plan
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.score import score

_TOLERANCE_M = 1e-6


@dataclass(frozen=True, eq=False)
class _AlongRoute(FleetInstance):
    """An instance whose hover points are the UAVs' starts, and then their positions slot by slot."""

    @classmethod
    def check_size(cls, slots: int, users: int, devices: int, points: int) -> None:
        """No table over all its points is ever made."""


def score_in_metres(
    instance: FleetInstance, plan: Plan | None, route_xy: Floats, allocation: str
) -> tuple[Plan, Audit]:
    """Price the tasks at the very positions [N, U, 2]. The plan that comes back names no hover point."""
    _require_within_area(instance, route_xy)
    if plan is not None:
        require(instance, plan.hover_point < 0, "names a hover point, though the route is in metres; name its UAV")
    uavs, start_xy = instance.uavs, instance.hover_xy[list(instance.uav_start)]
    keys = {field.name: getattr(instance, field.name) for field in fields(instance)}
    keys.update(hover_xy=np.vstack([start_xy, *route_xy]), uav_start=tuple(range(uavs)), excerpt=True)
    along = _AlongRoute(**keys)
    route = np.arange(uavs, along.points).reshape(instance.slots, uavs)
    plan, audit = score(along, plan, route, allocation)
    return replace(
        plan, hover_point=np.full(instance.tasks, -1), route=np.full_like(route, -1), route_xy=route_xy
    ), audit


def _require_within_area(instance: FleetInstance, route_xy: Floats) -> None:
    """An instance states no area. It is the rectangle that holds the users, the devices and the hover points' cells."""
    steps_m = [np.diff(np.unique(axis)) for axis in instance.hover_xy.T]
    half_cell_m = np.array([step_m.min() / 2 if len(step_m) else 0 for step_m in steps_m])
    cells_xy = (instance.hover_xy - half_cell_m, instance.hover_xy + half_cell_m)
    known_xy = np.vstack([*cells_xy, *instance.user_xy, instance.device_xy])
    low, high = known_xy.min(axis=0), known_xy.max(axis=0)
    if (outside := ((route_xy < low - _TOLERANCE_M) | (route_xy > high + _TOLERANCE_M)).any(axis=2)).any():
        slot, uav = np.argwhere(outside)[0]
        x, y = route_xy[slot, uav]
        area = f"x from {low[0]:g} to {high[0]:g} m, and y from {low[1]:g} to {high[1]:g} m"
        raise AuditError(f"UAV {uav} is at ({x:g}, {y:g}) in slot {slot}, outside the area: {area}", move=(slot, uav))
