"""The air channel's forms: free space, a named terrain, or a measured table."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, Discriminator, Tag

from dtmec_ray.config.schema import Metres, Number, suggestion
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
