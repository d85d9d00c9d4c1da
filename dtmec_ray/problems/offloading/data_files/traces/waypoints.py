"""Traces that give the corners of exact paths: ns-2 and BonnMotion."""

import math
import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np

from dtmec_ray.config.text import read_text
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.traces.samples import JUMP_S, Reading, Sample, lines, number_at

_Order = tuple[float, int, str, list[float]]  # Time, line, the axis that it sets or "" for a move, and its numbers.
_NS2 = re.compile(r'(?:\$ns_?\s+at\s+(\S+)\s+"\s*)?\\?\$node_\((\d+)\)\s+(setdest|set)\s+([^"]*)"?')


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
