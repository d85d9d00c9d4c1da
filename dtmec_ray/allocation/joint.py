"""The `joint` allocation of single tasks: the true minimum over power and frequency together."""

import numpy as np

from dtmec_ray.allocation.stages import Stages, Timing
from dtmec_ray.arrays import Floats
from dtmec_ray.model import physics
from dtmec_ray.model.instance import Mode

# The split is then within 1e-9 of the deadline's length.
_BISECTIONS = 30


def joint_timing(stages: Stages, user_weight: Floats | float = 1.0) -> Timing:
    """Minimise `user_weight` x the user's energy + the helper's, for each task on its own.

    Another second of sending saves radio energy. It costs hover energy or, once the deadline
    binds, what the second stage loses by hurrying. The two slopes meet at the minimum.
    """
    if stages.mode == Mode.LOCAL:
        return Timing(stages.fastest.send_s, stages.window_s)
    bandwidth_hz = stages.constants.bandwidth_hz
    send_s = stages.fastest.send_s
    step_s = stages.window_s - stages.fastest.work_s - send_s
    for _ in range(_BISECTIONS):
        step_s = step_s / 2
        trial_s = send_s + step_s
        saved_w = user_weight * physics.send_saving_w(stages.bits, trial_s, stages.uplink_snr_per_w, bandwidth_hz)
        lost_w = np.maximum(_work_saving_w(stages, stages.window_s - trial_s), stages.hover_w)
        send_s = send_s + step_s * (saved_w > lost_w)
    return stages.fit(send_s, _unhurried_work_s(stages))


def _work_saving_w(stages: Stages, work_s: Floats) -> Floats:
    if stages.mode == Mode.RELAY:
        return physics.send_saving_w(stages.bits, work_s, stages.relay_snr_per_w, stages.constants.bandwidth_hz)
    return physics.compute_saving_w(stages.cycles, work_s, stages.kappa)


def _unhurried_work_s(stages: Stages) -> Floats:
    """The second stage's best duration without a deadline: where its saving equals the hover power."""
    if stages.hover_w == 0:
        return stages.window_s
    if stages.mode == Mode.UAV:
        return stages.cycles * float(np.cbrt(2 * stages.kappa / stages.hover_w))
    from scipy.special import lambertw

    # e^x (x - 1) + 1 = P_h snr, with x = D ln2 / Bs. The floor keeps W off its branch point.
    level = np.maximum(stages.hover_w * stages.relay_snr_per_w, 1e-12)
    x: Floats = 1 + lambertw((level - 1) / np.e).real
    return stages.bits * float(np.log(2)) / stages.constants.bandwidth_hz / x
