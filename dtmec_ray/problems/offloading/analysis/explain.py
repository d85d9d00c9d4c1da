"""Audited plans, and the parts of a plan's gap to the bound, found by optimising one kind of decision at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from dtmec_ray.arrays import Floats
from dtmec_ray.core.problem import Case
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.trainer import Policy
from dtmec_ray.errors import AuditError, InputError
from dtmec_ray.problems.offloading.base import Solution, offloading_problem
from dtmec_ray.problems.offloading.instance import Instance
from dtmec_ray.problems.offloading.plan import OUTCOMES
from dtmec_ray.problems.offloading.plan_file import read_plan, read_route
from dtmec_ray.problems.offloading.twin_error import CpuErrors
from dtmec_ray.studies.policies import BuiltInRule, outcomes

CAVEAT = (
    "The audit cannot tell whether a plan looked ahead. If yours used later slots or hidden errors, "
    "compare it with `optimal` and the bound, and not with a causal policy."
)
_CAVEAT_IN_METRES = " The bound holds for flight between hover points only, so a route in metres may be below it."
# The parts, in the order in which their decisions are optimised.
PARTS = {
    "allocation_j": "What the best powers, frequencies and shares would save, with every task where it is.",
    "assignment_j": "What sending tasks elsewhere would then save, with the UAVs where they were.",
    "route_j": "What the flight of optimal would then save.",
    "assignment_and_route_j": "What the assignment and the flight of optimal would then save.",
    "twin_error_j": "What optimal would then save with a twin that is never wrong and costs nothing.",
    "unproven_j": "The distance from optimal to the lower bound.",
}
HINDSIGHT = "{} includes what only hindsight can gain: optimal sees all later tasks and positions."
_BUDGETS = "Budgets tie the slots together, so assignment_j and route_j cannot be told apart and are one part."
_TWIN_ERROR = (
    "The twin can be wrong, so twin_error_j is added, and the best allocation is robust. Choices are optimised on "
    "expected costs and scored on real ones, so luck can take a part below 0; average over episodes."
)
_IN_METRES = "The route is in metres. The bound and optimal keep to the hover points, so route_j can be below 0."
_BELOW_ZERO = "{} is below 0: there the plan does better than what it is compared with."
# Both are relative to the objective. A smaller saving is rounding, and a smaller loss is within solver tolerance.
_ROUNDING = 1e-9
_TOLERANCE = 1e-6


def solutions(cases: Sequence[Case], policy: Policy, allocation: str | None) -> Iterator[Solution]:
    """The policy's audited plans for instances of one scenario."""
    instance = cases[0].instance
    problem = offloading_problem(problem_of(instance))
    return cast(Iterator[Solution], outcomes(cases, policy, allocation or problem.default_allocation(instance)))


def caveat_for(solution: Solution) -> str:
    """What a scored plan's summary does not prove."""
    return CAVEAT + ("" if solution.plan.route_xy is None else _CAVEAT_IN_METRES)


def score_files(
    instance: Instance, plan: Path | None, route: Path | None, allocation: str | None, case: Case | None = None
) -> Solution:
    """Audit a plan file and a route file. Raises `InputError` with the line of the first broken constraint."""
    if plan is None and route is None:
        raise InputError("give a plan or, for a fleet, a route")
    problem = offloading_problem(problem_of(instance))
    # A plan from elsewhere was not played here, so under budgets its powers are set for the whole episode.
    how = problem.allocation(allocation or ("robust" if instance.twin_error else "joint"))
    given, task_lines = read_plan(plan, instance) if plan else (None, None)
    points, route_xy, move_lines = read_route(route, instance) if route else (None, None, None)
    if allocation and given and given.timed:
        raise InputError(
            f"allocation: has no effect, since {plan} has powers and frequencies; leave out one or the other"
        )
    try:
        if route_xy is None:
            whole, audit = problem.score(instance, given, points, how)
        else:
            whole, audit = problem.score_in_metres(instance, given, route_xy, how)
    except AuditError as error:
        if error.move is not None and move_lines is not None:
            raise InputError(f"{route}, line {move_lines[error.move]}: {error}") from None
        line = "" if error.task is None or task_lines is None else f", line {task_lines[error.task]}"
        raise InputError(f"{plan or route}{line}: {error}") from None
    left_out: dict[str, Any] = {name: audit.outcomes[name] for name in OUTCOMES if name not in whole.stated}
    whole = replace(whole, stated=OUTCOMES, **left_out)
    return Solution.of(instance, whole, audit, [audit.objective_j], (case or problem.case(instance)).bounds)


@dataclass(frozen=True, eq=False)
class Excess:
    """A plan's objective minus the lower bound, split into parts that add up to it."""

    solution: Solution
    optimal: Solution
    slot_j: dict[str, Floats]  # [N] for each part but the last, which belongs to no slot.
    unproven_j: float
    notes: list[str]

    @property
    def parts_j(self) -> dict[str, float]:
        return {part: float(slot_j.sum()) for part, slot_j in self.slot_j.items()} | {"unproven_j": self.unproven_j}

    @property
    def summary(self) -> dict[str, Any]:
        """The totals and the parts, as JSON data."""
        totals = {key: self.solution.summary[key] for key in ("objective_j", "misses", "lower_bound_j")}
        excess_j = totals["objective_j"] - totals["lower_bound_j"]
        return {**totals, "excess_j": excess_j, **self.parts_j, "notes": self.notes}


def split_excess(case: Case, solution: Solution) -> Excess:
    """Split the gap of `solution`, an audited plan for the case's instance."""
    instance = case.instance
    problem = offloading_problem(problem_of(case.instance))
    allocation = "robust" if instance.twin_error else "joint"
    optimal = next(solutions([case], BuiltInRule("optimal"), allocation))

    # Each slot's objective after each kind of decision is optimised.
    improved_j = {"allocation_j": problem.retimed_j(solution, allocation)}
    notes = []
    if (reassigned_j := problem.reassigned_j(case, solution.plan, allocation)) is None:
        improved_j["assignment_and_route_j"] = optimal.audit.slot_j
        notes += [_BUDGETS, HINDSIGHT.format("assignment_and_route_j")]
    else:
        improved_j |= {"assignment_j": reassigned_j, "route_j": optimal.audit.slot_j}
        notes.append(HINDSIGHT.format("route_j"))
    if instance.twin_error:
        perfect = problem.case(_with_perfect_twin(instance))
        improved_j["twin_error_j"] = next(solutions([perfect], BuiltInRule("optimal"), allocation)).audit.slot_j
        notes.append(_TWIN_ERROR)
    if solution.plan.route_xy is not None:
        notes.append(_IN_METRES)

    objective_j = solution.audit.objective_j
    before_j = solution.audit.slot_j
    slot_j = {}
    for part, after_j in improved_j.items():
        if _is_nothing(before_j.sum() - after_j.sum(), objective_j):
            after_j = before_j
        slot_j[part] = before_j - after_j
        before_j = after_j
        if slot_j[part].sum() < 0:
            notes.append(_BELOW_ZERO.format(part))
    unproven_j = float(before_j.sum()) - solution.lower_bound_j
    return Excess(solution, optimal, slot_j, 0.0 if abs(unproven_j) <= _ROUNDING * objective_j else unproven_j, notes)


def _with_perfect_twin(instance: Instance) -> Instance:
    assert instance.twin_error
    settings = instance.twin_error.settings.model_copy(update={"sync_slots": 1, "sync_j": 0.0})
    return replace(instance, twin_error=CpuErrors.of(settings, instance.twin_error.real))


def _is_nothing(saving_j: float, objective_j: float) -> bool:
    return -_TOLERANCE * objective_j <= saving_j <= _ROUNDING * objective_j
