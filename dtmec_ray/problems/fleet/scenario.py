"""The scenario of the fleet problem, with the fading of its links."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from dtmec_ray import limits
from dtmec_ray.arrays import Floats
from dtmec_ray.config.schema import Count, Seconds, Section, Whole, quantity
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.instance import (
    NO_SPLIT_UNDER_ERROR,
    FleetConstants,
    FleetHardware,
    FleetInstance,
    Reach,
    Rotor,
    check_fleet_size,
)
from dtmec_ray.problems.offloading.scenario import Scenario

_RiceFactor = Annotated[float, Field(ge=0), quantity("gain")]

# Where the `fleet` scenario differs from the shared defaults. Chosen before any policy was tried.
_DEFAULTS = {
    "users": 20,
    "hover_points": {"step_m": 40.0},
    "devices": {"grid": (2, 2)},
    "mean_speed_mps": 5.0,
    "task_mbit": 4.0,
    "task_spread": 0.5,
    "task_cycles_per_bit": (200.0, 500.0),
    "bandwidth_hz": 1e6,
    "noise_w": 1e-13,
    "air_channel": "urban",
    "ref_gain": 1e-4,
    "ground_exponent": 3.5,
    "miss_penalty_j": 5.0,
    "user_max_power_w": 0.1,
    "user_max_cpu_hz": 1.5e9,
    "user_kappa": 1e-27,
    "device_max_cpu_hz": 3e9,
    "device_kappa": 1e-28,
    "uav_max_power_w": 0.5,
    "uav_max_cpu_hz": 5e9,
    "uav_kappa": 1e-28,
    "uav_altitude_m": 100.0,
    "uav_speed_mps": 30.0,
}
_Starts = Annotated[
    Annotated[Whole, Tag("<one>")] | Annotated[tuple[Whole, ...], Tag("<each>")],
    Discriminator(lambda value: "<each>" if isinstance(value, list | tuple) else "<one>"),
]


class Fading(Section):
    """Rice's factor K of the links to UAVs and to devices. 0 is Rayleigh fading, and null is none."""

    air_k: _RiceFactor | None = None
    ground_k: _RiceFactor | None = None

    def draw(self, slots: int, users: int, uavs: int, devices: int, rng: np.random.Generator) -> dict[str, Floats]:
        """The power gains `air` [N, M, U] and `device` [N, M, K]. Each has a random stream of its own."""
        air, ground = rng.spawn(2)
        return {
            "air": _rice_gains(self.air_k, (slots, users, uavs), air),
            "device": _rice_gains(self.ground_k, (slots, users, devices), ground),
        }


def _rice_gains(factor: float | None, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """|sqrt(K) + z|^2 / (K + 1), with z a standard complex normal. The mean is 1."""
    if factor is None:
        return np.ones(shape)
    scattered = rng.normal(scale=np.sqrt(0.5), size=(*shape, 2))
    gains: Floats = ((np.sqrt(factor) + scattered[..., 0]) ** 2 + scattered[..., 1] ** 2) / (factor + 1)
    return gains


class FleetScenario(Scenario, FleetHardware):
    """The defaults are the `fleet` scenario."""

    instance_type = FleetInstance
    constants_type = FleetConstants
    default_area_m = (1000.0, 1000.0)

    problem: Literal["fleet"] = Field(description="diten, the paper's problem, or fleet. It decides the other keys.")
    uavs: Count = Field(3, le=limits.MAX_UAVS, description="Number of UAVs U.")
    slot_s: Seconds = Field(2.0, gt=0, description="Length of a slot.")
    uav_start: _Starts = Field(0, description="The hover point at which all UAVs start, or one for each.")
    fading: Fading | None = Field(
        None, description="Rice's factors of the users' links, plain or in dB: {air_k, ground_k}; null for no fading."
    )

    @classmethod
    def sweep_keys(cls) -> list[str]:
        inner = [*(f"rotor.{key}" for key in Rotor.model_fields), *(f"fading.{key}" for key in Fading.model_fields)]
        return [*super().sweep_keys(), *inner]

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, data: Any) -> Any:
        return _DEFAULTS | dict(data) if isinstance(data, Mapping) else data

    @model_validator(mode="after")
    def _a_start_for_each(self) -> Self:
        if len(self.start) != self.uavs:
            raise ValueError(f"uav_start: lists {len(self.start)} points for {self.uavs} uavs")
        return self

    @model_validator(mode="after")
    def _options_fit(self) -> Self:
        if self.twin_error and self.offloading == "partial":
            raise ValueError(NO_SPLIT_UNDER_ERROR)
        if self.fading == Fading():
            raise ValueError("fading: give air_k, ground_k or both, or null for no fading")
        return self

    def further_arrays(self, devices: int, rng: np.random.Generator) -> dict[str, Any]:
        return {"fading": self.fading.draw(self.slots, self.users, self.uavs, devices, rng)} if self.fading else {}

    def check_map(self, devices: int, hover_xy: Floats, area_xy: Floats) -> list[str]:
        channels = min(self.uav_channels, self.users)
        differ = bool(self.twin_error or self.fading)
        loads = channels if self.sharing == "equal" else 1
        check_fleet_size(self.slots * self.users, devices, len(hover_xy), self.uavs, channels, loads, differ)
        reach = self._reach(hover_xy)
        warnings = reach.warnings(area_xy[1] - area_xy[0])
        if warnings and reach.is_stuck():
            raise InputError(f"no UAV can move, so all routes would be the same. {warnings[0]}")
        return warnings

    def map_facts(self, hover_xy: Floats) -> dict[str, str]:
        reach = self._reach(hover_xy)
        points = f"{reach.reachable().sum():,} of {len(hover_xy):,} hover points"
        return {"reachable": f"{points}, at {reach.distance_m:g} m a slot"}

    def _reach(self, hover_xy: Floats) -> Reach:
        return Reach(hover_xy, self.start, self.uav_speed_mps * self.slot_s)

    @property
    def slot_length_s(self) -> float:
        return self.slot_s

    @property
    def start(self) -> tuple[int, ...]:
        return self.uav_start if isinstance(self.uav_start, tuple) else (self.uav_start,) * self.uavs
