"""The physical constants that scenarios and instances share, and the air channel. Defaults are the `paper` scenario."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import AfterValidator, Discriminator, Field, Tag

from dtmec_ray.config.schema import Hertz, Joules, Metres, Number, Seconds, Section, Speed, Watts, quantity, suggestion
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.headers import Columns
from dtmec_ray.problems.offloading.data_files.table_files import read_table


class Terrain(NamedTuple):
    """The S-curve of the line-of-sight probability, and the excess loss with and without a line of sight."""

    a: float
    b: float
    sight_db: float
    blocked_db: float


FREE_SPACE = "free_space"
# Al-Hourani, Kandeepan and Lardner, 2014.
TERRAINS = {
    "suburban": Terrain(4.88, 0.43, 0.1, 21),
    "urban": Terrain(9.61, 0.16, 1, 20),
    "dense_urban": Terrain(12.08, 0.11, 1.6, 23),
    "high_rise": Terrain(27.23, 0.08, 2.3, 34),
}
LossTable = tuple[tuple[float, float], ...]  # Horizontal distance in metres, and loss in dB.
_COLUMNS = {
    "distance": ("distance", "horizontal_distance", "d", "range"),
    "loss": ("loss_db", "loss", "path_loss_db", "path_loss"),
}


def is_file(name: Any) -> bool:
    """Whether a scenario's `air_channel` is a path, and not a name."""
    return isinstance(name, Path) or (isinstance(name, str) and any(mark in name for mark in "./"))


def known_name(name: str) -> str:
    if name not in (names := (FREE_SPACE, *TERRAINS)):
        raise ValueError(f"unknown channel '{name}'; {suggestion(name, names)}")
    return name


def sound_table(table: LossTable) -> LossTable:
    if len(table) < 2 or table[0][0] < 0 or any(near[0] >= far[0] for near, far in pairwise(table)):
        raise ValueError("expected at least two rows of distance and loss, with distances that rise from 0 or above")
    if not all(0 <= loss_db <= 300 for _, loss_db in table):
        raise ValueError("a loss must be from 0 to 300 dB; a gain of -80 dB is a loss of 80")
    return table


Table = Annotated[tuple[tuple[Metres, Number], ...], AfterValidator(sound_table), Tag("<plain>")]
AirChannel = Annotated[
    Annotated[str, AfterValidator(known_name), Tag("<name>")] | Table,
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<plain>"),
]


def read_loss_table(path: Path, columns: Columns | None, sheet: str | None) -> LossTable:
    """A CSV file of horizontal distance and loss, in any order."""
    table = read_table(path, [_COLUMNS], columns, sheet=sheet)
    rows = zip(table.numbers("distance", "m").tolist(), table.numbers("loss", "dB").tolist(), strict=True)
    try:
        return sound_table(tuple(sorted(rows)))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


class Hardware(Section):
    """Radios, CPUs and the UAV, as every problem has them."""

    bandwidth_hz: Hertz = Field(100e6, gt=0, description="Channel bandwidth B.")
    ref_gain: Annotated[float, quantity("gain")] = Field(1e-3, gt=0, description="Channel gain at 1 m.")
    ground_exponent: Number = Field(
        2.0, gt=0, le=10, description="User to device: the gain falls as distance to this power."
    )
    air_channel: AirChannel = Field(FREE_SPACE, description="To and from a UAV: a name, or [distance, loss] rows.")
    carrier_hz: Hertz = Field(2e9, gt=0, description="Carrier frequency, for the named terrains of air_channel.")
    noise_w: Watts = Field(1e-9, gt=0, description="Noise power.")
    miss_penalty_j: Joules = Field(100.0, ge=0, description="Added to the objective for each late or dropped task.")
    user_max_power_w: Watts = Field(1.0, gt=0, description="Cap on a user's transmit power.")
    user_max_cpu_hz: Hertz = Field(6e9, gt=0, description="Cap on a user's CPU frequency.")
    user_kappa: Number = Field(1e-28, gt=0, description="Switched capacitance of a user's CPU.")
    device_max_cpu_hz: Hertz = Field(8e9, gt=0, description="Cap on a device's CPU frequency.")
    device_kappa: Number = Field(5e-29, gt=0, description="Switched capacitance of a device's CPU.")
    uav_max_power_w: Watts = Field(2.0, gt=0, description="Cap on the UAV's transmit power.")
    uav_max_cpu_hz: Hertz = Field(10e9, gt=0, description="Cap on the UAV's CPU frequency.")
    uav_kappa: Number = Field(1e-26, gt=0, description="Switched capacitance of the UAV's CPU.")
    uav_altitude_m: Metres = Field(500.0, ge=0, description="Altitude H.")
    uav_speed_mps: Speed = Field(20.0, gt=0, description="Flight speed V.")


class Constants(Hardware):
    """The `constants` of an instance."""

    # The keys that an instance file must state. A default would silently apply our hardware to another scenario.
    stated: ClassVar[tuple[str, ...]]

    slot_s: Seconds = Field(gt=0, description="Length of a slot.")
