"""The scenario: everything from which instances are drawn."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from dtmec_ray.arrays import Floats
from dtmec_ray.config.schema import Count, Domain, Number, Seconds, Speed, quantity, suggestion
from dtmec_ray.core.world import BaseScenario
from dtmec_ray.problems.offloading.constants import FREE_SPACE, TERRAINS, Constants, Hardware, is_file
from dtmec_ray.problems.offloading.forms import (
    Channel,
    Deviation,
    Deviations,
    File,
    Pattern,
    Place,
    Points,
    Region,
    Traces,
    Xy,
    as_range,
    with_frames_saved,
)
from dtmec_ray.problems.offloading.instance import CPUS, Instance
from dtmec_ray.problems.offloading.twin_error import TwinError

PAPER_AREA_M = (1500.0, 900.0)
PAPER_DEVICES = (
    (960.0, 240.0), (60.0, 10.0), (1220.0, 820.0), (910.0, 660.0), (820.0, 840.0),
    (1220.0, 0.0), (1290.0, 30.0), (1090.0, 160.0), (1290.0, 490.0), (450.0, 380.0),
)  # fmt: skip
_TASK_KEYS = ("task_mbit", "task_spread", "task_cycles_per_bit", "task_deadline_s")
_MOVEMENT_KEYS = ("mean_speed_mps", "speed_memory", "heading_memory", "speed_noise_mps", "heading_noise_rad")


# The keys that name a file: by its path, or as {path, columns}.
FILE_KEYS = ("devices", "hover_points", "user_positions", "tasks", "traces", "air_channel")


class Scenario(Hardware, BaseScenario):
    """The map, hardware and workload of an offloading problem. The defaults are the `paper` scenario."""

    instance_type: ClassVar[type[Instance]]
    constants_type: ClassVar[type[Constants]]
    default_area_m: ClassVar[tuple[float, float]]

    problem: str = Field("diten", description="diten, the paper's problem, or fleet. It decides the other keys.")
    air_channel: Channel = Field(  # type: ignore[assignment]
        FREE_SPACE,
        description="To and from a UAV: free_space, suburban, urban, dense_urban, high_rise, or a CSV of losses.",
    )
    users: Count = Field(6, description="Number of users M.")
    slots: Count = Field(100, description="Slots N in an episode.")
    task_mbit: Annotated[float, quantity("Mbit")] = Field(100.0, gt=0, description="Mean task size L.")
    task_spread: Number = Field(0.2, ge=0, lt=1, description="Sizes are uniform within this share of L.")
    task_cycles_per_bit: Annotated[tuple[Number, Number], as_range] = Field((10.0, 50.0), description="Uniform range.")
    task_deadline_s: Annotated[tuple[Seconds, Seconds], as_range] = Field((1.5, 2.0), description="Uniform range.")
    tasks: File | None = Field(None, description="CSV file of tasks to draw from, in place of the task_* keys.")
    deviation_hz: Deviation = Field(0.0, description="The twin's deviation: one number, or {user, device, uav}.")
    twin_error: TwinError | None = Field(
        None, description="A hidden error of each CPU: {spread, memory, sync_slots, sync_j}; null for none."
    )
    area_m: Xy | None = Field(
        None, description="Width and height; null means the problem's own, or the extent of your files."
    )
    region: Region | None = Field(
        None, description="Crop the map: {centre, size_m}, with centre as [x, y], {latitude, longitude} or busiest."
    )
    base_station_xy: Place | None = Field(
        None, description="[x, y] or {latitude, longitude}; null means 300 m south of the middle of the south edge."
    )
    devices: Points = Field(
        PAPER_DEVICES,
        description="List of [x, y], a file, {path, columns, sheet}, {grid: [5, 3]}, {step_m: 40} or {clusters: 8}.",
    )
    hover_points: Points = Field(Pattern(grid=(5, 3)), description="The same forms as devices.")
    user_positions: File | None = Field(
        None, description="CSV file of places at which users start; null means anywhere."
    )
    traces: Traces | None = Field(
        None,
        description="A path, or {path, columns, sheet, format, max_gap_s, day_first, degrees, frame_rate_hz}.",
    )
    mean_speed_mps: Speed = Field(1.5, ge=0, description="Users' mean speed.")
    speed_memory: Number = Field(0.99, ge=0, le=1, description="Gauss-Markov correlation of the speed between slots.")
    heading_memory: Number = Field(
        0.95, ge=0, le=1, description="Gauss-Markov correlation of the heading between slots."
    )
    speed_noise_mps: Speed = Field(0.5, ge=0, description="Standard deviation of the speed's noise.")
    heading_noise_rad: Annotated[float, quantity("rad")] = Field(
        0.5, ge=0, description="Standard deviation of the heading's noise."
    )
    vary: dict[str, Domain] = Field(
        default={}, description="Keys that are sampled for each episode, as {task_mbit: {uniform: [50, 150]}}."
    )

    dotted_mappings = ("vary",)

    @classmethod
    def sweep_keys(cls) -> list[str]:
        """The dotted keys that a study can sweep."""
        inner = [*(f"deviation_hz.{cpu}" for cpu in CPUS), *(f"twin_error.{key}" for key in TwinError.model_fields)]
        return [*(key for key in cls.model_fields if key not in ("problem", "vary")), *inner]

    @classmethod
    def long_form(cls, field: str, given: Any) -> Any:
        if field == "deviation_hz" and not isinstance(given, Mapping):
            return dict.fromkeys(CPUS, given or 0.0)
        return {"path": given} if field in FILE_KEYS and isinstance(given, str) else given

    @classmethod
    def anchored(cls, key: str, value: Any, folder: Path) -> Any:
        """Resolve a file's path against `folder`. A DataFrame is first saved as a file."""
        if key.removesuffix(".path") not in FILE_KEYS:
            return value
        value = with_frames_saved(value)
        if key == "traces" and isinstance(value, str | Path):
            value = {"path": value}
        if isinstance(value, Mapping) and "path" in value:
            return {**value, "path": cls.anchored(f"{key}.path", value["path"], folder)}
        names_a_terrain = key == "air_channel" and not is_file(value)
        if isinstance(value, str | Path) and not names_a_terrain:
            return str((folder / Path(value).expanduser()).resolve())
        return value

    @field_validator("vary")
    @classmethod
    def _known_keys(cls, vary: dict[str, Domain]) -> dict[str, Domain]:
        for key in vary:
            if key not in cls.sweep_keys():
                raise ValueError(f"unknown key '{key}'; {suggestion(key, cls.sweep_keys())}")
        return vary

    @field_validator("traces", mode="before")
    @classmethod
    def _path_alone(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    @field_validator("task_cycles_per_bit", "task_deadline_s")
    @classmethod
    def _ordered(cls, value: tuple[float, float]) -> tuple[float, float]:
        if not 0 < value[0] <= value[1]:
            raise ValueError(f"expected [low, high] with 0 < low <= high, not {list(value)}")
        return value

    @model_validator(mode="after")
    def _possible(self) -> Self:
        longest_s, span = self.longest_deadline
        if self.tasks is None and self.task_deadline_s[1] > longest_s * (1 + 1e-9):
            raise ValueError(f"task_deadline_s: {self.task_deadline_s[1]:g} s is longer than {span} of {longest_s:g} s")
        for cpu, deviation_hz in self.deviations.items():
            if deviation_hz >= getattr(self, f"{cpu}_max_cpu_hz"):
                raise ValueError(f"deviation_hz: {deviation_hz:g} Hz leaves no CPU under {cpu}_max_cpu_hz")
        if self.area_m is not None and min(self.area_m) <= 0:
            raise ValueError(f"area_m: both sides must be above 0, not {list(self.area_m)}")
        if self.area_m and self.region:
            raise ValueError("give area_m or region, not both")
        if self.hover_points == ():
            raise ValueError("hover_points: at least one is needed")
        if self.traces and self.user_positions:
            raise ValueError("give traces or user_positions, not both")
        return self

    def ignored_keys(self) -> dict[str, str]:
        """The keys that have no effect here, each with the reason. The air channel's file must have been read in."""
        ignored: dict[str, str] = {}
        if self.tasks:
            ignored |= dict.fromkeys(_TASK_KEYS, "beside `tasks`, whose file gives every task")
        if self.traces:
            ignored |= dict.fromkeys(_MOVEMENT_KEYS, "beside `traces`, which give all movement")
        if isinstance(self.air_channel, tuple):
            ignored["uav_altitude_m"] = "beside a table of losses in `air_channel`"
        if self.air_channel not in tuple(TERRAINS):
            ignored["carrier_hz"] = f"unless air_channel is one of {', '.join(TERRAINS)}"
        if self.devices == ():
            ignored |= dict.fromkeys(("device_max_cpu_hz", "device_kappa", "ground_exponent"), "without devices")
        return ignored

    def further_arrays(self, devices: int, rng: np.random.Generator) -> dict[str, Any]:
        """The random arrays that only this problem's instances have, by field."""
        return {}

    def check_map(self, devices: int, hover_xy: Floats, area_xy: Floats) -> list[str]:
        """Raise `InputError` for a map that is too large for this problem. Returns warnings about the map."""
        return []

    def map_facts(self, hover_xy: Floats) -> dict[str, str]:
        """The lines of `dtmec inspect` that are specific to this problem."""
        return {}

    @property
    def slot_length_s(self) -> float:
        raise NotImplementedError

    @property
    def longest_deadline(self) -> tuple[float, str]:
        """The longest allowed deadline in seconds, and its description for messages."""
        return self.slot_length_s, "a slot"

    @property
    def start(self) -> int | tuple[int, ...]:
        """The `uav_start` of its instances."""
        raise NotImplementedError

    @property
    def deviations(self) -> dict[str, float]:
        given = self.deviation_hz
        return given.model_dump() if isinstance(given, Deviations) else dict.fromkeys(CPUS, given)

    @property
    def constants(self) -> Constants:
        keys = {key: getattr(self, key) for key in self.constants_type.model_fields}
        return self.constants_type(**keys | {"slot_s": self.slot_length_s})
