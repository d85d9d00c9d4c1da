"""The `joint` allocation of single tasks: the true minimum over power and frequency together."""

import numpy as np

from dtmec_ray.arrays import Bools, Floats
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.allocation.stages import Stages, Timing
from dtmec_ray.problems.offloading.instance import Mode

# After this many steps, the split between the stages is exact to 1e-9 of the deadline.
BISECTIONS = 30


def joint_timing(stages: Stages, user_weight: Floats | float = 1.0) -> Timing:
    """Minimise `user_weight` x the user's energy + the helper's, for each task on its own.

    Another second of sending saves radio energy. It costs hover energy and latency or, once the deadline
    binds, what the second stage loses by hurrying. The two slopes meet at the minimum.
    """
    if stages.mode == Mode.LOCAL:
        return full_power_timing(stages)
    send_s = stages.fastest.send_s
    step_s = stages.window_s - stages.fastest.work_s - send_s
    for _ in range(BISECTIONS):
        step_s = step_s / 2
        send_s = send_s + step_s * slower_pays(stages, send_s + step_s, user_weight)
    return stages.fit(send_s, unhurried_work_s(stages))


def full_power_timing(stages: Stages) -> Timing:
    """The best timing that sends at full power. Where `slower_pays` is false there, it is the best of all."""
    return stages.fit(stages.fastest.send_s, unhurried_work_s(stages))


def slower_pays(stages: Stages, send_s: Floats, user_weight: Floats | float = 1.0) -> Bools:
    """Whether sending for longer than `send_s` would lower the cost."""
    bandwidth_hz = stages.constants.bandwidth_hz
    saved_w = user_weight * physics.send_saving_w(stages.bits, send_s, stages.uplink_snr_per_w, bandwidth_hz)
    return saved_w > np.maximum(_work_saving_w(stages, stages.window_s - send_s), stages.time_w)


def _work_saving_w(stages: Stages, work_s: Floats) -> Floats:
    if stages.mode == Mode.RELAY:
        return physics.send_saving_w(stages.bits, work_s, stages.relay_snr_per_w, stages.constants.bandwidth_hz)
    return physics.compute_saving_w(stages.cycles, work_s, stages.kappa)


def unhurried_work_s(stages: Stages) -> Floats:
    """The second stage's best duration without a deadline. There its marginal saving equals the cost of time."""
    if stages.time_w == 0:
        return stages.window_s
    if stages.mode != Mode.RELAY:
        return stages.cycles * float(np.cbrt(2 * stages.kappa / stages.time_w))
    from scipy.special import lambertw

    # e^x (x - 1) + 1 = time_w snr, with x = D ln2 / Bs. The floor keeps W off its branch point.
    level = np.maximum(stages.time_w * stages.relay_snr_per_w, 1e-12)
    x: Floats = 1 + lambertw((level - 1) / np.e).real
    return stages.bits * float(np.log(2)) / stages.constants.bandwidth_hz / x
