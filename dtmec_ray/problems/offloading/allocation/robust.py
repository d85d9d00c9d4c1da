"""The `robust` allocation: each task's least expected cost, when the CPU's error is e ~ N(mu, s^2).

With the sending time t, and the computing time c if e = mu, that cost is

    send(t) + kappa W^3 / c^2 exp(2 s^2) + w (t + c exp(s^2 / 2)) + penalty Phi(-z),  z = ln((T - t) / c) / s.

For z >= 0 it is convex in t and ln c together.
"""

import numpy as np
from scipy.special import ndtr

from dtmec_ray.arrays import Floats
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.allocation.joint import BISECTIONS, joint_timing, unhurried_work_s
from dtmec_ray.problems.offloading.allocation.stages import Expectation, Stages, Timing
from dtmec_ray.problems.offloading.instance import Mode

_TINY = 1e-100


def robust_timing(stages: Stages) -> Timing:
    """Find t by one bisection, and then c by another. Both converge from the side with the lower risk."""
    if not np.any(stages.std):
        return joint_timing(stages)
    std = np.maximum(stages.std, _TINY)
    # The penalty's slope along ln c is `peak_j` exp(-z^2 / 2).
    peak_j = stages.constants.miss_penalty_j / (std * np.sqrt(2 * np.pi))
    twice_cpu_js2 = 2 * stages.kappa * stages.cycles**3 * np.exp(2 * std**2)
    time_w = stages.time_w * np.exp(std**2 / 2)

    def saved_j(work_s: Floats) -> Floats:
        """The energy that the computing stage saves per unit of ln c, without the penalty."""
        slope_j: Floats = twice_cpu_js2 / (work_s * work_s) - time_w * work_s
        return slope_j

    send_s, least_s = stages.fastest
    step_s = stages.window_s - least_s - send_s
    for _ in range(BISECTIONS if stages.mode != Mode.LOCAL else 0):
        step_s = step_s / 2
        tried_s = send_s + step_s
        left_s = stages.window_s - tried_s
        radio_w = physics.send_saving_w(stages.bits, tried_s, stages.uplink_snr_per_w, stages.constants.bandwidth_hz)
        # The margin whose risk would just cancel the radio's saving. Sending more slowly pays if the CPU prefers a
        # wider one.
        radio_j = (radio_w - stages.time_w) * left_s
        margin = np.sqrt(2 * np.log(np.maximum(peak_j / np.maximum(radio_j, _TINY), 1.0)))
        work_s = left_s * np.exp(-std * margin)
        send_s = send_s + step_s * ((work_s >= least_s) & (radio_j > np.maximum(saved_j(work_s), 0.0)))

    left_s = np.maximum(stages.window_s - send_s, least_s)
    spare = np.log(left_s / least_s)  # s z
    step = spare
    for _ in range(BISECTIONS):
        step = step / 2
        tried = spare - step
        risk_j = peak_j * np.exp(-0.5 * np.minimum(tried / std, 30.0) ** 2) * (tried < 30.0 * std)
        spare = spare - step * (saved_j(left_s * np.exp(-tried)) > risk_j)
    return stages.fit(send_s, np.where(stages.std > 0, left_s * np.exp(-spare), unhurried_work_s(stages)))


def expected(stages: Stages, timing: Timing) -> Expectation:
    """The expected costs under the twin's belief."""
    if not np.any(stages.std):
        return stages.expectation(timing)
    user_j, helper_j, latency_s, late = stages.expectation(timing)
    cpu_j = physics.compute_energy_j(stages.cycles, timing.work_s, stages.kappa) * np.expm1(2 * stages.std**2)
    longer_s = timing.work_s * np.expm1(stages.std**2 / 2)
    spare = np.log(np.maximum(stages.deadline_s - timing.send_s, _TINY) / timing.work_s)
    risk = np.where(stages.std > 0, ndtr(-spare / np.maximum(stages.std, _TINY)), late)
    if stages.mode == Mode.LOCAL:
        return Expectation(user_j + cpu_j, helper_j, latency_s + longer_s, risk)
    return Expectation(user_j, helper_j + cpu_j + stages.hover_w * longer_s, latency_s + longer_s, risk)
