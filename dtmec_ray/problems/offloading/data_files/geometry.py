"""Geometry in a table's cells, such as POINT(a b), and the coordinate system that it names."""

import re
from pathlib import Path
from typing import NamedTuple

from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.cells import Rows

_POINT = re.compile(r"(?:SRID=(\d+); ?)?POINT ?[ZM]{0,2} ?\( *([^\s()]+) +([^\s()]+)(?: +[^\s()]+)* *\)", re.I)
_WGS84 = re.compile(r"(.*[:/])?(CRS:?84|4326|4979)|WGS ?84", re.I)
_TRACK = re.compile(r"\[ *[\[(] *-?\d[\d.]* *, *-?\d|LINESTRING ?[ZM]{0,2} ?\(", re.I)
ONE_SAMPLE_A_ROW = (
    "a cell holds a whole track, and a row must be one sample; "
    "write each point as a row of its own, with its user and its time"
)


def require_wgs84(system: str) -> None:
    """Refuse a coordinate system whose numbers are not longitude and latitude. Another datum is off by metres only."""
    if _WGS84.fullmatch(system):
        return
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS.from_user_input(system)
        in_degrees = crs.is_geographic and crs.axis_info[0].unit_name == "degree"
        from_greenwich = crs.prime_meridian is not None and crs.prime_meridian.longitude == 0
    except CRSError:
        in_degrees = False
        from_greenwich = False
    if not (in_degrees and from_greenwich):
        raise InputError(f"its coordinates are in {system}; export it in WGS 84 (EPSG:4326)")


def holds_track(text: str) -> bool:
    return bool(_TRACK.search(text[:20_000]))


class SplitPoints(NamedTuple):
    """A table with two cells for each POINT. The header `NAME` of their column has become `NAME 1` and `NAME 2`."""

    rows: Rows
    name: str | None
    systems: set[str]  # The coordinate systems that the cells name.


def split_points(rows: Rows, path: Path) -> SplitPoints | None:
    """Split a table's POINT cells, or return None if it has none."""
    for delimiter in ",;\t|":
        for _, cells in rows.head(delimiter, path):
            if columns := [index for index, cell in enumerate(cells) if _POINT.fullmatch(cell)]:
                return _split(rows.split(delimiter, path), columns[0], len(cells))
    return None


def _split(rows: Rows, column: int, width: int) -> SplitPoints:
    name = None
    systems = set()
    in_body = False
    listed = list(rows)
    for _, cells in listed:
        if len(cells) > column and (point := _POINT.fullmatch(cells[column])):
            srid, first, second = point.groups("0")
            if int(srid):  # The number 0 names no system.
                systems.add(f"EPSG:{srid}")
            cells[column : column + 1] = first, second
            in_body = True
        elif len(cells) == width and not in_body:
            name = cells[column]
            cells[column : column + 1] = f"{name} 1", f"{name} 2"
        elif len(cells) > column:
            cells.insert(column, cells[column])  # It is no number, so the reader will refuse it and name its line.
    return SplitPoints(Rows.of_lists(listed, rows.delimiter or ","), name, systems)
