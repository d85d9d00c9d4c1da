"""Positions in metres or degrees."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dtmec_ray.arrays import Bools, Floats
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.headers import Columns, Wanted
from dtmec_ray.problems.offloading.data_files.table_files import read_table
from dtmec_ray.problems.offloading.data_files.tables import Table

DEGREES: Wanted = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "lng", "long")}
METRES: Wanted = {"x": ("x", "pos_x", "x_pos", "easting"), "y": ("y", "pos_y", "y_pos", "northing")}
_MAX_COORDINATE_M = 1e8
_WIDEST_DEGREES = 4


@dataclass(frozen=True, eq=False)
class Places:
    """Points [n, 2] from one source: x and y in metres, or longitude and latitude."""

    source: str
    points: Floats
    degrees: bool
    locate: Callable[[int], str] | None = None  # The file and line of a point.

    @property
    def limits(self) -> dict[str, float]:
        return {"longitude": 180, "latitude": 90} if self.degrees else dict.fromkeys("xy", _MAX_COORDINATE_M)

    @property
    def possible(self) -> Bools:
        first, second = self.limits.values()
        x, y = self.points.T
        return np.asarray((np.abs(x) <= first) & (np.abs(y) <= second))

    def place(self, row: int) -> str:
        return self.locate(row) if self.locate else self.source


def read_places(path: Path, columns: Columns | None = None, sheet: str | None = None) -> Places:
    """A table with the columns x and y, or latitude and longitude."""
    table = read_table(path, [DEGREES, METRES], columns, sheet=sheet)
    places = table_places(table)
    if not states_position_unit(table) and look_like_degrees(places.points):
        raise InputError(
            f"{path}: x and y look like degrees, since as metres they would all be within a few metres. Say which they "
            "are in `columns`, as in {longitude: x, latitude: y} or {x_m: x, y_m: y}"
        )
    return places


def states_position_unit(table: Table) -> bool:
    """Whether the file or `columns` says what its positions are measured in."""
    return "latitude" in table.columns or bool(table.columns["x"].unit or table.columns["x"].cell(0)[-1:].isalpha())


def table_places(table: Table) -> Places:
    """The positions in a table that was read with `DEGREES` or `METRES`."""
    points = np.column_stack([table.numbers(field, unit) for field, unit in position_fields(table).items()])
    degrees = "latitude" in table.columns
    return Places(str(table.path), points, degrees, lambda row: f"{table.path}, line {table.lines[row]}")


def position_fields(table: Table) -> dict[str, str]:
    """The eastward and the northward field, each with its unit."""
    return {"longitude": "deg", "latitude": "deg"} if "latitude" in table.columns else {"x": "m", "y": "m"}


def look_like_degrees(points: Floats) -> bool:
    """Whether points that were read as metres are very close together, at valid geographic coordinates."""
    width = np.ptp(points, axis=0).max()
    farthest = np.abs(points).max()
    return bool(width > 0 and 1 < farthest <= 180 and width < min(max(1, farthest / 10), _WIDEST_DEGREES))
