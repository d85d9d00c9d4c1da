"""What each option of a task costs, and what the budgets allow.

Budgets form one vector: the M users, then the K devices, then the UAV.
"""

from dataclasses import dataclass
from typing import Literal, cast

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.problems.diten.instance import DitenConstants, DitenInstance
from dtmec_ray.problems.offloading.allocation.stages import SERVED_MODES, Stages, Timing
from dtmec_ray.problems.offloading.allocation.timing import expectation, joint_timing
from dtmec_ray.problems.offloading.instance import Mode

CostModel = Literal["fixed", "joint", "robust", "margin"]
LIKELY_LATE = 0.5  # An option counts as late above this probability of a miss.
# Blocks of this many options stay in the CPU's cache, which keeps time linear in the instance.
_BLOCK_OPTIONS = 10_000


def budgets_j(instance: DitenInstance) -> Floats:
    """[M + K + 1] Each budget, or infinity. The idle hover of all tasks is already subtracted from the UAV's.

    So a task that the UAV serves is credited its idle hover again.
    """
    c = instance.constants
    each_j = [np.inf if j is None else j for j in (c.user_budget_j, c.device_budget_j, c.uav_budget_j)]
    each_j[2] = max(0.0, each_j[2] - instance.idle_j * instance.tasks)
    return np.repeat(each_j, [instance.users, instance.devices, 1])


def option_payer(instance: DitenInstance) -> Ints:
    """[A + 1] The index of the budget that pays each option's helper energy; the UAV's if there is no helper."""
    return instance.users + np.where(instance.option_device >= 0, instance.option_device, instance.devices)


def route_flight_j(instance: DitenInstance, options: Ints) -> Floats:
    """[tasks] The flight that each task pays."""
    point = instance.option_point[options]
    served = point >= 0
    flight_j = np.zeros(instance.tasks)
    route = np.concatenate([[instance.uav_start], point[served]])
    flight_j[served] = instance.flight_j[route[:-1], route[1:]]
    return flight_j


def spending_j(instance: DitenInstance, options: Ints, user_j: Floats, helper_j: Floats) -> Floats:
    """[M + K + 1] What tasks with these energies take from `budgets_j`, flight included."""
    net_j = helper_j + route_flight_j(instance, options) - instance.idle_j * (instance.option_point[options] >= 0)
    spent_j = np.bincount(option_payer(instance)[options], net_j, instance.users + instance.devices + 1)
    spent_j[: instance.users] = user_j.reshape(-1, instance.users).sum(axis=0)
    return spent_j.astype(np.float64)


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
