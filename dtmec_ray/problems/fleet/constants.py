"""What the fleet adds to the shared hardware."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dtmec_ray.arrays import Floats
from dtmec_ray.config.schema import Count, Number, Section, Speed, Watts
from dtmec_ray.problems.offloading.constants import Constants, Hardware

_PAPERS_ALONE = {
    "user_budget_j": "budgets",
    "device_budget_j": "budgets",
    "uav_budget_j": "budgets",
    "poll_bits": "polling",
    "start_cpu_share": "allocation but joint",
    "turn_s": "turns; set slot_s",
    "uav_fly_power_w": "fixed power in flight; set rotor and flight_weight",
    "uav_hover_power_w": "fixed hover power; set rotor and flight_weight",
}
_Positive = Annotated[Number, Field(gt=0)]


class Rotor(Section):
    """A rotary wing, after Zeng, Xu and Zhang, 2019."""

    first_fields = (
        "blade_power_w", "induced_power_w", "tip_speed_mps", "induced_speed_mps", "drag_ratio", "air_density_kg_m3",
        "solidity", "disc_area_m2",
    )  # fmt: skip

    blade_power_w: Watts = Field(79.856, ge=0)  # P0
    induced_power_w: Watts = Field(88.628, ge=0)  # Pi
    tip_speed_mps: Speed = Field(120.0, gt=0)  # Utip
    induced_speed_mps: Speed = Field(4.03, gt=0)  # v0
    drag_ratio: Number = Field(0.6, ge=0)  # d0
    air_density_kg_m3: _Positive = 1.225
    solidity: _Positive = 0.05  # s
    disc_area_m2: _Positive = 0.503  # A

    def power_w(self, speed_mps: Floats) -> Floats:
        """P0 (1 + 3 v^2/Utip^2) + Pi sqrt(sqrt(1 + v^4/(4 v0^4)) - v^2/(2 v0^2)) + d0 rho s A v^3 / 2."""
        half = speed_mps**2 / (2 * self.induced_speed_mps**2)
        drag_kg_m = self.drag_ratio * self.air_density_kg_m3 * self.solidity * self.disc_area_m2 / 2
        blades_w = self.blade_power_w * (1 + 3 * (speed_mps / self.tip_speed_mps) ** 2)
        # 1 / (root + half) is root - half, without the cancellation at high speed.
        return blades_w + self.induced_power_w / np.sqrt(np.sqrt(1 + half**2) + half) + drag_kg_m * speed_mps**3


class FleetHardware(Hardware):
    """Channels, the rotor, and the objective's weights."""

    foreign_keys = {key: f"problem: fleet has no {what}" for key, what in _PAPERS_ALONE.items()}  # noqa: RUF012

    uav_channels: Count = Field(5, description="The most tasks that a UAV serves in a slot.")
    sharing: Literal["seats", "equal"] = Field(
        "seats", description="seats: each task has a UAV's whole band, CPU and power. equal: its tasks share them."
    )
    offloading: Literal["binary", "partial"] = Field(
        "binary", description="binary: a task runs in one place. partial: it is split between its user and a server."
    )
    latency_weight_w: Watts = Field(
        0.2, ge=0, description="Added to the objective for each second of a task's latency."
    )
    flight_weight: Number = Field(
        0.002, ge=0, description="The share of the propulsion energy that the objective counts."
    )
    rotor: Rotor = Field(Rotor(), description="Propulsion power against speed.")


class FleetConstants(FleetHardware, Constants):
    """The `constants` of an instance."""

    stated = (
        "bandwidth_hz", "ref_gain", "ground_exponent", "air_channel", "carrier_hz", "noise_w", "miss_penalty_j",
        "user_max_power_w", "user_max_cpu_hz", "user_kappa", "device_max_cpu_hz", "device_kappa",
        "uav_max_power_w", "uav_max_cpu_hz", "uav_kappa", "uav_altitude_m", "uav_speed_mps",
        "uav_channels", "latency_weight_w", "flight_weight", "slot_s",
    )  # fmt: skip
