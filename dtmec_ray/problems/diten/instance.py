"""An instance of the paper's problem, and the numbering of the options that each task has."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from dtmec_ray import limits
from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.config.schema import Joules, Number, Watts, quantity
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.constants import Constants, Hardware
from dtmec_ray.problems.offloading.instance import Instance, Mode

LOCAL = 0
DROP = -1


class DitenHardware(Hardware):
    """Batteries, polling, and the UAV's power."""

    start_cpu_share: Number = Field(0.5, gt=0, le=1, description="Share of its cap at which `fixed` starts a CPU.")
    poll_bits: Annotated[float, quantity("bit")] = Field(
        0.0, ge=0, description="Bits that a user exchanges with each helper before a task; 0 with a twin."
    )
    user_budget_j: Joules | None = Field(None, ge=0, description="Each user's energy budget; null for none.")
    device_budget_j: Joules | None = Field(None, ge=0, description="Each device's energy budget; null for none.")
    uav_budget_j: Joules | None = Field(None, ge=0, description="The UAV's budget, idle hover included; null for none.")
    uav_fly_power_w: Watts = Field(0.11, ge=0, description="Power in flight.")
    uav_hover_power_w: Watts = Field(0.08, ge=0, description="Power while hovering.")

    @property
    def has_budgets(self) -> bool:
        """Whether any energy budget is set."""
        return (self.user_budget_j, self.device_budget_j, self.uav_budget_j) != (None, None, None)

    @property
    def twin_error_conflict(self) -> str:
        """Why these keys cannot be combined with `twin_error`; an empty string if they can."""
        keys = [key for key in ("user_budget_j", "device_budget_j", "uav_budget_j") if getattr(self, key) is not None]
        if self.poll_bits > 0:
            keys.append("poll_bits")
        return f"twin_error: cannot be combined with budgets or polling, and {keys[0]} is set" if keys else ""


class DitenConstants(DitenHardware, Constants):
    """The `constants` of an instance."""

    stated = (
        "bandwidth_hz", "ref_gain", "noise_w", "miss_penalty_j", "start_cpu_share", "poll_bits",
        "user_max_power_w", "user_max_cpu_hz", "user_kappa", "user_budget_j",
        "device_max_cpu_hz", "device_kappa", "device_budget_j",
        "uav_max_power_w", "uav_max_cpu_hz", "uav_kappa", "uav_budget_j",
        "uav_altitude_m", "uav_speed_mps", "uav_fly_power_w", "uav_hover_power_w", "slot_s",
    )  # fmt: skip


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
