"""Policy, assignment, allocation, audit and bound together: the path that every reported plan takes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.inputs.plugins import class_name, for_new_episode, guarded
from dtmec_ray.problems.fleet.audit import audit
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.plans import plan_for
from dtmec_ray.problems.fleet.view import FleetView
from dtmec_ray.problems.interface import DEFAULT_TOLERANCE, Case
from dtmec_ray.problems.offloading import Solution

OPTIMAL = "optimal"


class Choices(NamedTuple):
    """What a policy decided. What it left open is None, and gets the cheapest choice."""

    route: Ints  # [N, U]
    options: Ints | None = None  # [N, M]
    shares: Floats | None = None  # [N, M]


class FleetCase(Case):
    """The search for the bound finds the optimal route too, so the reference keeps it. No table is kept."""

    instance: FleetInstance

    def _find_reference(self) -> dict[str, Any]:
        from dtmec_ray.problems.fleet.optimum import (
            clairvoyant_bound_j,
            perfect_twin_bound_j,
            planner_for,
            route_and_bound,
        )

        route, bound_j = route_and_bound(planner_for(self.instance, "robust"), self.instance)
        if errors := self.instance.twin_error:
            bounds = {
                "lower_bound_j": clairvoyant_bound_j(self.instance, route),
                "twin_bound_j": bound_j + errors.sync_j,
                "perfect_twin_bound_j": perfect_twin_bound_j(self.instance),
            }
            return {**bounds, "route": route.tolist()}
        return {"lower_bound_j": bound_j, "route": route.tolist()}


def solve_cases(
    cases: Sequence[FleetCase], policy: Any, allocation: str = "joint", tolerance: float = DEFAULT_TOLERANCE
) -> Iterator[Solution]:
    """Solve cases in order. `policy` is `OPTIMAL`, or a `FleetPolicy` or its class."""
    for case in cases:
        instance = case.instance
        route, options, shares = (
            Choices(np.array(case.reference["route"]))
            if policy is OPTIMAL
            else roll_out(policy, instance, case.seed, allocation)
        )
        plan = plan_for(instance, route, options, allocation, shares)
        checked = audit(instance, plan)
        yield Solution.of(instance, plan, checked, [checked.objective_j], case.bounds)


def checked_policy(policy: Any) -> Any:
    """A user's class or object, if it can move a fleet."""
    if not callable(getattr(policy, "move", None)):
        raise InputError(f"{class_name(policy)} has no method move(self, view), which problem: fleet needs")
    return policy


def roll_out(
    policy: Any, instance: FleetInstance, seed: int, allocation: str = "joint", slots: int | None = None
) -> Choices:
    """What a causal policy decides, slot by slot."""
    name, rng = class_name(policy), np.random.default_rng(seed)
    rule = for_new_episode(name, policy)
    points, route, assigned, shares = np.array(instance.uav_start), [], [], []
    for slot in range(slots or instance.slots):
        view = FleetView(instance.only_slot(slot), instance.moves, slot, instance.slots, points, rng, allocation)
        moved = _numbers(guarded(name, rule.move, view), instance.uavs, f"{name}.move in slot {slot}")
        for uav, (here, there) in enumerate(zip(points, moved, strict=True)):
            if there not in instance.moves.targets(here):
                raise InputError(f"{name} sends UAV {uav} from point {here} to {there} in slot {slot}: not reachable")
        route.append(points := moved)
        if guarded(name, hasattr, rule, "assign"):
            where = f"{name}.assign in slot {slot}"
            assigned.append(_numbers(guarded(name, rule.assign, view, points.copy()), instance.users, where))
            _require_channels(instance, assigned[-1], where)
        if guarded(name, hasattr, rule, "offload_shares"):
            if not instance.splits:
                raise InputError(f"{name} has a method offload_shares, which needs offloading: partial")
            if len(assigned) == slot:
                assigned.append(view.best_options(points))
            answer = guarded(name, rule.offload_shares, view, points.copy(), assigned[-1].copy())
            shares.append(_shares(answer, instance.users, f"{name}.offload_shares in slot {slot}"))
    return Choices(np.array(route), np.array(assigned) if assigned else None, np.array(shares) if shares else None)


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
        raise InputError(f"{where}: expected {count} whole numbers, not {answer!r:.80}")
    return numbers.astype(np.int64)


def _require_channels(instance: FleetInstance, options: Ints, where: str) -> None:
    devices, uavs = instance.devices, instance.uavs
    if options.min() < 0 or options.max() > devices + 2 * uavs:
        raise InputError(f"{where}: options go from 0 to {devices + 2 * uavs}, not {options.tolist()!r:.80}")
    taken = np.bincount(options, minlength=1 + devices + 2 * uavs)[1:]
    for kind, counts, channels in (
        ("device", taken[:devices], 1),
        ("UAV", taken[devices:].reshape(2, -1).sum(axis=0), instance.channels),
    ):
        if (counts > channels).any():
            raise InputError(f"{where}: {kind} {counts.argmax()} gets {counts.max()} tasks for {channels} channels")
