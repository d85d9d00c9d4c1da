"""Positions in metres or degrees: reading them, projecting them onto one plane, and cropping them to a region."""

import os
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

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
# No UAV serves a larger region, and up to here the projection errs by under 0.1%.
MAX_RADIUS_M = 300_000.0
_EARTH_RADIUS_M = 6.371e6
_SWAPPED = "; are latitude and longitude swapped?"
_CROP = "; `region` leaves out what is outside it, as in region: {centre: busiest, size_m: 2000}"
_COUNTED = 30_000
_TRIED = 1_000
_BLOCK = 250_000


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


def project(places: dict[str, Places], outside: Collection[str] = ()) -> dict[str, Floats]:
    """All places in metres. Degrees are measured from the south-west corner of those not `outside`."""
    degrees = in_degrees(places.values())
    first = next(iter(places.values()), None)
    sound = first.points[first.possible] if first else np.empty((0, 2))
    middle = sound[np.abs(sound - np.median(sound, axis=0)).sum(axis=1).argmin()] if len(sound) else None
    xy = {}
    for key, p in places.items():
        if not p.possible.all():
            row = int(p.possible.argmin())
            axis = int((np.abs(p.points[row]) > list(p.limits.values())).argmax())
            name, limit = list(p.limits.items())[axis]
            value = p.points[row, axis]
            raise InputError(f"{p.place(row)}: {name} {value:g} is beyond ±{limit:g}{_advice(p, row, middle)}")
        xy[key] = _metres(p.points, middle) if degrees else p.points
        distance_m = np.hypot(*xy[key].T)
        if first and degrees and (far := ~(distance_m <= MAX_RADIUS_M)).any():
            row = int(far.argmax())
            raise InputError(
                f"{p.place(row)}: is {distance_m[row] / 1000:.0f} km from the middle of {first.source}, beyond the "
                f"limit of {MAX_RADIUS_M / 1000:.0f} km, as {far.sum()} of {len(far)} points are"
                + _advice(p, row, middle)
            )
    if not degrees:
        return xy
    corner_xy = np.concatenate([points for key, points in xy.items() if key not in outside]).min(axis=0)
    return {key: points - corner_xy for key, points in xy.items()}


def project_region(
    places: dict[str, Places], centre: Places | Literal["busiest"], size_m: Floats
) -> tuple[dict[str, Floats], Floats]:
    """All places in metres, impossible ones as NaN, and the region's corners [2, 2].

    Metres keep their origin, and degrees count from the region's south-west corner. The busiest
    region is that of the first of `places`.
    """
    degrees = in_degrees([*places.values(), *([] if isinstance(centre, str) else [centre])])
    if isinstance(centre, str) and not places:
        raise InputError("region.centre: busiest needs a file of traces or positions")
    middle = _busiest(next(iter(places.values())), size_m) if isinstance(centre, str) else centre.points[0]
    area_xy = np.array([np.zeros(2), size_m]) if degrees else middle + np.array([-size_m, size_m]) / 2
    xy = {}
    for key, p in places.items():
        xy[key] = np.where(p.possible[:, None], p.points, np.nan)
        if degrees:
            xy[key] = _metres(xy[key], middle) + size_m / 2
            xy[key][~p.possible] = np.nan
        if key != "base_station_xy" and not within(xy[key], area_xy).any():
            advice = _SWAPPED if degrees and _advice(p, 0, middle) == _SWAPPED else ""
            raise InputError(f"{p.source}: none of its {len(p.points)} points is in the region{advice}")
    return xy, area_xy


def within(xy: Floats, area_xy: Floats) -> Bools:
    """[n] Whether each point is inside the rectangle with these corners."""
    left, bottom = area_xy[0] - 1e-6
    right, top = area_xy[1] + 1e-6
    x = xy[..., 0]
    y = xy[..., 1]
    inside: Bools = (x >= left) & (x <= right) & (y >= bottom) & (y <= top)
    return inside


def in_degrees(places: Collection[Places]) -> bool:
    """Whether all places are in degrees. A mix of degrees and metres is refused."""
    geographic, metric = ([p for p in places if p.degrees == kind] for kind in (True, False))
    if geographic and metric:
        raise InputError(
            f"{metric[0].source} is in metres but {geographic[0].source} in degrees; give both the same way"
        )
    return bool(geographic)


def require_not_vast(places: list[Places]) -> None:
    """Refuse a huge map. One outlier would stretch the area, and every grid on it."""
    if not places or in_degrees(places):
        return
    every_xy = np.concatenate([p.points for p in places])
    if (width_m := np.ptp(every_xy, axis=0).max()) > MAX_RADIUS_M:
        middle = np.median(every_xy, axis=0)
        farthest = max(places, key=lambda p: np.abs(p.points - middle).max())
        row = int(np.abs(farthest.points - middle).max(axis=1).argmax())
        raise InputError(
            f"{farthest.place(row)}: is the farthest point of a map that is {width_m / 1000:,.0f} km wide; "
            f"check that line, and that the positions are metres{_CROP}"
        )


def _plane(middle: Any) -> Any:
    from pyproj import Proj

    return Proj(proj="aeqd", lon_0=middle[0], lat_0=middle[1], ellps="WGS84")


def _metres(degrees: Floats, middle: Any) -> Floats:
    """[n, 2] Project degrees to metres. A million points take a second, so large arrays use several threads."""
    blocks = np.array_split(degrees, 1 + len(degrees) // _BLOCK)
    with ThreadPoolExecutor(min(len(blocks), os.cpu_count() or 1)) as pool:
        return np.concatenate(list(pool.map(lambda block: np.column_stack(_plane(middle)(*block.T)), blocks)))


def _advice(places: Places, row: int, middle: Floats | None) -> str:
    """A hint for a distant point. Swapping is suggested only if it would bring the point near the others."""
    swapped = places.points[row, ::-1]
    if not places.degrees or (np.abs(swapped) > (180, 90)).any():
        return _CROP
    return _SWAPPED if middle is None or np.hypot(*_plane(middle)(*swapped)) <= MAX_RADIUS_M else _CROP


def _busiest(places: Places, size_m: Floats) -> Floats:
    """The centre of a region with about the most distinct points. So a parked car counts once."""
    from scipy.spatial import KDTree

    # As complex numbers, rows sort several times faster and in the same order. np.unique would hash them, slowly.
    rows = np.sort(places.points.compress(places.possible, axis=0).view(np.complex128).ravel())
    if not len(rows):
        raise InputError(f"{places.source}: holds no possible position{_advice(places, 0, None)}")
    points = rows[np.append(True, rows[1:] != rows[:-1])].view(np.float64).reshape(-1, 2)
    points = points[:: 1 + len(points) // _COUNTED]
    space = points
    if places.degrees:
        east, north = np.radians(points).T
        space = _EARTH_RADIUS_M * np.column_stack(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        )
    step = 1 + len(points) // _TRIED
    start = points[::step][
        KDTree(space).query_ball_point(space[::step], size_m.mean() / 2, return_length=True).argmax()
    ]
    xy = np.column_stack(_plane(start)(*points.T)) if places.degrees else points - start
    # That was the best circle around a point; now slide the rectangle, and centre it on what it holds.
    shifts = np.stack(np.meshgrid(*np.linspace(-size_m, size_m, 17).T / 2), axis=-1).reshape(-1, 2)
    x, y = xy.T
    half_x, half_y = 0.4995 * size_m
    held = xy[max(((np.abs(x - east) <= half_x) & (np.abs(y - north) <= half_y) for east, north in shifts), key=np.sum)]
    centre = (held.min(axis=0) + held.max(axis=0)) / 2
    found: Floats = np.array(_plane(start)(*centre, inverse=True)) if places.degrees else start + centre
    return found
