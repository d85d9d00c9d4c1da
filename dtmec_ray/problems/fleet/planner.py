"""Routes over a table of costs, by re-planning one UAV at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet import kernels
from dtmec_ray.problems.fleet.instance import Moves
from dtmec_ray.problems.fleet.seating import seat_tasks


@dataclass(frozen=True, eq=False)
class Planner:
    """N slots whose costs are taken as known. No cost in `table_j` is above the task's local one."""

    ground_j: Floats  # [N, M, 1 + K]
    table_j: Floats  # [N, M, Q]
    seats: int
    starts: Ints  # [U]
    moves: Moves
    flight_j: Callable[[Ints, Ints], Floats]

    def air_j(self, route: Ints) -> Floats:
        """[N, M, U] Each task's cost on each UAV of `route` [N, U]."""
        return np.take_along_axis(self.table_j, route[:, None, :], axis=2)

    def task_costs_j(self, route: Ints) -> Floats:
        """[N, M] In the best assignment under `route`, which may leave UAVs out."""
        return seat_tasks(self.ground_j, self.air_j(route), self.seats)[1]

    def objective_j(self, route: Ints) -> float:
        flight_j = self.flight_j(np.vstack([self.starts, route[:-1]]), route)
        return float(self.task_costs_j(route).sum() + flight_j.sum())

    def earnings_j(self, price_j: Floats) -> Floats:
        """[N, Q] What one UAV's seats earn at each point, if tasks pay `price_j` [N, M]."""
        return kernels.earnings_j(price_j, self.table_j, self._span, self.seats)

    def paths(self, earned_j: Floats, starts: Ints) -> tuple[Ints, float]:
        """[N, len(starts)] Each UAV's best path alone, and the sum of their flight less earnings."""
        return kernels.best_paths(earned_j, *self.moves, starts)

    def replanned(self, route: Ints, uavs: Iterable[int]) -> Ints:
        """`route` with these UAVs taken out, then put back in turn, each against what the tasks cost without it."""
        route, absent = route.copy(), list(uavs)
        while absent:
            price_j = self.task_costs_j(np.delete(route, absent, axis=1))
            uav = absent.pop(0)
            route[:, uav] = self.paths(self.earnings_j(price_j), self.starts[uav : uav + 1])[0][:, 0]
        return route

    @cached_property
    def _span(self) -> Ints:
        span = np.empty((*self.table_j.shape[:2], 2), dtype=np.int64)
        for slot, costs_j in enumerate(self.table_j):
            useful = costs_j < self.ground_j[slot, :, :1]
            span[slot, :, 0] = useful.argmax(axis=1)
            span[slot, :, 1] = (useful.shape[1] - useful[:, ::-1].argmax(axis=1)) * useful.any(axis=1)
        return span
