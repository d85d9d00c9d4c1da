"""What the readers of traces share."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dtmec_ray.errors import InputError
from dtmec_ray.inputs.text import read_text
from dtmec_ray.inputs.units import parse_quantity


class Sample(NamedTuple):
    """One position of one user, and the line that gave it."""

    user: str
    time_s: float
    x: float
    y: float
    line: int


class Reading(NamedTuple):
    """One file's samples."""

    samples: list[Sample]
    degrees: bool | None = None  # None where the file does not say.
    exact: bool = False  # The samples are the corners of a path without gaps.
    shared: bool = False  # Its users' names go on in the next file.
    note: str = ""  # A warning, given once for all files.


def number_at(text: str, path: Path, line: int) -> float:
    try:
        return parse_quantity(text, "")
    except ValueError as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def lines(path: Path) -> Iterator[tuple[int, str]]:
    """Those that are neither empty nor comments, with their numbers."""
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if (line := line.strip()) and not line.startswith("#"):
            yield number, line
