"""What each task costs wherever it is sent: energy, weighted latency and penalty, as the allocation expects them.

Costs on a UAV have a first axis L for its load. Under `sharing: equal`, entry k - 1 holds if k tasks use the UAV.
With seats the load changes no cost, and L is 1.
"""

from typing import TYPE_CHECKING

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.costs import array_costs
from dtmec_ray.problems.fleet.instance import FleetInstance

if TYPE_CHECKING:
    from dtmec_ray.problems.fleet.costs.compiled_costs import CompiledCosts


def ground_costs_j(instance: FleetInstance, allocation: str = "joint") -> Floats:
    """[N, M, 1 + K] Each task's cost locally and on each device."""
    if compiled := _compiled(instance, allocation):
        return compiled.ground_j()
    return array_costs.ground_costs_j(instance, allocation)


def route_costs_j(instance: FleetInstance, route: Ints, allocation: str = "joint") -> Floats:
    """[L, N, M, 2 U] Each task's cost on each UAV of `route` [N, U], and relayed by each."""
    if compiled := _compiled(instance, allocation):
        return compiled.route_j(route)
    return np.stack([array_costs.route_costs_j(loaded, route, allocation) for loaded in instance.at_loads()])


def point_costs_j(
    instance: FleetInstance, points: Ints, ceiling_j: Floats, allocation: str = "joint", uav: int | None = None
) -> Floats:
    """[L, N, M, P] The least of computing on a UAV at each of `points`, relaying by it, and `ceiling_j` [N, M]."""
    if compiled := _compiled(instance, allocation):
        table_j = compiled.points_j(points, uav)
        return np.minimum(table_j, ceiling_j[..., None], out=table_j)
    tables_j = [array_costs.point_costs_j(loaded, points, ceiling_j, allocation, uav) for loaded in instance.at_loads()]
    return np.stack(tables_j) if len(tables_j) > 1 else tables_j[0][None]


def is_joint(instance: FleetInstance, allocation: str) -> bool:
    """Whether the allocation is plain `joint` here. Raises `InputError` for one that cannot split tasks."""
    if instance.splits and allocation == "margin":
        raise InputError("allocation: margin cannot split tasks, so it does not go with offloading: partial")
    return instance.twin_error is None and allocation != "margin"


def _compiled(instance: FleetInstance, allocation: str) -> "CompiledCosts | None":
    """The compiled costs, where they are needed. Unsplit tasks without sharing are fast enough in NumPy."""
    if not (is_joint(instance, allocation) and (instance.splits or instance.loads > 1)):
        return None
    from dtmec_ray.problems.fleet.costs.compiled_costs import CompiledCosts

    return CompiledCosts.of([instance])
