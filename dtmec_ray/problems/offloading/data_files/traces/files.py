"""Finding trace files, and joining what their readers give."""

import glob
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError, InputWarning, warn
from dtmec_ray.problems.offloading.data_files.headers import Columns
from dtmec_ray.problems.offloading.data_files.places import Places, look_like_degrees
from dtmec_ray.problems.offloading.data_files.table_kinds import CONVERTERS
from dtmec_ray.problems.offloading.data_files.traces.formats import (
    Reading,
    read_bonnmotion,
    read_gpx,
    read_ns2,
    read_sumo,
)
from dtmec_ray.problems.offloading.data_files.traces.rows import TableOptions, read_csv, read_geolife, read_plain
from dtmec_ray.problems.offloading.data_files.traces.tracks import Tracks

_SUFFIXES = {
    ".csv": "csv", ".tsv": "csv", ".plt": "geolife", ".xml": "sumo", ".tcl": "ns2", ".ns2": "ns2",
    ".ns_movements": "ns2", ".txt": "text", ".dat": "text", ".gpx": "gpx", ".movements": "bonnmotion",
}  # fmt: skip
# Unix time in each unit has exceeded this value since 1973. In seconds, it will not for 3,000 years.
_UNIX_UNITS = (("ns", "nanoseconds", 1e17), ("us", "microseconds", 1e14), ("ms", "milliseconds", 1e11))
_READERS: dict[str, Callable[[Path], Reading]] = {
    "geolife": read_geolife,
    "sumo": read_sumo,
    "ns2": read_ns2,
    "text": read_plain,
    "gpx": read_gpx,
    "bonnmotion": read_bonnmotion,
}
_SHOWN_BYTES = 5_000_000


def read_tracks(
    pattern: str,
    kind: str | None,
    day_first: bool | None,
    degrees: bool | None,
    columns: Columns | None = None,
    frame_rate_hz: float | None = None,
    sheet: str | None = None,
) -> Tracks:
    """Read a file, a folder's files or a glob pattern's."""
    paths, kind = _find(pattern, kind, tabular=columns is not None)
    if columns is not None and kind not in ("csv", "text"):
        raise InputError(f"{pattern}: traces.columns is for tables, not for the {kind} format")
    if frame_rate_hz and kind not in ("csv", "text"):
        raise InputError(f"{pattern}: traces.frame_rate_hz is for tables; the {kind} format has its times in seconds")
    tabular = columns is not None or kind == "csv" or (kind == "sumo" and _kind(paths[0]) == "csv")
    if sheet is not None and not tabular:
        raise InputError(f"{pattern}: traces.sheet is for .xlsx files, not for the {kind} format")
    if day_first is not None and not tabular:
        warn(f"{pattern}: traces.day_first has no effect on the {kind} format")
    options = TableOptions(columns, day_first, in_frames=bool(frame_rate_hz), sheet=sheet)
    readings = read_each(paths, lambda path: read_csv(path, options) if tabular else _READERS[kind](path))
    said = {bool(reading.degrees) for reading in readings if len(reading.time_s)}
    if len(said) > 1:
        raise InputError(f"{pattern}: some files are in metres and some in degrees")
    if not said:
        raise InputError(f"{pattern}: holds no positions in the {kind} format")
    in_degrees = said.pop()
    if degrees is False and in_degrees and kind != "sumo":
        raise InputError(f"{pattern}: has latitudes and longitudes, so traces.degrees cannot be false")
    time_s = np.concatenate([reading.time_s for reading in readings]) / (frame_rate_hz or 1.0)
    xy = np.concatenate([reading.xy for reading in readings])
    if degrees is None and any(reading.degrees is None for reading in readings) and look_like_degrees(xy):
        raise InputError(
            f"{pattern}: x and y look like degrees, since as metres they would all be within a few metres; "
            "set traces.degrees to true or false"
        )
    lines = np.concatenate([reading.lines for reading in readings])
    ends = np.cumsum([len(reading.lines) for reading in readings])

    def locate(sample: int) -> str:
        return f"{paths[ends.searchsorted(sample, side='right')]}, line {lines[sample]}"

    _refuse_finer_unix_time(time_s, locate)
    places = Places(pattern, xy, in_degrees if degrees is None else degrees, locate)
    return Tracks(
        _users(readings),
        time_s,
        places,
        has_gaps=not all(reading.exact for reading in readings),
        assumes_units=any(reading.assumes_units for reading in readings),
        may_be_merged=tabular and len(readings) == 1 and not readings[0].shared and readings[0].names == [""],
    )


def _users(readings: list[Reading]) -> Ints:
    """Each sample's user, numbered by file and then by name; shorter names first, so that 9 comes before 10."""
    keys = [[(0 if r.shared else file, len(name), name) for name in r.names] for file, r in enumerate(readings)]
    numbers = {key: number for number, key in enumerate(sorted({key for some in keys for key in some}))}
    by_file = (np.array([numbers[key] for key in some], dtype=np.int64) for some in keys)
    return np.concatenate([own[reading.user] for own, reading in zip(by_file, readings, strict=True)])


def _refuse_finer_unix_time(time_s: Floats, locate: Callable[[int], str]) -> None:
    for unit, name, least in _UNIX_UNITS:
        if time_s.min() > least:
            raise InputError(
                f"{locate(0)}: the time {time_s[0]:.0f} looks like Unix time in {name}; say so in traces.columns, "
                f"as in {{time_{unit}: HEADER}} or [time_{unit}, user, x, y]"
            )


def _kind(path: Path) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return "csv" if suffix in CONVERTERS else _SUFFIXES.get(suffix, "")


def _find(pattern: str, kind: str | None, *, tabular: bool) -> tuple[list[Path], str]:
    root = Path(pattern)
    if root.is_dir():
        paths = [p for p in sorted(root.rglob("*")) if _kind(p) and p.is_file() and not p.name.startswith(".")]
        # Beside traces in text, other tables are more likely their documentation.
        paths = [p for p in paths if p.suffix.lower() not in CONVERTERS] or paths
        # GeoLife keeps labels.txt beside its trajectories.
        wanted = kind or ("geolife" if any(_kind(p) == "geolife" for p in paths) else None)
        paths = [p for p in paths if _kind(p) == wanted] or paths
    else:
        paths = [root] if root.exists() else sorted(map(Path, glob.glob(pattern, recursive=True)))
    # A file that was unpacked beside its archive must not count twice.
    plain = set(paths)
    paths = [p for p in paths if p.suffix.lower() != ".gz" or p.with_suffix("") not in plain]
    if not paths:
        raise InputError(f"{pattern}: no trace file found")
    kinds = {kind or _kind(path) for path in paths}
    if tabular and kinds <= {"", "csv", "text"}:
        return paths, "csv"
    if len(kinds) > 1 or "" in kinds:
        known = ", ".join(["csv", *_READERS])
        raise InputError(f"{pattern}: the file names do not tell one format; set traces.format to one of {known}")
    return paths, kinds.pop()


def read_each(paths: list[Path], read: Callable[[Path], Reading]) -> list[Reading]:
    """Read each file. Equal warnings of several files become one, and a terminal shows the progress."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn

    sizes = [path.stat().st_size if path.exists() else 0 for path in paths]
    quiet = sum(sizes) < _SHOWN_BYTES or not sys.stderr.isatty()
    columns = (SpinnerColumn(), *Progress.get_default_columns())
    readings = []
    # The warnings, by their text without the file name and numbers.
    alike: dict[str, dict[Path, str]] = defaultdict(dict)
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=quiet) as progress:
        task = progress.add_task("Reading traces", total=sum(sizes))
        for path, size in zip(paths, sizes, strict=True):
            with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
                readings.append(read(path))
            for message in (str(warning.message) for warning in caught):
                alike[re.sub(r"\d+", "", message.removeprefix(str(path)))].setdefault(path, message)
            progress.advance(task, size)
    for messages in alike.values():
        first, *others = messages.values()
        warn(f"{first} (and in {len(others):,} more files)" if others else first)
    return readings
