"""Positions in metres or degrees, and their projection onto one plane."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.errors import InputError
from dtmec_ray.inputs.tables import Table, Wanted, read_table

DEGREES: Wanted = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "lng", "long")}
METRES: Wanted = {"x": ("x", "pos_x", "x_pos", "easting"), "y": ("y", "pos_y", "y_pos", "northing")}
# No UAV serves a larger region, and up to here the projection errs by under 0.1%.
_MAX_RADIUS_M = 300_000.0
_MAX_COORDINATE_M = 1e8


@dataclass(frozen=True, eq=False)
class Places:
    """Points [n, 2] from one source: x and y in metres, or longitude and latitude."""

    source: str
    points: Floats
    degrees: bool
    locate: Callable[[int], str] | None = None  # The file and line of a point.

    def __post_init__(self) -> None:
        bounds = {"longitude": 180, "latitude": 90} if self.degrees else dict.fromkeys("xy", _MAX_COORDINATE_M)
        for axis, (name, bound) in enumerate(bounds.items()):
            if (beyond := np.abs(self.points[:, axis]) > bound).any():
                row = int(beyond.argmax())
                hint = "; are latitude and longitude swapped?" if name == "latitude" else ""
                raise InputError(f"{self.place(row)}: {name} {self.points[row, axis]:g} is beyond ±{bound:g}{hint}")

    def place(self, row: int) -> str:
        return self.locate(row) if self.locate else self.source


def read_places(path: Path) -> Places:
    """A CSV file with the columns x and y, or latitude and longitude."""
    return table_places(read_table(path, [DEGREES, METRES]))


def table_places(table: Table) -> Places:
    """The positions in a table that was read with `DEGREES` or `METRES`."""
    degrees = "latitude" in table.columns
    fields, unit = (("longitude", "latitude"), "deg") if degrees else (("x", "y"), "m")
    points = np.column_stack([table.numbers(field, unit) for field in fields])
    return Places(str(table.path), points, degrees, lambda row: f"{table.path}, line {table.lines[row]}")


def project(places: dict[str, Places], outside: Collection[str] = ()) -> dict[str, Floats]:
    """All places in metres. Degrees are measured from the south-west corner of those not `outside`."""
    geographic = [p for p in places.values() if p.degrees]
    if not geographic:
        return {key: p.points for key, p in places.items()}
    if metric := [p for p in places.values() if not p.degrees]:
        raise InputError(
            f"{metric[0].source} is in metres but {geographic[0].source} in degrees; give both the same way"
        )
    from pyproj import Proj

    first = geographic[0].points
    longitude, latitude = first[np.abs(first - np.median(first, axis=0)).sum(axis=1).argmin()]
    plane = Proj(proj="aeqd", lon_0=longitude, lat_0=latitude, ellps="WGS84")
    xy = {key: np.column_stack(plane(*p.points.T)) for key, p in places.items()}
    for key, p in places.items():
        distance_m = np.hypot(*xy[key].T)
        if (far := ~(distance_m <= _MAX_RADIUS_M)).any():
            row = int(far.argmax())
            raise InputError(
                f"{p.place(row)}: lies {distance_m[row] / 1000:.0f} km from the middle of {geographic[0].source}, "
                f"beyond the limit of {_MAX_RADIUS_M / 1000:.0f} km; are latitude and longitude swapped?"
            )
    corner_xy = np.concatenate([points for key, points in xy.items() if key not in outside]).min(axis=0)
    return {key: points - corner_xy for key, points in xy.items()}
