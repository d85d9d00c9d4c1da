"""The cost of every option of every task, as arrays."""

from dataclasses import dataclass
from typing import Literal, cast

import numpy as np

from dtmec_ray.arrays import Bools, Floats
from dtmec_ray.problems.diten.constants import DitenConstants
from dtmec_ray.problems.diten.costs.budgets import option_payer
from dtmec_ray.problems.diten.instance import DitenInstance
from dtmec_ray.problems.offloading.allocation.joint import joint_timing
from dtmec_ray.problems.offloading.allocation.rules import expectation
from dtmec_ray.problems.offloading.allocation.stages import SERVED_MODES, Stages, Timing
from dtmec_ray.problems.offloading.instance import Mode

CostModel = Literal["fixed", "joint", "robust", "margin"]
LIKELY_LATE = 0.5  # An option counts as late above this probability of a miss.
# Blocks of this many options stay in the CPU's cache, which keeps time linear in the instance.
_BLOCK_OPTIONS = 10_000


def fixed_timing(stages: Stages) -> Timing:
    """Full power, and the CPU at `start_cpu_share` of its cap or as much faster as the deadline needs."""
    if stages.mode == Mode.RELAY:
        return stages.fastest
    start_hz = cast(DitenConstants, stages.constants).start_cpu_share * stages.max_cpu_hz - stages.deviation_hz
    with np.errstate(divide="ignore"):
        return stages.fit(stages.fastest.send_s, stages.cycles / np.maximum(start_hz * stages.speedup, 0.0))


@dataclass(frozen=True, eq=False)
class OptionCosts:
    """[tasks, options] The user's and the helper's energy without the flight, and the probability of a miss."""

    instance: DitenInstance
    cost_model: CostModel
    user_j: Floats
    helper_j: Floats
    risk: Floats

    @property
    def cost_j(self) -> Floats:
        """Each option's share of the objective, without the flight."""
        return self.user_j + self.helper_j + self.instance.constants.miss_penalty_j * self.risk

    @property
    def late(self) -> Bools:
        return self.risk > LIKELY_LATE


def option_costs(instance: DitenInstance, cost_model: CostModel, weights: Floats | None = None) -> OptionCosts:
    """The cost of all options. With `weights`, one per budget, `joint` minimises the weighted energy."""
    shape = (instance.tasks, instance.options)
    costs = OptionCosts(instance, cost_model, np.empty(shape), np.empty(shape), np.empty(shape))
    for mode in SERVED_MODES:
        columns = instance.columns(mode)
        targets = np.arange(columns.stop - columns.start)
        rows = max(1, _BLOCK_OPTIONS // max(1, len(targets)))
        for first in range(0, instance.tasks, rows):
            task = np.arange(first, min(first + rows, instance.tasks))[:, None]
            stages = Stages.of(instance, mode, task, targets)
            if cost_model == "fixed":
                expected = stages.expectation(fixed_timing(stages))
            elif weights is None or cost_model == "margin":
                expected = expectation(stages, cost_model)
            else:
                ratio = weights[task % instance.users] / weights[option_payer(instance)[columns]]
                expected = stages.expectation(joint_timing(stages, ratio))
            block = np.s_[first : first + rows, columns]
            costs.user_j[block], costs.helper_j[block], _, costs.risk[block] = expected
    return costs
