"""The allocations by name."""

from typing import Literal, NamedTuple, get_args

import numpy as np

from dtmec_ray.allocation.joint import joint_timing
from dtmec_ray.allocation.rules import RULES, Rule
from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import RunError
from dtmec_ray.problems.diten.allocation.budgets import option_payer
from dtmec_ray.problems.diten.allocation.costs import CostModel
from dtmec_ray.problems.diten.allocation.fixed import fixed_timing
from dtmec_ray.problems.diten.allocation.power_step import power_step
from dtmec_ray.problems.diten.allocation.schedule import Schedule
from dtmec_ray.problems.diten.instance import DitenInstance
from dtmec_ray.problems.interface import DEFAULT_TOLERANCE

Allocation = Literal["fixed", "power", "alternating", "joint", "played", "robust", "margin"]
ALLOCATIONS: tuple[Allocation, ...] = get_args(Allocation)
_MAX_ROUNDS = 50


class Refinement(NamedTuple):
    """A schedule, and the objective at the start and after each round."""

    schedule: Schedule
    rounds_j: list[float]


def cost_model_for(allocation: Allocation, instance: DitenInstance) -> CostModel:
    """The costs at which a policy chooses."""
    if allocation == "margin" or (allocation == "robust" and instance.twin_error):
        return allocation
    return "fixed" if allocation in ("fixed", "power", "alternating") else "joint"


def rule_for(cost_model: CostModel) -> Rule:
    """The timing behind those costs."""
    return fixed_timing if cost_model == "fixed" else RULES[cost_model]


def refine(
    instance: DitenInstance,
    options: Ints,
    allocation: Allocation,
    tolerance: float = DEFAULT_TOLERANCE,
    weights: Floats | None = None,
) -> Refinement:
    """Set the powers and frequencies of tasks whose options were chosen at `weights` [N, budgets], if at any."""
    cost_model = cost_model_for(allocation, instance)
    if cost_model != "fixed":
        best = joint_schedule(instance, options) if cost_model == "joint" and allocation != "played" else None
        # A budget spent to the last joule can leave the solver no interior; the timing as played is then the best.
        best = best or _as_played(instance, options, cost_model, weights)
        if not best.within_budgets():
            raise RunError("no powers and frequencies keep these choices within the budgets")
        return Refinement(best, [best.objective_j()])
    schedule = Schedule.start(instance, options, fixed_timing)
    rounds_j = [schedule.objective_j()]
    if allocation == "power":
        schedule = power_step(schedule)
        rounds_j.append(schedule.objective_j())
    elif allocation == "alternating":
        from dtmec_ray.problems.diten.allocation.convex import cpu_step

        for _ in range(_MAX_ROUNDS):
            schedule = cpu_step(power_step(schedule))
            rounds_j.append(schedule.objective_j())
            if rounds_j[-2] - rounds_j[-1] <= tolerance * rounds_j[-2]:
                break
    return Refinement(schedule, rounds_j)


def _as_played(instance: DitenInstance, options: Ints, cost_model: CostModel, weights: Floats | None) -> Schedule:
    schedule = Schedule.start(instance, options, rule_for(cost_model))
    if weights is None or cost_model != "joint":
        return schedule
    slot, user = np.divmod(np.arange(instance.tasks), instance.users)
    ratio = weights[slot, user] / weights[slot, option_payer(instance)[options]]
    return schedule.retimed([joint_timing(group.stages, ratio[group.task]) for group in schedule.groups])


def joint_schedule(instance: DitenInstance, options: Ints) -> Schedule | None:
    """The `joint` allocation, or None if these options cannot keep the budgets."""
    schedule = Schedule.start(instance, options, joint_timing)
    if schedule.within_budgets():
        return schedule  # The minimum without budgets is then the minimum with them.
    from dtmec_ray.problems.diten.allocation.convex import joint_within_budgets

    return joint_within_budgets(schedule)
