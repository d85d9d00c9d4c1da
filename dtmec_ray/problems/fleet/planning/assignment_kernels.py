"""The compiled parts of assigning one slot's tasks to channels, also when a UAV's load changes what they cost.

`costs_j` [M, places] has each task's cost at each place, and `channel_place` has the place of each channel.
"""

import functools
import itertools

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.compiling import compiled, inner

MOST_EXACT = 10_000  # Up to this many combinations of loads, the search is over all of them.
_GAIN_J = 1e-12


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


def assign_with_loads(ground_j: Floats, air_j: Floats) -> Ints:
    """[N, M] Each task's place, from its costs `ground_j` [N, M, 1 + K] and `air_j` [L, N, M, U].

    Given each UAV's load, a slot is an assignment problem. Its dual prices bound the cost of all other loads from
    below, as in Benders' decomposition, so few loads need to be tried.
    """
    levels = air_j.shape[0]
    uavs = air_j.shape[3]
    exact = (levels + 1) ** uavs <= MOST_EXACT
    device_j = ground_j[..., 1:] - ground_j[..., :1]
    uav_j = air_j - ground_j[..., :1]
    changes = _all_loads(levels, uavs) if exact else _single_moves(uavs)
    return _search(np.ascontiguousarray(device_j), np.ascontiguousarray(uav_j.transpose(1, 3, 0, 2)), changes, exact)


@functools.cache
def _all_loads(levels: int, uavs: int) -> Ints:
    return np.array(list(itertools.product(range(levels + 1), repeat=uavs)), dtype=np.int64)


@functools.cache
def _single_moves(uavs: int) -> Ints:
    """One task more on a UAV, one fewer, or one moved between two."""
    one = np.eye(uavs + 1, uavs, dtype=np.int64)
    return (one[:, None] - one).reshape(-1, uavs)


@compiled()
def _search(device_j: Floats, uav_j: Floats, changes: Ints, exact: bool) -> Ints:
    """Start from zero load, and apply the best of `changes` while that improves. Costs are relative to local ones.

    `device_j` is [N, M, K] and `uav_j` [N, U, L, M].
    """
    slots, uavs, levels, users = uav_j.shape
    place = np.zeros((slots, users), dtype=np.int64)
    floor_j = np.empty(len(changes))
    for slot in range(slots):
        best_j = np.inf
        best = np.zeros(uavs, dtype=np.int64)
        price_j = np.zeros(users)
        while True:
            candidates = changes + best
            before_j = best_j
            for index, loads in enumerate(candidates):
                possible = loads.sum() <= users and (uavs == 0 or (loads.min() >= 0 and loads.max() <= levels))
                floor_j[index] = -np.inf if possible else np.inf
            while True:
                _raise_floors(floor_j, candidates, device_j[slot], uav_j[slot], price_j, best_j)
                index = int(floor_j.argmin())
                if floor_j[index] >= best_j - _GAIN_J:
                    break
                floor_j[index] = np.inf
                cost_j, found, price_j = _assign(device_j[slot], uav_j[slot], candidates[index])
                if cost_j < best_j - _GAIN_J:
                    best_j = cost_j
                    best = candidates[index]
                    place[slot] = found
            if exact or best_j == before_j:
                break
    return place


@inner
def _raise_floors(
    floor_j: Floats, candidates: Ints, device_j: Floats, uav_j: Floats, price_j: Floats, best_j: float
) -> None:
    """Raise the lower bounds, by relaxing "each task is served once" with the multipliers `price_j` >= 0."""
    uavs, levels, users = uav_j.shape
    shared_j = -price_j.sum()
    each_j = np.zeros((uavs, 1 + levels))
    least_j = np.empty(levels)
    for device in range(device_j.shape[1]):
        shared_j += min(0.0, (device_j[:, device] + price_j).min())
    for uav, level in np.ndindex(uavs, levels):
        least_j[:] = np.inf
        for user in range(users):
            cost_j = uav_j[uav, level, user] + price_j[user]
            for seat in range(level + 1):
                held_j = least_j[seat]
                least_j[seat] = min(held_j, cost_j)
                cost_j = max(held_j, cost_j)
        each_j[uav, level + 1] = least_j[: level + 1].sum()
    for index in range(len(candidates)):
        if floor_j[index] < best_j:
            bound_j = shared_j
            for uav in range(uavs):
                bound_j += each_j[uav, candidates[index, uav]]
            floor_j[index] = max(floor_j[index], bound_j)


@inner
def _assign(device_j: Floats, uav_j: Floats, loads: Ints) -> tuple[float, Ints, Floats]:
    """The least cost at exactly these loads, each task's place, and the tasks' dual prices."""
    users, devices = device_j.shape
    seat_place = np.concatenate((np.arange(devices), devices + np.repeat(np.arange(len(loads)), loads))) + 1
    # Each seat takes a task. Those of devices may take one of the further columns instead, and stay idle.
    matrix_j = np.full((len(seat_place), users + devices), np.inf)
    matrix_j[:devices, :users] = device_j.T
    matrix_j[:devices, users:] = 0.0
    for seat in range(devices, len(seat_place)):
        uav = seat_place[seat] - 1 - devices
        for user in range(users):
            matrix_j[seat, user] = uav_j[uav, loads[uav] - 1, user]
    seat_of, price_j = _hungarian(matrix_j)
    cost_j = 0.0
    place = np.zeros(users, dtype=np.int64)
    for user, seat in enumerate(seat_of[:users]):
        if seat >= devices or (seat >= 0 and matrix_j[seat, user] < 0):
            cost_j += matrix_j[seat, user]
            place[user] = seat_place[seat]
    return cost_j, place, price_j[:users]


@inner
def _hungarian(matrix: Floats) -> tuple[Ints, Floats]:
    """Each column's row, or -1, and its dual price, by shortest augmenting paths. SciPy's solver gives no prices."""
    rows, columns = matrix.shape
    row_value = np.zeros(rows)
    price = np.zeros(columns + 1)
    row_of = np.full(columns + 1, -1)  # The last column is a start.
    came_from = np.zeros(columns, dtype=np.int64)
    distance = np.empty(columns)
    reached = np.empty(columns + 1, dtype=np.bool_)
    for new_row in range(rows):
        distance[:] = np.inf
        reached[:] = False
        row_of[columns] = new_row
        column = columns
        while row_of[column] >= 0:
            reached[column] = True
            row = row_of[column]
            step = np.inf
            nearest = 0
            for other in range(columns):
                if not reached[other]:
                    reduced = matrix[row, other] - row_value[row] + price[other]
                    if reduced < distance[other]:
                        distance[other] = reduced
                        came_from[other] = column
                    if distance[other] < step:
                        step = distance[other]
                        nearest = other
            for other in range(columns + 1):
                if reached[other]:
                    row_value[row_of[other]] += step
                    price[other] += step
                elif other < columns:
                    distance[other] -= step
            column = nearest
        while column != columns:
            row_of[column] = row_of[came_from[column]]
            column = came_from[column]
    return row_of, price
