"""Policy, allocation, audit and bound together: the path that every reported plan takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from dtmec_ray.allocation.pricing import OptionCosts, Pricing, price_options
from dtmec_ray.allocation.refine import DEFAULT_TOLERANCE, Allocation, pricing_for, refine
from dtmec_ray.arrays import Ints
from dtmec_ray.model.audit import Audit, audit
from dtmec_ray.model.instance import Instance
from dtmec_ray.model.plan import Plan
from dtmec_ray.planning.baselines import BASELINES
from dtmec_ray.planning.episodes import Controller, roll_out
from dtmec_ray.planning.optimum import Relaxed, optimal_options, relax

Decider = Controller | Literal["optimal"]
POLICIES: dict[str, Decider] = {**BASELINES, "optimal": "optimal"}
# Episodes are played in lockstep up to this many options in all, to bound memory.
_BATCH_OPTIONS = 1_500_000


class Case:
    """An instance with its prices and bound, each worked out once and shared by all schemes."""

    def __init__(self, instance: Instance, seed: int = 0) -> None:
        self.instance, self.seed = instance, seed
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

    @property
    def lower_bound_j(self) -> float:
        return self._relaxed[0].bound_j

    def optimal_options(self, pricing: Pricing) -> Ints:
        costs = self.costs(pricing)
        return optimal_options(costs, pricing, self._relaxed if pricing == "joint" else relax(costs, pricing))


@dataclass(frozen=True, eq=False)
class Solution:
    """An audited plan, the objective after each round of its refinement, and the instance's bound."""

    instance: Instance
    plan: Plan
    audit: Audit
    rounds_j: list[float]
    lower_bound_j: float

    @property
    def summary(self) -> dict[str, float]:
        """The figures that `dtmec solve` prints."""
        fields = ("objective_j", "energy_j", "user_energy_j", "misses")
        return {name: getattr(self.audit, name) for name in fields} | {"lower_bound_j": self.lower_bound_j}

    @property
    def row(self) -> dict[str, float]:
        """The summary, with each mode's share and the energy by part and by mode."""
        return (
            self.summary
            | {f"{mode}_share": share for mode, share in self.audit.mode_share.items()}
            | {f"{part}_j": energy_j for part, energy_j in self.audit.part_j.items()}
            | {f"{mode}_mode_j": energy_j for mode, energy_j in self.audit.mode_j.items()}
        )


def solve_cases(
    cases: Sequence[Case], decider: Decider, allocation: Allocation, tolerance: float = DEFAULT_TOLERANCE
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
            yield Solution(case.instance, plan, audit(case.instance, plan), rounds_j, case.lower_bound_j)
            if len(cases) * size > 2 * _BATCH_OPTIONS:
                case.forget_costs()
