"""Policy, allocation, audit and bound together: the path that every reported plan takes."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Literal

from dtmec_ray.arrays import Ints
from dtmec_ray.problems.diten.allocation.pricing import OptionCosts, Pricing, price_options
from dtmec_ray.problems.diten.allocation.refine import Allocation, pricing_for, refine
from dtmec_ray.problems.diten.audit import audit
from dtmec_ray.problems.diten.baselines import BASELINES
from dtmec_ray.problems.diten.episodes import Controller, roll_out
from dtmec_ray.problems.diten.instance import DitenInstance
from dtmec_ray.problems.diten.optimum import Relaxed, optimal_options, relax
from dtmec_ray.problems.interface import DEFAULT_TOLERANCE, Case, Solution

Decider = Controller | Literal["optimal"]
POLICIES: dict[str, Decider] = {**BASELINES, "optimal": "optimal"}
# Episodes are played in lockstep up to this many options in all, to bound memory.
_BATCH_OPTIONS = 1_500_000


class DitenCase(Case):
    """Prices each option once, under each pricing."""

    instance: DitenInstance

    def __init__(self, instance: DitenInstance, seed: int = 0, known: dict[str, Any] | None = None) -> None:
        super().__init__(instance, seed, known)
        self._costs: dict[Pricing, OptionCosts] = {}

    def costs(self, pricing: Pricing) -> OptionCosts:
        if pricing not in self._costs:
            self._costs[pricing] = price_options(self.instance, pricing)
        return self._costs[pricing]

    def forget_costs(self) -> None:
        """Free the large arrays; the bound stays."""
        self._costs.clear()

    @cached_property
    def _relaxed(self) -> list[Relaxed]:
        return relax(self.costs("joint"), "joint")

    def _find_reference(self) -> dict[str, Any]:
        return {"lower_bound_j": self._relaxed[0].bound_j}

    def optimal_options(self, pricing: Pricing) -> Ints:
        costs = self.costs(pricing)
        return optimal_options(costs, pricing, self._relaxed if pricing == "joint" else relax(costs, pricing))


def solve_cases(
    cases: Sequence[DitenCase], decider: Decider, allocation: Allocation, tolerance: float = DEFAULT_TOLERANCE
) -> Iterator[Solution]:
    """Solve cases of one scenario, in order."""
    pricing = pricing_for(allocation)
    size = cases[0].instance.tasks * cases[0].instance.options
    batch = max(1, _BATCH_OPTIONS // size)
    for first in range(0, len(cases), batch):
        some = cases[first : first + batch]
        if decider == "optimal":
            chosen = [case.optimal_options(pricing) for case in some]
        else:
            chosen = list(roll_out(decider, [case.costs(pricing) for case in some], [case.seed for case in some]))
        for case, options in zip(some, chosen, strict=True):
            schedule, rounds_j = refine(case.instance, options, allocation, tolerance)
            plan = schedule.plan()
            yield Solution(case.instance, plan, audit(case.instance, plan), rounds_j, case.bounds)
            if len(cases) * size > 2 * _BATCH_OPTIONS:
                case.forget_costs()
