"""Tasks whose destinations are chosen, timed mode by mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.allocation.stages import SERVED_MODES, Stages, Timing, cpu_error
from dtmec_ray.problems.offloading.allocation.timing import Rule
from dtmec_ray.problems.offloading.audit import TOLERANCE
from dtmec_ray.problems.offloading.instance import Instance, Mode
from dtmec_ray.problems.offloading.plan import Plan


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
