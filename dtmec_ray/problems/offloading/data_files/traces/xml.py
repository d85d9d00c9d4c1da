"""Traces in XML: SUMO's floating-car data, and GPX."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from xml.parsers import expat

from dtmec_ray.config.text import read_text
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.traces.samples import Reading, Sample, number_at

SUMO_KINDS = ("vehicle", "person", "container")
# SUMO records its options in a comment at the top, each as the user spelled it.
_SUMO_GEO = re.compile(r"""<fcd-output\.geo\s+value\s*=\s*["']\s*(true|yes|on|1|x|t)\s*["']""", re.I)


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
