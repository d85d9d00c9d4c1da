"""The allocations by name. `alternating` is the paper's Algorithm 2: its power step in turn with its CPU step."""

from typing import Literal, NamedTuple, get_args

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.core.problem import DEFAULT_TOLERANCE
from dtmec_ray.errors import RunError
from dtmec_ray.problems.diten.costs import CostModel, fixed_timing, option_payer
from dtmec_ray.problems.diten.instance import DitenInstance
from dtmec_ray.problems.diten.refinement.schedule import Schedule
from dtmec_ray.problems.offloading.allocation.stages import Stages, Timing
from dtmec_ray.problems.offloading.allocation.timing import RULES, Rule, joint_timing
from dtmec_ray.problems.offloading.instance import Mode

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
    """Set the powers and frequencies. `weights` [N, budgets] are those at which the options were chosen, if any."""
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
        from dtmec_ray.problems.diten.refinement.convex import cpu_step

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
    from dtmec_ray.problems.diten.refinement.convex import joint_within_budgets

    return joint_within_budgets(schedule)


def power_step(schedule: Schedule) -> Schedule:
    """Theorems 1 to 3: stretch one radio hop to the deadline, except where that costs energy or breaks a budget."""
    proposal = schedule.retimed([_stretched(group.stages, group.timing) for group in schedule.groups])
    extra_user_j, extra_helper_j = np.subtract(proposal.energy_j(), schedule.energy_j())
    accepted = extra_user_j + extra_helper_j < 0
    # Users only save here. The UAV alone can pay more, by hovering longer.
    costs_uav_more = accepted & (extra_helper_j > 0)
    slack_j = schedule.slack_j()[-1] - extra_helper_j[accepted & ~costs_uav_more].sum()
    for task in np.flatnonzero(costs_uav_more):
        accepted[task] = extra_helper_j[task] <= slack_j
        slack_j -= extra_helper_j[task] * accepted[task]
    return schedule.retimed(
        [
            Timing(*np.where(accepted[old.task], new.timing, old.timing))
            for old, new in zip(schedule.groups, proposal.groups, strict=True)
        ]
    )


def _stretched(stages: Stages, timing: Timing) -> Timing:
    if stages.mode == Mode.LOCAL:
        return timing
    if stages.mode == Mode.RELAY:
        return stages.fit(timing.send_s, stages.window_s)
    return Timing(np.maximum(stages.window_s - timing.work_s, timing.send_s), timing.work_s)
