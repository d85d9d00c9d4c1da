"""Routes over a table of costs, by re-planning one UAV at a time."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.compiling import compiled
from dtmec_ray.problems.fleet.instance import Moves
from dtmec_ray.problems.fleet.planning.assignment import assign_tasks

_SPAN_SLOTS = 16


@dataclass(frozen=True, eq=False)
class Planner:
    """N slots whose costs are taken as known. No cost in `tables_j` is above the task's local one."""

    ground_j: Floats  # [N, M, 1 + K]
    tables_j: Sequence[Floats]  # [L, N, M, Q] for each UAV, or one for all.
    channels: int
    starts: Ints  # [U]
    moves: Moves
    flight_j: Callable[[Ints, Ints], Floats]

    def air_j(self, route: Ints) -> Floats:
        """[L, N, M, U] Each task's cost on each UAV of `route` [N, U], by its load."""
        slots = np.arange(len(route))
        each_j = [self.tables_j[uav % len(self.tables_j)][:, slots, :, path] for uav, path in enumerate(route.T)]
        return np.stack(each_j, axis=3).swapaxes(0, 1)

    def task_costs_j(self, route: Ints, absent: Sequence[int] = ()) -> Floats:
        """[N, M] In the best assignment under `route`, without the `absent` UAVs."""
        return assign_tasks(self.ground_j, np.delete(self.air_j(route), list(absent), axis=3), self.channels)[1]

    @property
    def seats(self) -> list[int]:
        """The number of tasks that a UAV serves at each of the L loads."""
        return list(range(1, self.channels + 1)) if len(self.tables_j[0]) > 1 else [self.channels]

    def objective_j(self, route: Ints) -> float:
        flight_j = self.flight_j(np.vstack([self.starts, route[:-1]]), route)
        return float(self.task_costs_j(route).sum() + flight_j.sum())

    def profits_j(self, price_j: Floats, uav: int = 0) -> Floats:
        """[N, Q] What one UAV earns at each point at its best load, if tasks pay `price_j` [N, M]."""
        kind = uav % len(self.tables_j)
        by_load = zip(self.tables_j[kind], self._spans[kind], self.seats, strict=True)
        return functools.reduce(np.maximum, (profits_j(price_j, *table) for table in by_load))

    def paths(self, profit_j: Floats, starts: Ints) -> tuple[Ints, float]:
        """[N, len(starts)] Each UAV's best path alone, and the sum of their flight less profits."""
        return best_paths(profit_j, *self.moves, starts)

    def replanned(self, route: Ints, uavs: Iterable[int]) -> Ints:
        """`route` with these UAVs taken out, then put back in turn, each against what the tasks cost without it."""
        route = route.copy()
        absent = list(uavs)
        while absent:
            price_j = self.task_costs_j(route, absent)
            uav = absent.pop(0)
            route[:, uav] = self.paths(self.profits_j(price_j, uav), self.starts[uav : uav + 1])[0][:, 0]
        return route

    @functools.cached_property
    def _spans(self) -> list[list[Ints]]:
        return [[useful_span(self.ground_j, table_j) for table_j in by_load] for by_load in self.tables_j]


def useful_span(ground_j: Floats, table_j: Floats) -> Ints:
    """[N, M, 2] The range of points outside which a task is no cheaper than locally."""
    span = np.empty((*table_j.shape[:2], 2), dtype=np.int64)
    for first in range(0, len(table_j), _SPAN_SLOTS):
        slots = slice(first, first + _SPAN_SLOTS)
        useful = table_j[slots] < ground_j[slots, :, :1]
        span[slots, :, 0] = useful.argmax(axis=2)
        span[slots, :, 1] = (useful.shape[2] - useful[..., ::-1].argmax(axis=2)) * useful.any(axis=2)
    return span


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
