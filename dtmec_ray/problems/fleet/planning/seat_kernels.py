"""What comes before and after the assignment of one slot's tasks to channels, compiled.

`costs_j` [M, places] has each task's cost at each place, and `channel_place` the place of each channel.
"""

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.compiling import compiled


@compiled()
def excess_j(costs_j: Floats, channel_place: Ints) -> Floats:
    """[M, channels] The cost minus the local cost. A channel that saves nothing means staying local."""
    matrix_j = np.empty((len(costs_j), len(channel_place)))
    for task in range(len(costs_j)):
        for channel, place in enumerate(channel_place):
            matrix_j[task, channel] = min(costs_j[task, place] - costs_j[task, 0], 0.0)
    return matrix_j


@compiled()
def write_places(places: Ints, costs_j: Floats, channel_place: Ints, tasks: Ints, channels: Ints) -> None:
    """Give each of `tasks` the place of its channel, unless that saves nothing."""
    for pair, task in enumerate(tasks):
        place = channel_place[channels[pair]]
        if costs_j[task, place] < costs_j[task, 0]:
            places[task] = place


@compiled()
def options_at(place: Ints, cost_j: Floats, both_j: Floats, first_uav: int) -> Ints:
    """[N, M] The option at each task's place. It is the relay if that costs less than `both_j` [N, M, 2 U] on board."""
    options = place.copy()
    uavs = both_j.shape[2] // 2
    for slot, task in np.ndindex(place.shape):
        uav = place[slot, task] - first_uav
        if uav >= 0 and cost_j[slot, task] < both_j[slot, task, uav]:
            options[slot, task] += uavs
    return options
