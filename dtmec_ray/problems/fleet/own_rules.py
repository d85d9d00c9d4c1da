"""Playing an episode with a rule, built in or a user's own, and checking its answers."""

from typing import Any, NamedTuple, cast

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.view import FleetPolicy, FleetView
from dtmec_ray.user_code.calls import class_name, for_new_episode, guarded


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
