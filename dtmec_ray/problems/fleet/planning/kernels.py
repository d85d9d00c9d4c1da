"""The inner loops of planning, compiled. NumPy would make a table-sized temporary for each step of them."""

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.compiling import compiled


@compiled()
def profits_j(price_j: Floats, table_j: Floats, span: Ints, channels: int) -> Floats:
    """[N, Q] What a UAV's channels earn at each point: the sum of the largest (price - cost)+ there.

    `price_j` is [N, M] and `table_j` [N, M, Q]. Outside the points `span` [N, M, 2] a task earns nothing.
    """
    slots, users, points = table_j.shape
    profit_j = np.zeros((slots, points))
    best_j = np.empty((channels, points))
    for slot in range(slots):
        best_j[:] = 0.0  # At each point, the channels' gains from the largest down.
        for user in range(users):
            costs_j = table_j[slot, user]
            offered_j = price_j[slot, user]
            least_j = best_j[channels - 1]
            for point in range(np.uint64(span[slot, user, 0]), np.uint64(span[slot, user, 1])):
                gain_j = offered_j - costs_j[point]
                if gain_j > least_j[point]:
                    for channel in range(channels):
                        held_j = best_j[channel, point]
                        best_j[channel, point] = max(held_j, gain_j)
                        gain_j = min(held_j, gain_j)
        for channel in range(channels):
            for point in range(points):
                profit_j[slot, point] += best_j[channel, point]
    return profit_j


@compiled("nnan", "nsz")
def best_paths(profit_j: Floats, first: Ints, target: Ints, flight_j: Floats, starts: Ints) -> tuple[Ints, float]:
    """[N, U] Each UAV's path of least flight less profits, as if it were alone, and the sum of those values."""
    slots, points = profit_j.shape
    onward_j = np.zeros(points)
    landing_j = np.empty((slots, points))
    for slot in range(slots - 1, -1, -1):
        there_j = landing_j[slot]
        for point in range(points):
            there_j[point] = onward_j[point] - profit_j[slot, point]
        for point in range(points):
            least_j = np.inf
            # Unsigned indices need no check for counting from the end.
            for move in range(np.uint64(first[point]), np.uint64(first[point + 1])):
                least_j = min(least_j, flight_j[move] + there_j[np.uint64(target[move])])
            onward_j[point] = least_j
    paths = np.empty((slots, len(starts)), dtype=np.int64)
    total_j = 0.0
    for uav in range(len(starts)):
        here = starts[uav]
        total_j += onward_j[here]
        for slot in range(slots):
            low = first[here]
            high = first[here + 1]
            here = target[low + np.argmin(flight_j[low:high] + landing_j[slot][target[low:high]])]
            paths[slot, uav] = here
    return paths, total_j


@compiled("nnan", "nsz")
def onward_j(profit_j: Floats, first: Ints, target: Ints, flight_j: Floats, slots: int) -> Floats:
    """[1 + slots, Q] From each point, the most profits less flight in 0, 1, ... slots that offer `profit_j` [Q]."""
    best_j = np.zeros((1 + slots, len(profit_j)))
    for slot in range(slots):
        there_j = best_j[slot] + profit_j
        for point in range(len(profit_j)):
            most_j = -np.inf
            for move in range(np.uint64(first[point]), np.uint64(first[point + 1])):
                most_j = max(most_j, there_j[np.uint64(target[move])] - flight_j[move])
            best_j[slot + 1, point] = most_j
    return best_j
