"""Chosen options with a timing for each task: what the allocations work on."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.problems.diten.costs import budgets_j, route_flight_j, spending_j
from dtmec_ray.problems.diten.instance import DROP, DitenInstance
from dtmec_ray.problems.offloading.allocation.stages import Timing
from dtmec_ray.problems.offloading.allocation.timing import Group, Rule, make_plan, time_groups
from dtmec_ray.problems.offloading.audit import TOLERANCE
from dtmec_ray.problems.offloading.plan import Plan

Allocation = Literal["fixed", "power", "alternating", "joint", "played", "robust", "margin"]


@dataclass(frozen=True, eq=False)
class Schedule:
    """An option for every task, and the served tasks' timings by mode."""

    instance: DitenInstance
    options: Ints
    groups: tuple[Group, ...]

    @classmethod
    def start(cls, instance: DitenInstance, options: Ints, rule: Rule) -> "Schedule":
        """Time each task on its own, by `rule`."""
        mode = instance.option_mode[options]
        target = instance.option_target[options]
        return cls(instance, options, time_groups(instance, mode, target, rule))

    def retimed(self, timings: list[Timing]) -> "Schedule":
        """The same options with a new timing for each group."""
        groups = tuple(replace(group, timing=timing) for group, timing in zip(self.groups, timings, strict=True))
        return replace(self, groups=groups)

    def energy_j(self) -> tuple[Floats, Floats]:
        """[tasks] The user's and the helper's energy, without the flight."""
        user_j, helper_j = np.zeros((2, self.instance.tasks))
        for group in self.groups:
            user_j[group.task], helper_j[group.task] = group.stages.energy_j(group.timing)
        return user_j, helper_j

    def missed(self) -> Bools:
        missed: Bools = self.options == DROP
        for group in self.groups:
            missed[group.task] = group.stages.late
        return missed

    def objective_j(self) -> float:
        energy_j = np.sum(self.energy_j()) + route_flight_j(self.instance, self.options).sum()
        return float(energy_j + self.instance.constants.miss_penalty_j * self.missed().sum())

    def slack_j(self) -> Floats:
        """[M + K + 1] What is left of each budget."""
        return budgets_j(self.instance) - spending_j(self.instance, self.options, *self.energy_j())

    def within_budgets(self) -> bool:
        if not self.instance.constants.has_budgets:
            return True
        return bool((self.slack_j() >= -0.5 * TOLERANCE * budgets_j(self.instance) - 1e-12).all())

    def plan(self) -> Plan:
        """The powers and frequencies that give these timings."""
        instance = self.instance
        plan = make_plan(instance, self.groups, instance.option_target[self.options], route_of(instance, self.options))
        return replace(plan, energy_j=plan.energy_j + route_flight_j(instance, self.options))


def route_of(instance: DitenInstance, options: Ints) -> Ints:
    """[N, 1] Where the UAV is at the end of each slot."""
    points = np.append(instance.uav_start, instance.option_point[options])
    latest = np.maximum.accumulate(np.where(points >= 0, np.arange(len(points)), 0))
    route: Ints = points[latest[instance.users :: instance.users], None]
    return route
