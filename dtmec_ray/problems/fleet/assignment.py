"""Given the UAVs' points, a slot is an assignment of tasks to channels."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.instance import FleetInstance


def assign_tasks(ground_j: Floats, air_j: Floats, channels: int) -> tuple[Ints, Floats]:
    """[N, M] Each task's place, and its cost there, in each slot's cheapest assignment.

    `ground_j` [N, M, 1 + K] has the costs locally and on each device, and `air_j` [N, M, U] on each UAV.
    Places count through both: 0 is local, and 1 + K is the first UAV.
    """
    costs_j = np.concatenate([ground_j, air_j], axis=2)
    devices = ground_j.shape[2] - 1
    channel_place = np.repeat(np.arange(1, costs_j.shape[2]), [1] * devices + [channels] * air_j.shape[2])
    # A channel that saves nothing stands for staying local.
    excess_j = np.minimum(costs_j - ground_j[..., :1], 0.0)[..., channel_place]
    place = np.zeros(ground_j.shape[:2], dtype=np.int64)
    task, channel = np.array([linear_sum_assignment(matrix) for matrix in excess_j]).swapaxes(0, 1)
    slot = np.arange(len(place))[:, None]
    place[slot, task] = channel_place[channel] * (excess_j[slot, task, channel] < 0)
    return place, np.take_along_axis(costs_j, place[..., None], axis=2)[..., 0]


def best_options(ground_j: Floats, both_j: Floats, channels: int) -> Ints:
    """[N, M] The cheapest options, where `both_j` [N, M, 2 U] has the costs on each UAV and relayed by each."""
    on_board_j, relayed_j = np.split(both_j, 2, axis=2)
    place, _ = assign_tasks(ground_j, np.minimum(on_board_j, relayed_j), channels)
    uav = place - ground_j.shape[2]
    relays = np.take_along_axis(relayed_j < on_board_j, np.maximum(uav, 0)[..., None], axis=2)[..., 0]
    options: Ints = place + on_board_j.shape[2] * (relays & (uav >= 0))
    return options


def first_come(requests: Ints, layout: FleetInstance) -> Ints:
    """[N, M] The options that users get who wish for these: lower numbers are served first, and the rest stay local."""
    relayed = requests > layout.devices + layout.uavs
    place = requests - layout.uavs * relayed
    queue = np.tril(place[:, :, None] == place[:, None]).sum(axis=2)
    return np.where(queue <= np.where(place > layout.devices, layout.channels, 1), requests, 0)
