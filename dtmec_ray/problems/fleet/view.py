"""What a rule sees in the fleet problem, and playing an episode with one. Built-in and users' rules get the same."""

from functools import cached_property
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.costs import option_costs
from dtmec_ray.problems.fleet.instance import FleetInstance, Moves
from dtmec_ray.problems.fleet.planning.assignment import best_options
from dtmec_ray.user_code.location import class_name, for_new_episode, guarded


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


class Choices(NamedTuple):
    """A policy's decisions. Those that it left open are None, and get the cheapest choice."""

    route: Ints  # [N, U]
    options: Ints | None = None  # [N, M]
    shares: Floats | None = None  # [N, M]


def checked_policy(policy: Any) -> FleetPolicy:
    """A user's class or object, if it can move a fleet."""
    if not callable(getattr(policy, "move", None)):
        raise InputError(f"{class_name(policy)} has no method move(self, view), which problem: fleet needs")
    return cast(FleetPolicy, policy)


def roll_out(
    policy: Any, instance: FleetInstance, seed: int, allocation: str = "joint", slots: int | None = None
) -> Choices:
    """What a causal policy decides, slot by slot."""
    name = class_name(policy)
    rng = np.random.default_rng(seed)
    rule = for_new_episode(name, policy)
    points = np.array(instance.uav_start)
    route = []
    assigned = []
    shares = []
    for slot in range(slots or instance.slots):
        view = FleetView(instance.only_slot(slot), instance.moves, slot, instance.slots, points, rng, allocation)
        moved = _numbers(guarded(name, rule.move, view), instance.uavs, f"{name}.move in slot {slot}")
        for uav, (here, there) in enumerate(zip(points, moved, strict=True)):
            if there not in instance.moves.targets(here):
                raise InputError(f"{name} sends UAV {uav} from point {here} to {there} in slot {slot}: not reachable")
        points = moved
        route.append(points)
        if _has_method(rule, "assign", name):
            where = f"{name}.assign in slot {slot}"
            assigned.append(_numbers(guarded(name, rule.assign, view, points.copy()), instance.users, where))
            _require_channels(instance, assigned[-1], where)
        if _has_method(rule, "offload_shares", name):
            if not instance.splits:
                raise InputError(f"{name} has a method offload_shares, which needs offloading: partial")
            if len(assigned) == slot:
                assigned.append(view.best_options(points))
            answer = guarded(name, rule.offload_shares, view, points.copy(), assigned[-1].copy())
            shares.append(_shares(answer, instance.users, f"{name}.offload_shares in slot {slot}"))
    return Choices(np.array(route), np.array(assigned) if assigned else None, np.array(shares) if shares else None)


def _has_method(rule: Any, method: str, name: str) -> bool:
    """Whether the rule has this method. If it is missing or None, the planner makes that choice."""
    return guarded(name, getattr, rule, method, None) is not None


def _shares(answer: Any, count: int, where: str) -> Floats:
    try:
        shares = np.array(answer, dtype=np.float64)
    except (ValueError, TypeError, RuntimeError):
        shares = np.empty(0)
    if shares.shape != (count,) or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"{where}: expected {count} numbers from 0 to 1, not {answer!r:.80}")
    return shares


def _numbers(answer: Any, count: int, where: str) -> Ints:
    try:
        numbers = np.array(answer)
    except (ValueError, TypeError, RuntimeError):
        numbers = np.empty(0)
    if numbers.shape != (count,) or numbers.dtype.kind not in "iu":
        raise InputError(f"{where}: expected {count} integers, not {answer!r:.80}")
    return numbers.astype(np.int64)


def _require_channels(instance: FleetInstance, options: Ints, where: str) -> None:
    devices = instance.devices
    uavs = instance.uavs
    if options.min() < 0 or options.max() > devices + 2 * uavs:
        raise InputError(f"{where}: options go from 0 to {devices + 2 * uavs}, not {options.tolist()!r:.80}")
    taken = np.bincount(options, minlength=1 + devices + 2 * uavs)[1:]
    for kind, counts, channels in (
        ("device", taken[:devices], 1),
        ("UAV", taken[devices:].reshape(2, -1).sum(axis=0), instance.channels),
    ):
        if (counts > channels).any():
            raise InputError(f"{where}: {kind} {counts.argmax()} gets {counts.max()} tasks for {channels} channels")
