"""What the readers of traces share."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.config.text import read_text
from dtmec_ray.config.units import parse_quantity
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.cells import distinct

JUMP_S = 1e-3  # How long a jump takes in an exact path.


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
