"""Given the UAVs' points, a slot is an assignment of tasks to channels."""

import functools
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy.optimize import linear_sum_assignment

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.instance import loads_of

if TYPE_CHECKING:
    from dtmec_ray.problems.fleet.instance import FleetInstance


def assign_tasks(ground_j: Floats, air_j: Floats, channels: int) -> tuple[Ints, Floats]:
    """[N, M] Each task's place, and its cost there, in each slot's cheapest assignment.

    `ground_j` [N, M, 1 + K] has the costs locally and on each device, and `air_j` [L, N, M, U] on each UAV by its load.
    Places count through both: 0 is local, and 1 + K is the first UAV.
    """
    if len(air_j) > 1 and air_j.shape[3]:
        from dtmec_ray.problems.fleet.planning.assignment_kernels import assign_with_loads

        place = assign_with_loads(ground_j, air_j)
        costs_j = np.concatenate([ground_j, at_own_load(air_j, place - ground_j.shape[2])], axis=2)
    else:
        costs_j = np.concatenate([ground_j, air_j[0]], axis=2)
        place = _on_seats(costs_j, _channel_places(ground_j.shape[2] - 1, air_j.shape[3], channels))
    return place, chosen(costs_j, place)


def _on_seats(costs_j: Floats, channel_place: Ints) -> Ints:
    kernels = _assignment_kernels()
    place = np.zeros(costs_j.shape[:2], dtype=np.int64)
    for slot in range(len(place)):
        tasks, channels = linear_sum_assignment(kernels.excess_j(costs_j[slot], channel_place))
        kernels.write_places(place[slot], costs_j[slot], channel_place, tasks, channels)
    return place


@functools.cache
def _assignment_kernels() -> Any:
    from dtmec_ray.problems.fleet.planning import assignment_kernels

    return assignment_kernels


@functools.cache
def _channel_places(devices: int, uavs: int, channels: int) -> Ints:
    return np.repeat(np.arange(1, 1 + devices + uavs), [1] * devices + [channels] * uavs)


def chosen(values: Any, choice: Ints) -> Any:
    """[N, M] The entry of `values` [N, M, choices] that each task has chosen."""
    return values.take(choice + np.arange(0, values.size, values.shape[2]).reshape(choice.shape))


def at_own_load(air_j: Floats, uav: Ints) -> Floats:
    """[N, M, ...] Each task's costs in `air_j` [L, N, M, ...] at the load of its `uav` [N, M]."""
    if len(air_j) == 1:
        return cast(Floats, air_j[0])
    return cast(Floats, np.take_along_axis(air_j, loads_of(uav)[None, :, :, None] - 1, axis=0)[0])


def best_options(ground_j: Floats, both_j: Floats, channels: int) -> tuple[Ints, Floats]:
    """[N, M] The cheapest options and their costs. `both_j` [L, N, M, 2 U] has those on each UAV, and relayed."""
    uavs = both_j.shape[3] // 2
    place, cost_j = assign_tasks(ground_j, np.minimum(both_j[..., :uavs], both_j[..., uavs:]), channels)
    first_uav = ground_j.shape[2]
    return _assignment_kernels().options_at(place, cost_j, at_own_load(both_j, place - first_uav), first_uav), cost_j


def first_come(requests: Ints, layout: "FleetInstance") -> Ints:
    """[N, M] The options that users get for these requests. Lower numbers go first, and the rest stay local."""
    relayed = requests > layout.devices + layout.uavs
    place = requests - layout.uavs * relayed
    queue = np.tril(place[:, :, None] == place[:, None]).sum(axis=2)
    return np.where(queue <= np.where(place > layout.devices, layout.channels, 1), requests, 0)
