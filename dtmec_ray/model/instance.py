"""One episode's inputs, and the numbering of the options that each task has."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from dtmec_ray import limits
from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.model import physics
from dtmec_ray.model.constants import Constants

LOCAL = 0
DROP = -1
CPUS = ("user", "device", "uav")


class Mode(IntEnum):
    """Where a task goes."""

    LOCAL = 0
    DEVICE = 1
    UAV = 2
    RELAY = 3
    DROPPED = 4


def check_size(slots: int, users: int, devices: int, points: int) -> None:
    """Refuse an instance whose options would not fit in memory."""
    if points > limits.MAX_HOVER_POINTS:
        raise InputError(f"{points} hover points are over the limit of {limits.MAX_HOVER_POINTS}")
    size = slots * users * (1 + devices + 2 * points)
    if size > limits.MAX_TASK_OPTIONS:
        raise InputError(f"slots x users x options is {size:,}, over the limit of {limits.MAX_TASK_OPTIONS:,}")


@dataclass(frozen=True, eq=False)
class Instance:
    """N slots of M users among K devices and Q hover points.

    Task t is user `t % M` in slot `t // M`. Its options are numbered: 0 local, then the K devices,
    the UAV at each of the Q points, and the relay via each of them. `DROP` is -1.
    """

    constants: Constants
    base_station_xy: Floats  # [2]
    device_xy: Floats  # [K, 2]
    hover_xy: Floats  # [Q, 2]
    uav_start: int
    user_xy: Floats  # [N, M, 2]
    task_bits: Floats  # [N, M]
    task_cycles_per_bit: Floats  # [N, M]
    task_deadline_s: Floats  # [N, M]
    deviation_hz: dict[str, Floats]  # [N, M] for each of CPUS

    def __post_init__(self) -> None:
        check_size(self.slots, self.users, self.devices, self.points)
        if not 0 <= self.uav_start < self.points:
            raise InputError(f"uav_start: {self.uav_start} is not one of the {self.points} hover points")
        for name in ("task_bits", "task_cycles_per_bit", "task_deadline_s"):
            _require(getattr(self, name), getattr(self, name) > 0, name, "must be above 0")
        fits = self.task_deadline_s <= self.turn_s * (1 + 1e-9)
        _require(self.task_deadline_s, fits, "task_deadline_s", f"is longer than a user's turn of {self.turn_s:g} s")
        for cpu, deviation_hz in self.deviation_hz.items():
            cap_hz = getattr(self.constants, f"{cpu}_max_cpu_hz")
            _require(
                deviation_hz,
                deviation_hz < cap_hz,
                f"deviation_hz.{cpu}",
                f"leaves no CPU under the cap of {cap_hz:g} Hz",
            )
        budget_j, idle_j = self.constants.uav_budget_j, self.idle_j * self.tasks
        if budget_j is not None and budget_j < idle_j * (1 - 1e-12):
            raise InputError(f"uav_budget_j: {budget_j:g} J does not cover the {idle_j:g} J of idle hover")

    @property
    def slots(self) -> int:
        return int(self.task_bits.shape[0])

    @property
    def users(self) -> int:
        return int(self.task_bits.shape[1])

    @property
    def tasks(self) -> int:
        return self.task_bits.size

    @property
    def devices(self) -> int:
        return len(self.device_xy)

    @property
    def points(self) -> int:
        return len(self.hover_xy)

    @property
    def options(self) -> int:
        return 1 + self.devices + 2 * self.points

    @property
    def turn_s(self) -> float:
        return self.constants.slot_s / self.users

    @property
    def idle_j(self) -> float:
        """What the UAV's budget pays for a task that the UAV does not serve."""
        return self.constants.uav_hover_power_w * self.turn_s

    def columns(self, mode: Mode) -> slice:
        """The option numbers of a mode."""
        edges = (0, 1, 1 + self.devices, 1 + self.devices + self.points, self.options)
        return slice(edges[mode], edges[mode + 1])

    @cached_property
    def option_mode(self) -> Ints:
        """[A + 1] The mode of each option; the last entry is that of `DROP`."""
        return np.repeat(np.arange(len(Mode)), [1, self.devices, self.points, self.points, 1])

    @cached_property
    def option_device(self) -> Ints:
        """[A + 1] The device of each option, or -1."""
        return np.concatenate([[-1], np.arange(self.devices), np.full(2 * self.points + 1, -1)])

    @cached_property
    def option_point(self) -> Ints:
        """[A + 1] The hover point of each option, or -1."""
        return np.concatenate([np.full(1 + self.devices, -1), np.tile(np.arange(self.points), 2), [-1]])

    @cached_property
    def flight_j(self) -> Floats:
        """[Q, Q] Energy to fly between hover points: P_f distance / V."""
        distance_m: Floats = np.linalg.norm(self.hover_xy[:, None] - self.hover_xy, axis=-1)
        return distance_m * self.constants.uav_fly_power_w / self.constants.uav_speed_mps

    @cached_property
    def poll_s(self) -> Floats:
        """[N M] Time that each task's user spends polling every device and the nearest hover point."""
        c = self.constants
        if c.poll_bits == 0:
            return np.zeros(self.tasks)
        xy = self.user_xy.reshape(-1, 1, 2)
        to_uav = physics.snr_per_watt(xy, self.hover_xy, c.uav_altitude_m, c).max(axis=1, keepdims=True)
        snr = np.hstack([physics.snr_per_watt(xy, self.device_xy, 0.0, c), to_uav])
        total_s: Floats = physics.send_time_s(c.poll_bits, c.user_max_power_w, snr, c.bandwidth_hz).sum(axis=1)
        return total_s


def _require(values: Floats, holds: np.ndarray, name: str, cause: str) -> None:
    if not holds.all():
        slot, user = np.argwhere(~holds)[0]
        raise InputError(f"{name}[{slot}][{user}]: {values[slot, user]:g} {cause}")
