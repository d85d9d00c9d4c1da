"""What the readers of traces share, and the formats that are no tables: SUMO's XML, GPX, ns-2 and BonnMotion."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.config.text import read_text
from dtmec_ray.config.units import parse_quantity
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.cells import distinct

JUMP_S = 1e-3  # How long a jump takes in an exact path.
SUMO_KINDS = ("vehicle", "person", "container")
# SUMO records its options in a comment at the top, each as the user spelled it.
_SUMO_GEO = re.compile(r"""<fcd-output\.geo\s+value\s*=\s*["']\s*(true|yes|on|1|x|t)\s*["']""", re.I)
_Order = tuple[float, int, str, list[float]]  # Time, line, the axis that it sets or "" for a move, and its numbers.
_NS2 = re.compile(r'(?:\$ns_?\s+at\s+(\S+)\s+"\s*)?\\?\$node_\((\d+)\)\s+(setdest|set)\s+([^"]*)"?')


class Sample(NamedTuple):
    """One position of one user, and the line that gave it."""

    user: str
    time_s: float
    x: float
    y: float
    line: int


@dataclass(frozen=True, eq=False)
class Reading:
    """One file's samples, with an entry for each in every array."""

    names: list[str]
    user: Ints  # Indices into `names`.
    time_s: Floats
    xy: Floats  # [n, 2]
    lines: Ints
    degrees: bool | None = None  # None where the file does not say.
    exact: bool = False  # The samples are the corners of a path without gaps.
    shared: bool = False  # Whether a name means the same user in the other files.
    assumes_units: bool = False  # True if the file does not state its units.

    @classmethod
    def of(cls, samples: list[Sample], degrees: bool | None = None, *, exact: bool = False) -> "Reading":
        names, user = distinct(pa.array([sample.user for sample in samples], pa.string()))
        values = np.array([sample[1:] for sample in samples], dtype=np.float64).reshape(-1, 4)
        return cls(names, user, values[:, 0], values[:, 1:3], values[:, 3].astype(np.int64), degrees, exact)


def number_at(text: str, path: Path, line: int) -> float:
    try:
        return parse_quantity(text, "")
    except ValueError as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def lines(path: Path) -> Iterator[tuple[int, str]]:
    """The file's lines that are neither empty nor comments, with their numbers."""
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if (line := line.strip()) and not line.startswith("#"):
            yield number, line


def read_sumo(path: Path) -> Reading:
    """`timestep` elements with `vehicle`, `person` and `container` children that have `id`, `x` and `y`."""
    text = read_text(path)
    samples: list[Sample] = []
    now_s: list[float] = []

    def start(name: str, attributes: dict[str, str], line: int) -> None:
        if name == "timestep":
            now_s[:] = [sumo_time_s(attributes["time"], path, line)]
        elif name in SUMO_KINDS and now_s:
            x, y = (number_at(attributes[axis], path, line) for axis in "xy")
            samples.append(Sample(f"{name} {attributes['id']}", now_s[0], x, y, line))

    _parse(path, text, start)
    return Reading.of(samples, bool(_SUMO_GEO.search(text[:100_000])) or None)


def sumo_time_s(text: str, path: Path, line: int) -> float:
    """Seconds or, with --human-readable-time, [days:]hours:minutes:seconds."""
    parts = zip(reversed(text.split(":")), (1, 60, 3600, 86400), strict=False)
    return sum(number_at(part, path, line) * unit_s for part, unit_s in parts)


def read_gpx(path: Path) -> Reading:
    """Each `trk` is a user, and each `trkpt` a sample. Waypoints and routes are plans, not movement."""
    samples: list[Sample] = []
    track = 0
    point: Sample | None = None

    def start(name: str, attributes: dict[str, str], line: int) -> None:
        nonlocal track, point
        track += name == "trk"
        if name == "trkpt":
            x, y = (number_at(attributes[axis], path, line) for axis in ("lon", "lat"))
            point = Sample(str(track), 0.0, x, y, line)

    def end(name: str, text: str) -> None:
        nonlocal point
        if point and name in ("time", "trkpt"):
            try:
                moment = datetime.fromisoformat(text if name == "time" else "")
            except ValueError:
                raise InputError(
                    f"{path}, line {point.line}: <trkpt> needs a <time> such as 2024-01-31T12:00:00Z"
                ) from None
            samples.append(point._replace(time_s=(moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()))
            point = None

    _parse(path, read_text(path), start, end)
    return Reading.of(samples, degrees=True)


def _parse(
    path: Path,
    text: str,
    start: Callable[[str, dict[str, str], int], None],
    end: Callable[[str, str], None] | None = None,
) -> None:
    """Call `start` and `end` for each element, by its name without a prefix."""
    parser = expat.ParserCreate()
    characters: list[str] = []

    def opened(name: str, attributes: dict[str, str]) -> None:
        characters.clear()
        try:
            start(name.rpartition(":")[2], attributes, parser.CurrentLineNumber)
        except KeyError as error:
            raise InputError(f"{path}, line {parser.CurrentLineNumber}: <{name}> has no attribute {error}") from None

    def entity(*_: object) -> None:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: XML entities are not read")

    parser.StartElementHandler = opened
    parser.EntityDeclHandler = entity
    if end:
        parser.CharacterDataHandler = characters.append
        parser.EndElementHandler = lambda name: end(name.rpartition(":")[2], "".join(characters).strip())
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid XML: {expat.ErrorString(error.code)}") from error


def read_ns2(path: Path) -> Reading:
    """`$node_(i) set X_ x`, at the start or at a time, and `$ns_ at t "$node_(i) setdest x y speed"`."""
    orders: dict[str, list[_Order]] = defaultdict(list)
    for number, line in lines(path):
        if "$node_" not in line:
            continue
        order = _NS2.match(line)
        words = order[4].split() if order else []
        if not order or len(words) != (3 if order[3] == "setdest" else 2):
            raise InputError(f"{path}, line {number}: expected `set X_ x` or `setdest x y speed`")
        axis = "" if order[3] == "setdest" else words.pop(0)
        values = [number_at(word, path, number) for word in words]
        if not axis and values[2] < 0:
            raise InputError(f"{path}, line {number}: the speed is negative")
        orders[order[2]].append((number_at(order[1], path, number) if order[1] else -math.inf, number, axis, values))
    paths = {node: _ns2_corners(node, sorted(some), path) for node, some in orders.items()}
    # The file does not say when its scenario ends, and a slow last leg may go on for hours after all else has stopped.
    if (end_s := max((order[0] for some in orders.values() for order in some), default=0.0)) > 0:
        paths = {node: _cut(corners, end_s) for node, corners in paths.items()}
    return _coming_and_going(orders, paths) or _until_the_end(list(paths.values()))


def _cut(corners: list[Sample], end_s: float) -> list[Sample]:
    kept = [corner for corner in corners if corner.time_s < end_s]
    return corners if len(kept) == len(corners) else [*kept, _at(corners, end_s, corners[len(kept)].line)]


def _at(corners: list[Sample], time_s: float, line: int) -> Sample:
    """Where a path is at that time."""
    times, xs, ys = zip(*(corner[1:4] for corner in corners), strict=True)
    return Sample(
        corners[0].user, time_s, float(np.interp(time_s, times, xs)), float(np.interp(time_s, times, ys)), line
    )


def _coming_and_going(orders: dict[str, list[_Order]], paths: dict[str, list[Sample]]) -> Reading | None:
    """The reading of a file that places nodes as they appear, as SUMO's export does; None for any other."""
    moves = {node: [order for order in some if not order[2]] for node, some in orders.items()}
    timed = sorted((order for some in moves.values() for order in some), key=lambda order: order[1])
    if not all(moves.values()) or not timed or all(some[0][1] < timed[0][1] for some in orders.values()):
        return None
    # SUMO's destination is where the vehicle is at that time, so the first is where it was placed.
    if all(tuple(moves[node][0][3][:2]) == corners[0][2:4] for node, corners in paths.items()):
        return Reading.of([Sample(node, t, x, y, line) for node in moves for t, line, _, (x, y, _) in moves[node]])
    # Other generators write node after node, each from time 0.
    if any(later[0] < earlier[0] for earlier, later in pairwise(timed)) or not any(m[0][0] > 0 for m in moves.values()):
        return None
    late = {node: moves[node][0][0] if orders[node][0][1] > timed[0][1] else 0.0 for node in paths}
    return Reading.of([c for node, corners in paths.items() for c in corners if c.time_s >= late[node]], exact=True)


def _until_the_end(paths: list[list[Sample]]) -> Reading:
    """A node that has arrived stays where it is until the scenario ends."""
    end_s = max((corners[-1].time_s for corners in paths), default=0.0)
    return Reading.of([c for corners in paths for c in (*corners, corners[-1]._replace(time_s=end_s))], exact=True)


def _ns2_corners(node: str, orders: list[_Order], path: Path) -> list[Sample]:
    start = {axis: values[0] for time_s, _, axis, values in orders if time_s <= 0}
    if not {"X_", "Y_"} <= set(start):
        raise InputError(f"{path}, line {orders[0][1]}: node {node} has no starting X_ and Y_")
    corners = [Sample(node, 0.0, start["X_"], start["Y_"], orders[0][1])]
    for time_s, line, axis, values in orders:
        if axis not in ("", "X_", "Y_") or (axis and time_s <= 0):
            continue
        time_s = max(time_s, 0.0)
        # A new order cuts short the leg that is under way.
        here = _at(corners[-2:], time_s, line)
        if corners[-1].time_s >= time_s:
            corners.pop()
        corners.append(here)
        if axis:
            corners[-1] = here._replace(x=values[0]) if axis == "X_" else here._replace(y=values[0])
            if len(corners) == 1 or corners[-2].time_s < time_s - JUMP_S:
                corners.insert(-1, here._replace(time_s=time_s - JUMP_S))  # A jump, not a slow drift.
        elif values[2] > 0:
            x, y, speed_mps = values
            corners.append(Sample(node, time_s + math.hypot(x - here.x, y - here.y) / speed_mps, x, y, line))
    return corners


def read_bonnmotion(path: Path) -> Reading:
    """Each line is one node, with repeated `time x y`. After a first line `#3D`, each waypoint also has a z."""
    width = 4 if read_text(path).lstrip().upper().startswith("#3D") else 3
    paths: list[list[Sample]] = []
    for number, line in lines(path):
        values = [number_at(word, path, number) for word in line.split()]
        if len(values) % width or any(later < earlier for earlier, later in pairwise(values[::width])):
            raise InputError(f"{path}, line {number}: expected waypoints of {width} numbers each, in order of time")
        waypoints = zip(values[::width], values[1::width], values[2::width], strict=True)
        paths.append([Sample(str(len(paths)), time_s, x, y, number) for time_s, x, y in waypoints])
    return _until_the_end(paths)
