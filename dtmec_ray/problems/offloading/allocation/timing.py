"""The allocations that time each task on its own, and the plan that follows from those timings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.allocation.stages import SERVED_MODES, Expectation, Stages, Timing, cpu_error
from dtmec_ray.problems.offloading.audit import TOLERANCE
from dtmec_ray.problems.offloading.instance import Instance, Mode
from dtmec_ray.problems.offloading.plan import Plan

# After this many steps, the split between the stages is exact to 1e-9 of the deadline.
BISECTIONS = 30
_TINY = 1e-100
Rule = Callable[[Stages], Timing]
MARGIN = 1.2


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


def robust_timing(stages: Stages) -> Timing:
    """Each task's least expected cost, when the CPU's error is e ~ N(mu, s^2).

    With the sending time t, and the computing time c if e = mu, that cost is

        send(t) + kappa W^3 / c^2 exp(2 s^2) + w (t + c exp(s^2 / 2)) + penalty Phi(-z),  z = ln((T - t) / c) / s.

    For z >= 0 it is convex in t and ln c together. One bisection finds t, and then another finds c. Both converge from
    the side with the lower risk.
    """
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


@dataclass(frozen=True, eq=False)
class Group:
    """The tasks of one mode."""

    task: Ints
    stages: Stages
    timing: Timing


def time_groups(instance: Instance, mode: Ints, target: Ints, rule: Rule, uav: Ints | None = None) -> tuple[Group, ...]:
    """Time each task on its own, by `rule`. `target` [tasks] is its device or its hover point."""
    groups = []
    for served in SERVED_MODES:
        task = np.flatnonzero(mode == served)
        if len(task):
            stages = Stages.of(instance, served, task, target[task], uav=None if uav is None else uav[task])
            groups.append(Group(task, stages, rule(stages)))
    return tuple(groups)


def make_plan(instance: Instance, groups: Sequence[Group], target: Ints, route: Ints, uav: Ints | None = None) -> Plan:
    """The powers and frequencies that give these timings, and what they really cost. A task in no group is dropped."""
    tx_power_w, relay_power_w, cpu_hz, latency_s = np.full((4, instance.tasks), np.nan)
    mode = np.full(instance.tasks, int(Mode.DROPPED))
    energy_j = np.zeros(instance.tasks)
    missed = np.ones(instance.tasks, dtype=bool)
    for group in groups:
        stages = group.stages
        send_s, work_s = group.timing
        task = group.task
        c = stages.constants
        mode[task] = stages.mode
        latency_s[task] = send_s + work_s
        missed[task] = stages.late
        real = group.timing
        if (errors := instance.twin_error) and stages.mode != Mode.RELAY:
            error = cpu_error(
                errors.real, instance, stages.mode, task, target[task], None if uav is None else uav[task]
            )
            real = Timing(send_s, work_s * stages.speedup / np.exp(error))
            latency_s[task] = np.add(*real)
            missed[task] = latency_s[task] > stages.deadline_s * (1 + TOLERANCE / 1000)
        energy_j[task] = np.add(*stages.energy_j(real))
        if stages.mode != Mode.LOCAL:
            power_w = physics.send_power_w(stages.bits, send_s, stages.uplink_snr_per_w, c.bandwidth_hz)
            tx_power_w[task] = snap(power_w, c.user_max_power_w)
        if stages.mode == Mode.RELAY:
            power_w = physics.send_power_w(stages.bits, work_s, stages.relay_snr_per_w, c.bandwidth_hz)
            relay_power_w[task] = snap(power_w, c.uav_max_power_w)
        else:
            cpu_hz[task] = snap(stages.cycles / work_s / stages.speedup + stages.deviation_hz, stages.max_cpu_hz)
    device = np.where(mode == Mode.DEVICE, target, -1)
    point = np.where((mode == Mode.UAV) | (mode == Mode.RELAY), target, -1)
    return Plan(
        instance.users, mode, device, point, tx_power_w, relay_power_w, cpu_hz, latency_s, energy_j, missed, route, uav
    )


def snap(value: Floats, cap: Floats | float) -> Floats:
    """Round a value that is within rounding error of its cap to the cap itself."""
    return np.where(np.abs(value - cap) < 1e-12 * cap, cap, value)
