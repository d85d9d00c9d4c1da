"""Readers for movement traces: CSV, GeoLife, SUMO floating-car data, ns-2 and plain text."""

import glob
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from dtmec_ray.errors import InputError
from dtmec_ray.inputs.places import DEGREES, METRES, Places, table_places
from dtmec_ray.inputs.tables import Wanted, read_table
from dtmec_ray.inputs.text import read_text
from dtmec_ray.inputs.times import read_times_s
from dtmec_ray.inputs.tracks import Tracks
from dtmec_ray.inputs.units import parse_quantity

_SUFFIXES = {
    ".csv": "csv", ".tsv": "csv", ".plt": "geolife", ".xml": "sumo", ".tcl": "ns2", ".ns2": "ns2",
    ".ns_movements": "ns2", ".txt": "text", ".dat": "text",
}  # fmt: skip
_WHO_AND_WHEN: Wanted = {
    "time": ("time", "timestamp", "datetime", "t", "date", "seconds"),
    "user": ("user", "user_id", "id", "node", "vehicle", "vehicle_id"),
}


class Sample(NamedTuple):
    """One position of one user, and the line that gave it."""

    user: str
    time_s: float
    x: float
    y: float
    line: int


Reading = tuple[list[Sample], bool]  # The samples, and whether they are in degrees.


def read_tracks(pattern: str, kind: str | None, day_first: bool | None, degrees: bool | None) -> Tracks:
    """Read a file, a folder's files or a glob pattern's."""
    paths, kind = _find(pattern, kind)
    readers: dict[str, Callable[[Path], Reading]] = {
        "csv": lambda path: _read_csv(path, day_first),
        "geolife": _read_geolife,
        "sumo": _read_sumo,
        "ns2": _read_ns2,
        "text": _read_text,
    }
    readings = [readers[kind](path) for path in paths]
    if len({in_degrees for _, in_degrees in readings}) > 1:
        raise InputError(f"{pattern}: some files are in metres and some in degrees")
    samples = [(number, sample) for number, (some, _) in enumerate(readings) for sample in some]
    if not samples:
        raise InputError(f"{pattern}: holds no positions in the {kind} format")
    # A CSV file's users go on in the next file; in the other formats each file stands alone.
    names = [(0 if kind == "csv" else number, len(s.user), s.user) for number, s in samples]
    numbers = {name: number for number, name in enumerate(sorted(set(names)))}
    values = np.array([sample[1:4] for _, sample in samples])
    in_degrees = degrees if degrees is not None and kind in ("sumo", "text") else readings[0][1]
    places = Places(pattern, values[:, 1:], in_degrees, lambda i: f"{paths[samples[i][0]]}, line {samples[i][1].line}")
    return Tracks(np.array([numbers[name] for name in names]), values[:, 0], places, has_gaps=kind != "ns2")


def _find(pattern: str, kind: str | None) -> tuple[list[Path], str]:
    root = Path(pattern)
    if root.is_dir():
        paths = [p for p in sorted(root.rglob("*")) if p.suffix.lower() in _SUFFIXES and not p.name.startswith(".")]
        # GeoLife keeps labels.txt beside its trajectories.
        wanted = kind or ("geolife" if any(p.suffix.lower() == ".plt" for p in paths) else None)
        paths = [p for p in paths if _SUFFIXES[p.suffix.lower()] == wanted] or paths
    else:
        paths = [root] if root.exists() else sorted(map(Path, glob.glob(pattern, recursive=True)))
    if not paths:
        raise InputError(f"{pattern}: no trace file found")
    kinds = {kind or _SUFFIXES.get(path.suffix.lower(), "") for path in paths}
    if len(kinds) > 1 or "" in kinds:
        raise InputError(f"{pattern}: the file names do not tell one format; set traces.format")
    return paths, kinds.pop()


def _number(text: str, path: Path, line: int) -> float:
    try:
        return parse_quantity(text, "")
    except ValueError as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if (line := line.strip()) and not line.startswith("#"):
            yield number, line


def _read_csv(path: Path, day_first: bool | None) -> Reading:
    dated = {**_WHO_AND_WHEN, "date": ("date",), "time": ("time",)}
    table = read_table(path, [{**who, **where} for who in (dated, _WHO_AND_WHEN) for where in (DEGREES, METRES)])
    times = table.columns["time"].cells
    if "date" in table.columns and ":" in times[0] and not re.search(r"\d[/-]\d", times[0]):
        times[:] = map(" ".join, zip(table.columns["date"].cells, times, strict=True))
    users = [unicodedata.normalize("NFKC", cell) for cell in table.columns["user"].cells]
    if "" in users:
        raise table.fault("user", users.index(""), "the cell is empty")
    places = table_places(table)
    columns = (users, read_times_s(table, "time", day_first), *places.points.T, table.lines)
    return [Sample(*row) for row in zip(*columns, strict=True)], places.degrees


def _read_geolife(path: Path) -> Reading:
    """Six lines of header, then: latitude, longitude, 0, altitude, days since 1899-12-30, date, time."""
    samples = []
    for number, line in _lines(path):
        fields = line.split(",")
        if number <= 6 and len(fields) != 7:
            continue
        try:
            if len(fields) != 7:
                raise ValueError(line)
            # The text is exact to the second; the count of days is rounded.
            time_s = float(np.datetime64(f"{fields[5].strip()}T{fields[6].strip()}", "s").astype(np.int64))
        except ValueError:
            raise InputError(
                f"{path}, line {number}: expected latitude,longitude,0,altitude,days,YYYY-MM-DD,HH:MM:SS"
            ) from None
        samples.append(Sample("", time_s, _number(fields[1], path, number), _number(fields[0], path, number), number))
    return samples, True


def _read_sumo(path: Path) -> Reading:
    """`timestep` elements with `vehicle`, `person` and `container` children that have `id`, `x` and `y`."""
    text = read_text(path)
    samples: list[Sample] = []
    now_s: list[float] = []
    parser = expat.ParserCreate()

    def element(name: str, attributes: dict[str, str]) -> None:
        line = parser.CurrentLineNumber
        try:
            if name == "timestep":
                # With --human-readable-time, SUMO writes [days:]hours:minutes:seconds.
                parts = reversed(attributes["time"].split(":"))
                now_s[:] = [
                    sum(
                        _number(part, path, line) * unit_s
                        for part, unit_s in zip(parts, (1, 60, 3600, 86400), strict=False)
                    )
                ]
            elif name in ("vehicle", "person", "container") and now_s:
                x, y = (_number(attributes[axis], path, line) for axis in "xy")
                samples.append(Sample(f"{name} {attributes['id']}", now_s[0], x, y, line))
        except KeyError as error:
            raise InputError(f"{path}, line {line}: <{name}> has no attribute {error}") from None

    def entity(*_: object) -> None:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: XML entities are not read")

    parser.StartElementHandler, parser.EntityDeclHandler = element, entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid XML: {expat.ErrorString(error.code)}") from error
    # SUMO records its options in a comment at the top.
    return samples, bool(re.search(r'<fcd-output\.geo value="(true|1)"', text[:100_000]))


_NS2 = re.compile(r'(?:\$ns_?\s+at\s+(\S+)\s+"\s*)?\\?\$node_\((\d+)\)\s+(setdest|set)\s+([^"]*)"?')


def _read_ns2(path: Path) -> Reading:
    """`$node_(i) set X_ x`, at the start or at a time, and `$ns_ at t "$node_(i) setdest x y speed"`."""
    orders = defaultdict(list)
    for number, line in _lines(path):
        if "$node_" not in line:
            continue
        order = _NS2.match(line)
        words = order[4].split() if order else []
        if not order or len(words) != (3 if order[3] == "setdest" else 2):
            raise InputError(f"{path}, line {number}: expected `set X_ x` or `setdest x y speed`")
        axis = "" if order[3] == "setdest" else words.pop(0)
        values = [_number(word, path, number) for word in words]
        if not axis and values[2] < 0:
            raise InputError(f"{path}, line {number}: the speed is negative")
        orders[order[2]].append((_number(order[1], path, number) if order[1] else -math.inf, number, axis, values))
    paths = [_ns2_corners(node, sorted(some), path) for node, some in orders.items()]
    # A node that has arrived stays where it is until the scenario ends.
    end_s = max((corners[-1].time_s for corners in paths), default=0.0)
    return [sample for corners in paths for sample in (*corners, corners[-1]._replace(time_s=end_s))], False


def _ns2_corners(node: str, orders: list[tuple[float, int, str, list[float]]], path: Path) -> list[Sample]:
    start = {axis: values[0] for time_s, _, axis, values in orders if time_s <= 0}
    if not {"X_", "Y_"} <= set(start):
        raise InputError(f"{path}, line {orders[0][1]}: node {node} has no starting X_ and Y_")
    corners = [Sample(node, 0.0, start["X_"], start["Y_"], orders[0][1])]
    for time_s, line, axis, values in orders:
        if axis not in ("", "X_", "Y_") or (axis and time_s <= 0):
            continue
        time_s = max(time_s, 0.0)
        # A new order cuts short the leg that is under way.
        times, xs, ys = zip(*(corner[1:4] for corner in corners[-2:]), strict=True)
        here = Sample(node, time_s, float(np.interp(time_s, times, xs)), float(np.interp(time_s, times, ys)), line)
        if corners[-1].time_s >= time_s:
            corners.pop()
        corners.append(here)
        if axis:
            corners[-1] = here._replace(x=values[0]) if axis == "X_" else here._replace(y=values[0])
            if len(corners) == 1 or corners[-2].time_s < time_s - 1e-3:
                corners.insert(-1, here._replace(time_s=time_s - 1e-3))  # A jump, not a slow drift.
        elif values[2] > 0:
            x, y, speed_mps = values
            corners.append(Sample(node, time_s + math.hypot(x - here.x, y - here.y) / speed_mps, x, y, line))
    return corners


def _read_text(path: Path) -> Reading:
    """Lines of `time x y` for one user."""
    samples = []
    for number, line in _lines(path):
        fields = re.split(r"\s*[;\s]\s*", re.sub(r",\s+", " ", line))
        fields = line.split(",") if len(fields) == 1 else [field.replace(",", ".") for field in fields]
        if len(fields) < 3:
            raise InputError(f"{path}, line {number}: expected `time x y`, not '{line:.40}'")
        time_s, x, y = (_number(field, path, number) for field in fields[:3])
        samples.append(Sample("", time_s, x, y, number))
    return samples, False
