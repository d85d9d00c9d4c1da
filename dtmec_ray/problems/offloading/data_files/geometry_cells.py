"""Cells that hold a whole geometry: `POINT(a b)`, or a track."""

import csv
import io
import re

from dtmec_ray.errors import InputError

_POINT = re.compile(r"(?:SRID=\d+; ?)?POINT ?[ZM]{0,2} ?\( *([^\s()]+) +([^\s()]+)(?: +[^\s()]+)* *\)", re.I)
_SRID = re.compile(r"SRID=(\d+); ?POINT", re.I)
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


def named_systems(text: str) -> list[str]:
    """The coordinate systems that a table's POINT cells name. The number 0 names none."""
    return [f"EPSG:{number}" for number in sorted(set(_SRID.findall(text))) if int(number)]


def holds_track(text: str) -> bool:
    return bool(_TRACK.search(text[:20_000]))


def split_points(text: str) -> tuple[str, str | None] | None:
    """A table with two cells for each POINT, and the name of their column if it has one. None if it has no POINT.

    The header `NAME` becomes `NAME 1` and `NAME 2`.
    """
    first = next((line for line in text[:20_000].split("\n") if _POINT.search(line)), None)
    for delimiter in ",;\t|" if first else "":
        cells = next(csv.reader([first or ""], delimiter=delimiter))
        if columns := [index for index, cell in enumerate(cells) if _POINT.fullmatch(cell.strip())]:
            return _split(text, delimiter, columns[0], len(cells))
    return None


def _split(text: str, delimiter: str, column: int, width: int) -> tuple[str, str | None]:
    out = io.StringIO()
    name = None
    in_body = False
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n")
    for cells in csv.reader(io.StringIO(text), delimiter=delimiter):
        if len(cells) > column and (point := _POINT.fullmatch(cells[column].strip())):
            cells[column : column + 1] = point.groups()
            in_body = True
        elif len(cells) == width and not in_body:
            name = cells[column].strip()
            cells[column : column + 1] = f"{name} 1", f"{name} 2"
        elif len(cells) > column:
            cells.insert(column, cells[column])  # To be refused as no number, with its line.
        writer.writerow(cells)
    return out.getvalue(), name
