"""Routes over a table of costs, by re-planning one UAV at a time."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.instance import Moves
from dtmec_ray.problems.fleet.planning import kernels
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
        return functools.reduce(np.maximum, (kernels.profits_j(price_j, *table) for table in by_load))

    def paths(self, profit_j: Floats, starts: Ints) -> tuple[Ints, float]:
        """[N, len(starts)] Each UAV's best path alone, and the sum of their flight less profits."""
        return kernels.best_paths(profit_j, *self.moves, starts)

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
