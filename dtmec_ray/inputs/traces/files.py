"""Finding trace files, and joining what their readers give."""

import glob
from collections.abc import Callable
from pathlib import Path

import numpy as np

from dtmec_ray.errors import InputError, warn
from dtmec_ray.inputs.headers import Columns
from dtmec_ray.inputs.places import Places
from dtmec_ray.inputs.traces.rows import read_csv, read_geolife, read_plain
from dtmec_ray.inputs.traces.samples import Reading
from dtmec_ray.inputs.traces.tracks import Tracks
from dtmec_ray.inputs.traces.waypoints import read_bonnmotion, read_ns2
from dtmec_ray.inputs.traces.xml import read_gpx, read_sumo

_SUFFIXES = {
    ".csv": "csv", ".tsv": "csv", ".plt": "geolife", ".xml": "sumo", ".tcl": "ns2", ".ns2": "ns2",
    ".ns_movements": "ns2", ".txt": "text", ".dat": "text", ".gpx": "gpx", ".movements": "bonnmotion",
}  # fmt: skip
_READERS: dict[str, Callable[[Path], Reading]] = {
    "geolife": read_geolife,
    "sumo": read_sumo,
    "ns2": read_ns2,
    "text": read_plain,
    "gpx": read_gpx,
    "bonnmotion": read_bonnmotion,
}


def read_tracks(
    pattern: str, kind: str | None, day_first: bool | None, degrees: bool | None, columns: Columns | None = None
) -> Tracks:
    """Read a file, a folder's files or a glob pattern's."""
    paths, kind = _find(pattern, kind, tabular=columns is not None)
    if columns is not None and kind not in ("csv", "text"):
        raise InputError(f"{pattern}: traces.columns is for tables, not for the {kind} format")
    tabular = columns is not None or kind == "csv" or (kind == "sumo" and _kind(paths[0]) == "csv")
    if day_first is not None and not tabular:
        warn(f"{pattern}: traces.day_first has no effect on the {kind} format")
    readings = [read_csv(path, day_first, columns) if tabular else _READERS[kind](path) for path in paths]
    if notes := [reading.note for reading in readings if reading.note]:
        warn(notes[0] + (f" (and in {len(notes) - 1} more files)" if notes[1:] else ""))
    said = {bool(reading.degrees) for reading in readings if reading.samples}
    if len(said) > 1:
        raise InputError(f"{pattern}: some files are in metres and some in degrees")
    if not said:
        raise InputError(f"{pattern}: holds no positions in the {kind} format")
    in_degrees = said.pop()
    if degrees is False and in_degrees and kind != "sumo":
        raise InputError(f"{pattern}: has latitudes and longitudes, so traces.degrees cannot be false")
    samples = [(number, sample) for number, reading in enumerate(readings) for sample in reading.samples]
    names = [(0 if readings[number].shared else number, len(s.user), s.user) for number, s in samples]
    numbers = {name: number for number, name in enumerate(sorted(set(names)))}
    values = np.array([sample[1:4] for _, sample in samples])
    xy = values[:, 1:]
    if degrees is None and not in_degrees and 0 < np.ptp(xy, axis=0).max() < 1 < np.abs(xy).max() <= 180:
        warn(f"{pattern}: read as metres, all of it lies within 1 m; if these are degrees, set traces.degrees to true")
    places = Places(
        pattern,
        xy,
        in_degrees if degrees is None else degrees,
        lambda i: f"{paths[samples[i][0]]}, line {samples[i][1].line}",
    )
    exact = all(reading.exact for reading in readings)
    return Tracks(np.array([numbers[name] for name in names]), values[:, 0], places, has_gaps=not exact)


def _kind(path: Path) -> str:
    return _SUFFIXES.get(Path(path.name.lower().removesuffix(".gz")).suffix, "")


def _find(pattern: str, kind: str | None, *, tabular: bool) -> tuple[list[Path], str]:
    root = Path(pattern)
    if root.is_dir():
        paths = [p for p in sorted(root.rglob("*")) if _kind(p) and p.is_file() and not p.name.startswith(".")]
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
