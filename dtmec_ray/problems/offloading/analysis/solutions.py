"""Audited plans: those of a policy, and those that were made elsewhere."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from dtmec_ray.core.policy import Policy
from dtmec_ray.core.problem import Case
from dtmec_ray.core.registry import problem_of
from dtmec_ray.errors import AuditError, InputError
from dtmec_ray.problems.offloading.base import Solution, offloading_problem
from dtmec_ray.problems.offloading.instance import Instance
from dtmec_ray.problems.offloading.plan import OUTCOMES
from dtmec_ray.problems.offloading.plan_file import read_plan, read_route
from dtmec_ray.studies.scoring import outcomes

CAVEAT = (
    "The audit cannot tell whether a plan looked ahead. If yours used later slots or hidden errors, "
    "compare it with `optimal` and the bound, and not with a causal policy."
)
_IN_METRES = " The bound holds for flight between hover points only, so a route in metres may be below it."


def solutions(cases: Sequence[Case], policy: Policy, allocation: str | None) -> Iterator[Solution]:
    """The policy's audited plans for instances of one scenario."""
    instance = cases[0].instance
    problem = offloading_problem(problem_of(instance))
    return cast(Iterator[Solution], outcomes(cases, policy, allocation or problem.default_allocation(instance)))


def caveat_for(solution: Solution) -> str:
    """What a scored plan's summary does not prove."""
    return CAVEAT + ("" if solution.plan.route_xy is None else _IN_METRES)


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
