"""The allocations that time each task on its own, and the costs at which a policy chooses under each."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dtmec_ray.problems.offloading.allocation.joint import joint_timing
from dtmec_ray.problems.offloading.allocation.robust import expected, robust_timing
from dtmec_ray.problems.offloading.allocation.stages import Expectation, Stages, Timing
from dtmec_ray.problems.offloading.instance import Mode

Rule = Callable[[Stages], Timing]
MARGIN = 1.2


def margin_timing(stages: Stages) -> Timing:
    """The cheapest timing that is on time even if computing takes 20% longer. If none is, it runs at the caps."""
    best = joint_timing(stages)
    if stages.mode == Mode.RELAY:
        return best
    fastest = Timing(stages.fastest.send_s, MARGIN * stages.fastest.work_s)
    window_s = np.maximum(stages.window_s, np.add(*fastest))
    # Padded cycles overstate the CPU's energy by the margin, so the radio's is weighted alike.
    send_s, work_s = joint_timing(
        replace(stages, cycles=MARGIN * stages.cycles, fastest=fastest, window_s=window_s), MARGIN
    )
    return stages.fit(np.minimum(send_s, best.send_s), work_s / MARGIN)


RULES: dict[str, Rule] = {"joint": joint_timing, "robust": robust_timing, "margin": margin_timing}


def expectation(stages: Stages, allocation: str) -> Expectation:
    """A policy's expected costs. `robust` averages over the belief; `margin` counts too small a margin as late."""
    timing = RULES[allocation](stages)
    if allocation == "robust":
        return expected(stages, timing)
    trusted = stages.expectation(timing)
    if allocation == "margin" and stages.mode != Mode.RELAY:
        return trusted._replace(risk=stages.fastest.send_s + MARGIN * stages.fastest.work_s > stages.deadline_s)
    return trusted
