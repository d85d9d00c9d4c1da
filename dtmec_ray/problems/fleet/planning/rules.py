"""The policies that need no learning: fixed rules, and `lookahead`, which plans again over a forecast in each slot."""

from collections import deque

import numpy as np
from scipy.optimize import linear_sum_assignment

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.instance import Moves
from dtmec_ray.problems.fleet.planning.assignment import assign_tasks, first_come
from dtmec_ray.problems.fleet.view import FleetView, costs_by_uav_j

_LLOYD_ROUNDS = 10
# Chosen on validation episodes of `fleet`.
_FORECAST_SLOTS = 10
_PLANNED_SLOTS = 20


class Hover:
    """Never moves."""

    def move(self, view: FleetView) -> Ints:
        return view.uav_points


class Local(Hover):
    """Never moves, and every task stays local."""

    def assign(self, view: FleetView, points: Ints) -> Ints:
        return np.zeros(len(view.user_xy), dtype=np.int64)


class Random:
    """Each UAV takes any reachable point."""

    def move(self, view: FleetView) -> list[int]:
        return [view.rng.choice(view.reachable(point)) for point in view.uav_points]


class KMeans:
    """Each UAV heads for the centre of one of U clusters of the users. Clusters start from the last slot's."""

    _centres_xy: Floats | None = None

    def move(self, view: FleetView) -> list[int]:
        if self._centres_xy is None:
            # Farthest-point initialisation, which is deterministic.
            seeds = [int(_distances_m(view.user_xy, view.user_xy.mean(axis=0)[None]).argmax())]
            for _ in view.uav_points[1:]:
                seeds.append(int(_distances_m(view.user_xy, view.user_xy[seeds]).min(axis=1).argmax()))
            self._centres_xy = view.user_xy[seeds]
        centres_xy = self._centres_xy
        for _ in range(_LLOYD_ROUNDS):
            nearest = _distances_m(view.user_xy, centres_xy).argmin(axis=1)
            for cluster in np.unique(nearest):
                centres_xy[cluster] = view.user_xy[nearest == cluster].mean(axis=0)
        goals_xy = centres_xy[linear_sum_assignment(_distances_m(view.hover_xy[view.uav_points], centres_xy))[1]]
        choices = map(view.reachable, view.uav_points)
        return [
            some[_distances_m(view.hover_xy[some], xy[None]).argmin()]
            for some, xy in zip(choices, goals_xy, strict=True)
        ]


class KMeansShares(KMeans):
    """Makes every choice that `sac_shares` makes, and likewise without the twin's costs.

    Each user asks its nearest UAV to compute a fixed share of its task. As in the envs, a user without a free channel
    computes locally.
    """

    share = 0.5  # The best of seven values from 0.3 to 1, on validation episodes of `fleet_shared`.

    def assign(self, view: FleetView, points: Ints) -> Ints:
        nearest = _distances_m(view.user_xy, view.hover_xy[points]).argmin(axis=1)
        wishes = 1 + len(view.device_xy) + nearest
        options: Ints = first_come(wishes[None], view._now)[0]
        return options

    def offload_shares(self, view: FleetView, points: Ints, options: Ints) -> Floats:
        return np.full(len(options), self.share)


class Myopic:
    """Each UAV in turn takes the point that makes this slot cheapest, flight included."""

    def move(self, view: FleetView) -> Ints:
        points = view.uav_points.copy()
        choices = [view.reachable(point) for point in view.uav_points]
        near = np.unique(np.concatenate(choices))
        tables_j = costs_by_uav_j(view, near)
        for uav, some in enumerate(choices):
            fleets = np.tile(points, (len(some), 1))
            fleets[:, uav] = some
            columns = enumerate(near.searchsorted(fleets).T)
            air_j = np.stack([tables_j[each % len(tables_j)][..., at] for each, at in columns], axis=3).swapaxes(1, 2)
            ground_j = np.broadcast_to(view.ground_costs_j, (len(some), *view.ground_costs_j.shape))
            slot_j = assign_tasks(ground_j, air_j, view.seats)[1].sum(axis=1)
            points[uav] = some[(slot_j + view.flight_cost_j(points[uav], some)).argmin()]
        return points


def _distances_m(from_xy: Floats, to_xy: Floats) -> Floats:
    distances_m: Floats = np.linalg.norm(from_xy[:, None] - to_xy, axis=-1)
    return distances_m


class Lookahead:
    """Each UAV in turn plans its path over what its channels would earn, given the others' plans.

    In the forecast users keep their velocity, and tasks are redrawn from the past. Each slot adds one forecast slot at
    the horizon and keeps the others, so it computes one table and not ten. A UAV expects the mean of their profits in
    every later slot, so that it does not chase a single sampled task.

    Attributes, after `move`, each [U, Q]:
        now_j, expected_j: What each UAV's channels earn at the points within reach now, and at each point later.
    """

    _route: Ints

    def __init__(self) -> None:
        self._tasks: list[Floats] = []
        self._forecast: deque[tuple[Floats, Floats]] = deque()

    def move(self, view: FleetView) -> Ints:
        from dtmec_ray.problems.fleet.planning.planner import Planner

        if not view.slot:
            self._start(view)
        self._extend_forecast(view)
        near = np.unique(np.concatenate([view.reachable(point) for point in view.uav_points]))
        ground_j = np.array([view.ground_costs_j, *(later_j for later_j, _ in self._forecast)])
        tables_j = [self._with_forecast(view, near, near_j) for near_j in costs_by_uav_j(view, near)]
        planner = Planner(ground_j, tables_j, view.seats, view.uav_points, self._moves, view.flight_cost_j)
        route = np.vstack([self._route[1:], self._route[-1:]])[: len(ground_j)]
        later = min(_PLANNED_SLOTS, view.slots - 1 - view.slot)
        for uav in range(len(view.uav_points)):
            profit_j = planner.profits_j(planner.task_costs_j(route, [uav]), uav)
            self.now_j[uav] = profit_j[0]
            self.expected_j[uav] = (profit_j[1:] if later else profit_j).mean(axis=0)
            offered_j = np.vstack([profit_j[0], np.tile(self.expected_j[uav], (later, 1))])
            route[:, uav] = planner.paths(offered_j, view.uav_points[uav : uav + 1])[0][: len(route), 0]
        self._route = route
        points: Ints = route[0]
        return points

    def _with_forecast(self, view: FleetView, near: Ints, near_j: Floats) -> Floats:
        """[L, slots, M, Q] This slot's costs, which matter only at the points within reach, and then the forecast."""
        now_j = np.tile(view.ground_costs_j[:, :1], (len(near_j), 1, len(view.hover_xy)))
        now_j[..., near] = near_j
        return np.stack([now_j, *(later_j for _, later_j in self._forecast)], axis=1)

    def _start(self, view: FleetView) -> None:
        targets = [view.reachable(point) for point in range(len(view.hover_xy))]
        counts = [len(some) for some in targets]
        target = np.concatenate(targets)
        origin = np.repeat(np.arange(len(targets)), counts)
        self._moves = Moves(np.cumsum([0, *counts]), target, view.flight_cost_j(origin, target))
        self.now_j, self.expected_j = np.zeros((2, len(view.uav_points), len(targets)))
        self._route = np.tile(view.uav_points, (1 + _FORECAST_SLOTS, 1))
        self._last_xy = view.user_xy
        self._tasks.clear()
        self._forecast.clear()

    def _extend_forecast(self, view: FleetView) -> None:
        self._tasks += list(np.column_stack([view.task_bits, view.task_cycles_per_bit, view.task_deadline_s]))
        step_xy = view.user_xy - self._last_xy
        self._last_xy = view.user_xy
        if self._forecast:
            self._forecast.popleft()
        while len(self._forecast) < min(_FORECAST_SLOTS, view.slots - 1 - view.slot):
            drawn = np.array([self._tasks[i] for i in view.rng.integers(len(self._tasks), size=len(step_xy))])
            later = view.imagine(view.user_xy + (1 + len(self._forecast)) * step_xy, *drawn.T)
            self._forecast.append((later.ground_costs_j, later.load_costs_j(capped=True)))
