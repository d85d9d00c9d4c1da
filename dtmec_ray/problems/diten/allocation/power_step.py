"""The paper's Theorems 1 to 3: the least power that meets each deadline."""

import numpy as np

from dtmec_ray.allocation.stages import Stages, Timing
from dtmec_ray.model.instance import Mode
from dtmec_ray.problems.diten.allocation.schedule import Schedule


def power_step(schedule: Schedule) -> Schedule:
    """Stretch one radio hop to the deadline, except where that costs energy or breaks a budget."""
    proposal = schedule.retimed([_stretched(group.stages, group.timing) for group in schedule.groups])
    extra_user_j, extra_helper_j = np.subtract(proposal.energy_j(), schedule.energy_j())
    accepted = extra_user_j + extra_helper_j < 0
    # Users only save here. The UAV alone can pay more, by hovering longer.
    dearer = accepted & (extra_helper_j > 0)
    slack_j = schedule.slack_j()[-1] - extra_helper_j[accepted & ~dearer].sum()
    for task in np.flatnonzero(dearer):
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
