"""Chosen options with a timing for each task: what the allocations work on."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtmec_ray.allocation.budgets import budgets_j, route_flight_j, spending_j
from dtmec_ray.allocation.stages import SERVED_MODES, Stages, Timing
from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.model import physics
from dtmec_ray.model.audit import TOLERANCE
from dtmec_ray.model.instance import DROP, Instance, Mode
from dtmec_ray.model.plan import Plan


@dataclass(frozen=True, eq=False)
class Group:
    """The tasks of one mode."""

    task: Ints
    stages: Stages
    timing: Timing


@dataclass(frozen=True, eq=False)
class Schedule:
    """An option for every task, and the served tasks' timings by mode."""

    instance: Instance
    options: Ints
    groups: tuple[Group, ...]

    @classmethod
    def start(cls, instance: Instance, options: Ints, rule: Callable[[Stages], Timing]) -> "Schedule":
        """Time each task on its own, by `rule`."""
        target = np.maximum(instance.option_device, instance.option_point)[options]
        groups = []
        for mode in SERVED_MODES:
            task = np.flatnonzero(instance.option_mode[options] == mode)
            if len(task):
                stages = Stages.of(instance, mode, task, target[task])
                groups.append(Group(task, stages, rule(stages)))
        return cls(instance, options, tuple(groups))

    def retimed(self, timings: list[Timing]) -> "Schedule":
        """The same options with a new timing for each group."""
        groups = tuple(replace(group, timing=timing) for group, timing in zip(self.groups, timings, strict=True))
        return replace(self, groups=groups)

    def energy_j(self) -> tuple[Floats, Floats]:
        """[tasks] The user's and the helper's energy, flight aside."""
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
        instance, c = self.instance, self.instance.constants
        tx_power_w, relay_power_w, cpu_hz, latency_s = np.full((4, instance.tasks), np.nan)
        for group in self.groups:
            stages, (send_s, work_s), task = group.stages, group.timing, group.task
            latency_s[task] = send_s + work_s
            if stages.mode != Mode.LOCAL:
                power_w = physics.send_power_w(stages.bits, send_s, stages.uplink_snr_per_w, c.bandwidth_hz)
                tx_power_w[task] = _snap(power_w, c.user_max_power_w)
            if stages.mode == Mode.RELAY:
                power_w = physics.send_power_w(stages.bits, work_s, stages.relay_snr_per_w, c.bandwidth_hz)
                relay_power_w[task] = _snap(power_w, c.uav_max_power_w)
            else:
                cpu_hz[task] = _snap(stages.cycles / work_s + stages.deviation_hz, stages.max_cpu_hz)
        return Plan(
            instance.users,
            instance.option_mode[self.options],
            instance.option_device[self.options],
            instance.option_point[self.options],
            tx_power_w,
            relay_power_w,
            cpu_hz,
            latency_s,
            np.add(*self.energy_j()) + route_flight_j(instance, self.options),
            self.missed(),
        )


def _snap(value: Floats, cap: float) -> Floats:
    """Show full power as the cap itself, not as the cap with rounding error."""
    return np.where(np.abs(value - cap) < 1e-12 * cap, cap, value)
