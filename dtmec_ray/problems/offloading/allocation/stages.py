"""A task as two stages that share a deadline: sending, then computing or forwarding.

In the stages' durations every mode is convex, so all allocations work on durations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.constants import Constants
from dtmec_ray.problems.offloading.instance import Instance, Mode

SERVED_MODES = (Mode.LOCAL, Mode.DEVICE, Mode.UAV, Mode.RELAY)
_CPU = {Mode.LOCAL: "user", Mode.DEVICE: "device", Mode.UAV: "uav", Mode.RELAY: "uav"}


class Timing(NamedTuple):
    """Durations of the two stages. A local task's `send_s` is 0."""

    send_s: Floats
    work_s: Floats


class Expectation(NamedTuple):
    """The expected cost of a task, without the flight."""

    user_j: Floats
    helper_j: Floats
    latency_s: Floats
    risk: Floats | Bools  # The probability of a miss.


@dataclass(frozen=True, eq=False)
class Stages:
    """Tasks that all use one mode. The arrays broadcast against each other."""

    mode: Mode
    constants: Constants
    bits: Floats
    cycles: Floats
    uplink_snr_per_w: Floats
    relay_snr_per_w: Floats
    deviation_hz: Floats
    poll_j: Floats
    fastest: Timing
    late: Bools
    window_s: Floats  # The deadline less polling; for a late task, its time at full speed.
    hover_w: float
    latency_w: float
    deadline_s: Floats
    # Durations are those at the twin's mean error, at which the CPU runs `speedup` times as fast as it is set.
    speedup: Floats | float
    std: Floats | float

    @classmethod
    def of(
        cls,
        instance: Instance,
        mode: Mode,
        task: Ints,
        target: Ints,
        like: "Stages | None" = None,
        uav: Ints | int | None = None,
    ) -> "Stages":
        """The stages of the tasks `task` at the devices or hover points `target`. `like` supplies a known uplink.

        UAVs differ only in their errors and their fading. Without `uav`, the means of both are used.
        """
        c = instance.constants
        bits = instance.task_bits.ravel()[task]
        cycles = bits * instance.task_cycles_per_bit.ravel()[task]
        deviation_hz = instance.deviation_hz[_CPU[mode]][np.divmod(task, instance.users)]
        speedup: Floats | float = 1.0
        std: Floats | float = 0.0
        if (errors := instance.twin_error) and mode != Mode.RELAY:
            speedup = np.exp(cpu_error(errors.mean, instance, mode, task, target, uav))
            std = errors.std[task // instance.users]
        uplink = np.ones(())
        relay = np.ones(())
        send_s = np.zeros_like(bits)
        if like:
            uplink = like.uplink_snr_per_w
            send_s = like.fastest.send_s
        elif mode != Mode.LOCAL:
            user_xy = instance.user_xy.reshape(-1, 2)[task]
            if mode == Mode.DEVICE:
                uplink = physics.ground_snr_per_w(user_xy, instance.device_xy[target], c)
            else:
                uplink = physics.air_snr_per_w(user_xy, instance.hover_xy[target], c)
            if (gain := instance.uplink_gain(mode, task, target, uav)) is not None:
                uplink = gain * uplink
            send_s = physics.send_time_s(bits, c.user_max_power_w, uplink, c.bandwidth_hz)
        if mode == Mode.RELAY:
            relay = physics.air_snr_per_w(instance.base_station_xy, instance.hover_xy[target], c)
            work_s = physics.send_time_s(bits, c.uav_max_power_w, relay, c.bandwidth_hz)
        else:
            work_s = cycles / ((getattr(c, f"{_CPU[mode]}_max_cpu_hz") - deviation_hz) * speedup)
        poll_s = instance.poll_s[task]
        deadline_s = instance.task_deadline_s.ravel()[task] - poll_s
        least_s = send_s + work_s
        return cls(
            mode,
            c,
            bits,
            cycles,
            uplink,
            relay,
            deviation_hz,
            poll_s * c.user_max_power_w,
            Timing(send_s, work_s),
            least_s > deadline_s * (1 + 1e-12),
            np.maximum(deadline_s, least_s),
            instance.hover_w if mode in (Mode.UAV, Mode.RELAY) else 0.0,
            instance.latency_w,
            deadline_s,
            speedup,
            std,
        )

    @property
    def kappa(self) -> float:
        return float(getattr(self.constants, f"{_CPU[self.mode]}_kappa"))

    @property
    def max_cpu_hz(self) -> float:
        return float(getattr(self.constants, f"{_CPU[self.mode]}_max_cpu_hz"))

    @property
    def time_w(self) -> float:
        """The cost of one more second of the task."""
        return self.hover_w + self.latency_w

    def energy_j(self, timing: Timing) -> tuple[Floats, Floats]:
        """The user's energy, and the device's or the UAV's energy, without the flight."""
        bandwidth_hz = self.constants.bandwidth_hz
        if self.mode == Mode.RELAY:
            work_j = physics.send_energy_j(self.bits, timing.work_s, self.relay_snr_per_w, bandwidth_hz)
        else:
            work_j = physics.compute_energy_j(self.cycles, timing.work_s, self.kappa)
        if self.mode == Mode.LOCAL:
            return work_j + self.poll_j, np.zeros_like(work_j)
        send_j = physics.send_energy_j(self.bits, timing.send_s, self.uplink_snr_per_w, bandwidth_hz)
        return send_j + self.poll_j, work_j + self.hover_w * (timing.send_s + timing.work_s)

    def expectation(self, timing: Timing) -> Expectation:
        """The costs if the twin is right."""
        return Expectation(*self.energy_j(timing), timing.send_s + timing.work_s, self.late)

    def cost_j(self, timing: Timing) -> Floats:
        """The task's share of the objective if the twin is right, without the flight."""
        return self.share_j(self.expectation(timing))

    def share_j(self, expectation: Expectation) -> Floats:
        user_j, helper_j, latency_s, risk = expectation
        return user_j + helper_j + self.latency_w * latency_s + self.constants.miss_penalty_j * risk

    def fit(self, send_s: Floats, work_s: Floats) -> Timing:
        """The nearest timing within the caps and the deadline. The sending time has priority."""
        send_s = np.maximum(np.minimum(send_s, self.window_s - self.fastest.work_s), self.fastest.send_s)
        return Timing(send_s, np.maximum(np.minimum(work_s, self.window_s - send_s), self.fastest.work_s))


def cpu_error(
    errors: dict[str, Floats], instance: Instance, mode: Mode, task: Ints, target: Ints, uav: Ints | int | None
) -> Floats:
    """The entries of `errors` for the CPUs that compute these tasks."""
    slot, user = np.divmod(task, instance.users)
    number = {Mode.LOCAL: user, Mode.DEVICE: target}.get(mode, uav)
    error: Floats = errors["uav"].mean(axis=1)[slot] if number is None else errors[_CPU[mode]][slot, number]
    return error
