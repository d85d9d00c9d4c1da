"""Policy, assignment, allocation, audit and bound together: the path that every reported plan takes."""

from collections.abc import Iterator, Sequence
from typing import Any, Final, Literal

import numpy as np

from dtmec_ray.core.problem import DEFAULT_TOLERANCE, Case
from dtmec_ray.problems.fleet.audit import audit
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.own_rules import Choices, roll_out
from dtmec_ray.problems.fleet.plans import plan_for
from dtmec_ray.problems.fleet.view import FleetPolicy
from dtmec_ray.problems.offloading.base import Solution

OPTIMAL: Final = "optimal"
FleetController = FleetPolicy | type[FleetPolicy] | Literal["optimal"]


class FleetCase(Case):
    """The search for the bound finds the optimal route too, so the reference keeps it. No table is kept."""

    instance: FleetInstance

    def _find_reference(self) -> dict[str, Any]:
        from dtmec_ray.problems.fleet.planning.optimum import (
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
    cases: Sequence[FleetCase], policy: FleetController, allocation: str = "joint", tolerance: float = DEFAULT_TOLERANCE
) -> Iterator[Solution]:
    """Solve cases in order."""
    for case in cases:
        instance = case.instance
        if policy == OPTIMAL:
            choices = Choices(np.array(case.reference["route"]))
        else:
            choices = roll_out(policy, instance, case.seed, allocation)
        plan = plan_for(instance, choices.route, choices.options, allocation, choices.shares)
        checked = audit(instance, plan)
        yield Solution.of(instance, plan, checked, [checked.objective_j], case.bounds)
