"""The policies that follow a fixed rule."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.planning.assignment import assign_tasks, first_come
from dtmec_ray.problems.fleet.view import FleetView, costs_by_uav_j

_LLOYD_ROUNDS = 10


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
