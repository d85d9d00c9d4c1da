"""An instance of the paper's problem, and the numbering of the options that each task has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.diten.constants import DitenConstants
from dtmec_ray.problems.offloading import limits, physics
from dtmec_ray.problems.offloading.instance import Instance, Mode

LOCAL = 0
DROP = -1


@dataclass(frozen=True, eq=False)
class DitenInstance(Instance):
    """An instance of the paper's problem.

    Option 0 is local. The K devices follow, then the UAV at each of the Q points, and then the relay via each point.
    `DROP` is -1.
    """

    problem = "diten"
    max_points = limits.MAX_HOVER_POINTS

    constants: DitenConstants
    uav_start: int

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.twin_error and self.constants.twin_error_conflict:
            raise InputError(self.constants.twin_error_conflict)
        budget_j = self.constants.uav_budget_j
        idle_j = self.idle_j * self.tasks
        if budget_j is not None and budget_j < idle_j * (1 - 1e-12) and not self.excerpt:
            raise InputError(f"uav_budget_j: {budget_j:g} J does not cover the {idle_j:g} J of idle hover")

    @property
    def longest_deadline(self) -> tuple[float, str]:
        return self.turn_s, "a user's turn"

    @property
    def hover_w(self) -> float:
        return self.constants.uav_hover_power_w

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
    def option_target(self) -> Ints:
        """[A + 1] The device or the hover point of each option, or -1."""
        return np.maximum(self.option_device, self.option_point)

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
        to_uav = physics.air_snr_per_w(xy, self.hover_xy, c).max(axis=1, keepdims=True)
        snr = np.hstack([physics.ground_snr_per_w(xy, self.device_xy, c), to_uav])
        total_s: Floats = physics.send_time_s(c.poll_bits, c.user_max_power_w, snr, c.bandwidth_hz).sum(axis=1)
        return total_s
