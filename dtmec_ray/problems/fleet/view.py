"""What a policy sees in the fleet problem. Built-in causal policies and users' policies get the same."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.costs import option_costs
from dtmec_ray.problems.fleet.instance import FleetInstance, Moves
from dtmec_ray.problems.fleet.planning.assignment import best_options


class FleetView:
    """One slot, before the UAVs move. It holds nothing of a later slot; to use earlier ones, remember them.

    There are U UAVs, M users, K devices and Q hover points. A cost is a share of the objective: energy,
    weighted latency and miss penalty, as the allocation expects them, and at the best share where tasks are split.
    A task's options are numbered: 0 local, then the K devices, computing on each of the U UAVs, and the relay via each.

    Attributes:
        slot, slots, slot_s: The present slot, their number and their length.
        uav_points [U]: Where the UAVs are.
        seats: How many tasks one UAV can serve. A device serves one.
        user_xy [M, 2], task_bits, task_cycles_per_bit, task_deadline_s [M]: This slot's positions and tasks.
        fading: This slot's power gains of the links, `air` [M, U] and `device` [M, K]; all 1 without fading.
        hover_xy [Q, 2], device_xy [K, 2], base_station_xy [2]: The map.
        error_mean: The mean of the twin's belief about its error, for each `user`, `device` and `uav`.
        error_spread: The standard deviation of that belief.
        constants: The scenario's radios, CPUs, rotor and weights.
        rng: A NumPy generator that the episode seeds.

    Positions are in metres and costs in joules.

    >>> class Greedy:
    ...     def move(self, view):
    ...         choices = [view.reachable(point) for point in view.uav_points]
    ...         return [near[view.seat_costs_j(near, capped=True).sum(axis=0).argmin()] for near in choices]
    >>> dtmec_ray.solve(dtmec_ray.instance("fleet", slots=5), Greedy).route.shape[0]  # slots x UAVs
    15
    """

    def __init__(
        self,
        now: FleetInstance,
        moves: Moves,
        slot: int,
        slots: int,
        points: Ints,
        rng: np.random.Generator,
        allocation: str = "joint",
    ) -> None:
        self._now = now
        self._moves = moves
        self._allocation = allocation
        self.error_mean, self.error_spread = now.belief()
        self.slot = slot
        self.slots = slots
        self.slot_s = now.constants.slot_s
        self.uav_points = points.copy()
        self.seats = now.channels
        self.constants = now.constants
        self.rng = rng
        self.user_xy = now.user_xy[0].copy()
        self.task_bits = now.task_bits[0].copy()
        self.task_cycles_per_bit = now.task_cycles_per_bit[0].copy()
        self.task_deadline_s = now.task_deadline_s[0].copy()
        self.hover_xy = now.hover_xy.copy()
        self.device_xy = now.device_xy.copy()
        self.base_station_xy = now.base_station_xy.copy()
        self.fading = {link: gains[0].copy() for link, gains in now.fading_gains().items()}

    def reachable(self, point: int) -> Ints:
        """The hover points that a UAV at `point` can reach for this slot, including `point` itself."""
        return self._moves.targets(point).copy()

    def flight_cost_j(self, origin: Any, target: Any) -> Floats:
        """The cost of one slot's flight from `origin` to `target`. They broadcast; equal points mean hovering."""
        return self._now.flight_j(*np.broadcast_arrays(origin, target))

    @cached_property
    def ground_costs_j(self) -> Floats:
        """[M, 1 + K] Each task's cost locally and on each device."""
        costs_j: Floats = option_costs.ground_costs_j(self._now, self._allocation)[0]
        return costs_j

    def seat_costs_j(
        self, points: Any = None, *, capped: bool = False, uav: int | None = None, load: int = 1
    ) -> Floats:
        """[M, P] Each task's cost on a UAV at each point, computed or relayed, whichever is cheaper.

        Args:
            points: The hover points. The default is all.
            capped: Whether to return the local cost wherever that is lower, which is faster.
            uav: Which UAV. They differ only in their fading and in the twin's belief. The default has the mean of both.
            load: The number of tasks that use the UAV. It matters under `sharing: equal`.
        """
        costs_j: Floats = self.load_costs_j(points, capped=capped, uav=uav)[self._level(load)]
        return costs_j

    def load_costs_j(self, points: Any = None, *, capped: bool = False, uav: int | None = None) -> Floats:
        """[L, M, P] `seat_costs_j` at the loads 1 to `seats`. L is 1 unless the scenario has `sharing: equal`."""
        points = np.arange(self._now.points) if points is None else np.atleast_1d(points)
        ceiling_j = self.ground_costs_j[None, :, 0] if capped else np.full((1, self._now.users), np.inf)
        return option_costs.point_costs_j(self._now, points, ceiling_j, self._allocation, uav)[:, 0]

    def option_costs_j(self, points: Any, load: int = 1) -> Floats:
        """[M, 1 + K + 2 U] The cost of each option, with the UAVs at `points` and `load` tasks on each."""
        return np.hstack([self.ground_costs_j, self._air_costs_j(points)[self._level(load), 0]])

    def best_options(self, points: Any) -> Ints:
        """[M] The cheapest assignment, with the UAVs at `points`."""
        options: Ints = best_options(self.ground_costs_j[None], self._air_costs_j(points), self.seats)[0][0]
        return options

    def _air_costs_j(self, points: Any) -> Floats:
        return option_costs.route_costs_j(self._now, np.asarray(points)[None], self._allocation)

    def _level(self, load: int) -> int:
        if not 1 <= load <= self.seats:
            raise InputError(f"load: expected 1 to {self.seats} tasks, not {load}")
        return min(load, self._now.loads) - 1

    def imagine(
        self, user_xy: Floats, task_bits: Floats, task_cycles_per_bit: Floats, task_deadline_s: Floats
    ) -> "FleetView":
        """The view of this slot with other positions and tasks, and without fading, for a forecast of your own.

        Args:
            user_xy: The users' positions [M, 2], in metres.
            task_bits, task_cycles_per_bit, task_deadline_s: The tasks; each broadcasts to [M].
        """
        made = self._now.imagined(
            np.broadcast_to(user_xy, self.user_xy.shape), task_bits, task_cycles_per_bit, task_deadline_s, fading=None
        )
        return FleetView(made, self._moves, self.slot, self.slots, self.uav_points, self.rng, self._allocation)


def costs_by_uav_j(view: FleetView, points: Ints) -> list[Floats]:
    """The capped `load_costs_j` of each UAV where they fade, and else one table for all."""
    uavs = range(len(view.uav_points)) if view._now.fading else [None]
    return [view.load_costs_j(points, capped=True, uav=uav) for uav in uavs]


class FleetPolicy(Protocol):
    """A rule for a fleet. A class is instantiated for each episode; an object is used as it is.

    If it has a method `reset(self)`, that is called before each episode: clear there whatever it remembers.

    It may also have `assign(self, view, points)`, which returns an option for each task once the UAVs
    are at `points`. Without that, tasks get the cheapest assignment. Under `offloading: partial`, a method
    `offload_shares(self, view, points, options)` may return the share of each task that goes to its server, from 0
    to 1. Without that, tasks get the best shares.

    >>> class Still:
    ...     def move(self, view):
    ...         return view.uav_points
    >>> set(dtmec_ray.solve(dtmec_ray.instance("fleet", slots=5), Still).route["hover_point"])
    {0}
    """

    def move(self, view: FleetView) -> Any:
        """Return, for each UAV, the reachable hover point from which it serves the slot that `view` shows."""
