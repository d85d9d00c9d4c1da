"""Policy, allocation, audit and bound together: the path that every reported plan takes, also one made elsewhere."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.core.problem import DEFAULT_TOLERANCE, Case
from dtmec_ray.errors import AuditError, InputError, RunError
from dtmec_ray.problems.diten.audit import audit
from dtmec_ray.problems.diten.costs import CostModel, OptionCosts, option_costs
from dtmec_ray.problems.diten.episodes import Controller, Episodes, roll_out
from dtmec_ray.problems.diten.instance import DROP, LOCAL, DitenInstance
from dtmec_ray.problems.diten.planning.optimum import Relaxed, clairvoyant_bound_j, optimal_options, relax
from dtmec_ray.problems.diten.planning.route import cheapest_along
from dtmec_ray.problems.diten.planning.rules import BASELINES, Lookahead
from dtmec_ray.problems.diten.refinement.refine import Allocation, cost_model_for, refine
from dtmec_ray.problems.diten.refinement.schedule import Schedule, route_of
from dtmec_ray.problems.diten.view import custom_controller
from dtmec_ray.problems.offloading.allocation.timing import joint_timing
from dtmec_ray.problems.offloading.audit import Audit, require
from dtmec_ray.problems.offloading.base import Solution
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.problems.offloading.plan import Plan
from dtmec_ray.problems.offloading.training import alike_runs

DitenPolicy = Controller | Literal["optimal"]
POLICIES: dict[str, DitenPolicy] = {**BASELINES, "lookahead": custom_controller(Lookahead), "optimal": "optimal"}
# A batch of episodes has at most this many options in total, to limit memory.
_BATCH_OPTIONS = 1_500_000


@dataclass(frozen=True)
class OneEpisodeAtATime:
    """The controller of a user's object. It keeps the state of one episode, so it cannot play a batch."""

    start: Controller

    def __call__(self, episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
        return self.start(episodes, seeds)


class DitenCase(Case):
    """An instance that caches its options' costs for each cost model."""

    instance: DitenInstance

    def __init__(self, instance: DitenInstance, seed: int = 0, known: dict[str, Any] | None = None) -> None:
        super().__init__(instance, seed, known)
        self._costs: dict[CostModel, OptionCosts] = {}

    def costs(self, cost_model: CostModel) -> OptionCosts:
        if cost_model not in self._costs:
            self._costs[cost_model] = option_costs(self.instance, cost_model)
        return self._costs[cost_model]

    def forget_costs(self) -> None:
        """Free the large arrays; the bound stays."""
        self._costs.clear()

    @cached_property
    def _relaxed(self) -> list[Relaxed]:
        return relax(self.costs("joint"), "joint")

    def _find_reference(self) -> dict[str, Any]:
        if errors := self.instance.twin_error:
            expected_j = relax(self.costs("robust"), "robust")[0].bound_j
            known = replace(self.instance, twin_error=errors.known())
            return {
                "lower_bound_j": clairvoyant_bound_j(self.instance),
                "twin_bound_j": expected_j + errors.sync_j,
                "perfect_twin_bound_j": relax(option_costs(known, "robust"), "robust")[0].bound_j,
            }
        return {"lower_bound_j": self._relaxed[0].bound_j}

    def optimal_options(self, cost_model: CostModel) -> Ints:
        costs = self.costs(cost_model)
        return optimal_options(costs, cost_model, self._relaxed if cost_model == "joint" else relax(costs, cost_model))


def solve_cases(
    cases: Sequence[DitenCase], policy: DitenPolicy, allocation: Allocation, tolerance: float = DEFAULT_TOLERANCE
) -> Iterator[Solution]:
    """Solve cases of one scenario, in order."""
    size = cases[0].instance.tasks * cases[0].instance.options
    side_by_side = 1 if isinstance(policy, OneEpisodeAtATime) else max(1, _BATCH_OPTIONS // size)
    for rows in alike_runs([case.instance for case in cases], side_by_side):
        some = cases[rows]
        cost_model = cost_model_for(allocation, some[0].instance)
        chosen: list[tuple[Ints, Floats | None]]
        if policy == "optimal":
            chosen = [(case.optimal_options(cost_model), None) for case in some]
        else:
            played = roll_out(policy, [case.costs(cost_model) for case in some], [case.seed for case in some])
            chosen = list(zip(played.options, played.weights, strict=True))
        for case, (options, weights) in zip(some, chosen, strict=True):
            # `optimal` sees the whole episode anyway, and its options may need that to keep the budgets.
            how = "joint" if allocation == "played" and weights is None else allocation
            schedule, rounds_j = refine(case.instance, options, how, tolerance, weights)
            plan = schedule.plan()
            yield Solution.of(case.instance, plan, audit(case.instance, plan), rounds_j, case.bounds)
            if len(cases) * size > 2 * _BATCH_OPTIONS:
                case.forget_costs()


def score(instance: DitenInstance, plan: Plan | None, route: Ints | None, allocation: Allocation) -> tuple[Plan, Audit]:
    """Audit a plan. It determines the route, so a given route is only checked against it."""
    if plan is None:
        raise InputError("the paper's problem needs a plan; a route alone is enough only for a fleet")
    airborne = (plan.mode == Mode.UAV) | (plan.mode == Mode.RELAY)
    require(instance, ~airborne | (plan.hover_point >= 0), "names no hover point")
    first = np.array([LOCAL, *(instance.columns(Mode(mode)).start for mode in (1, 2, 3)), DROP])
    options = first[plan.mode] + np.maximum(plan.device, plan.hover_point).clip(min=0)
    if plan.timed:
        plan = replace(plan, route=route_of(instance, options), uav=None)
    else:
        try:
            plan = refine(instance, options, allocation).schedule.plan()
        except RunError:  # The audit says which budget these choices cannot keep.
            plan = Schedule.start(instance, options, joint_timing).plan()
    checked = audit(instance, plan)
    if route is not None and (apart := route[:, 0] != plan.route[:, 0]).any():
        slot = int(apart.argmax())
        raise AuditError(f"the plan has the UAV at point {plan.route[slot, 0]} in slot {slot}", move=(slot, 0))
    return plan, checked


def reassigned_j(costs: OptionCosts, route: Ints, allocation: Allocation) -> Floats:
    """[N] Each slot's objective if the UAV flies `route` [N, 1], and each task takes its cheapest option."""
    instance = costs.instance
    plan = refine(instance, cheapest_along(instance, costs.cost_j, route[:, 0]), allocation).schedule.plan()
    # A plan flies only to where it serves a task. To skip a point would be a better route, not a better assignment.
    return audit(instance, plan).slot_j - _flights_j(instance, plan.route) + _flights_j(instance, route)


def _flights_j(instance: DitenInstance, route: Ints) -> Floats:
    points = np.append(instance.uav_start, route)
    flights_j: Floats = instance.flight_j[points[:-1], points[1:]]
    return flights_j
