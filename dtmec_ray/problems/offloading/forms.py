"""The forms that a scenario's keys take."""

import functools
import hashlib
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from dtmec_ray.config.schema import Count, Hertz, Metres, Number, Seconds, Section
from dtmec_ray.files import write_atomically
from dtmec_ray.problems.offloading.constants import Table, is_file, known_name
from dtmec_ray.problems.offloading.data_files.places import MAX_RADIUS_M

Xy = tuple[Metres, Metres]


class Pattern(Section):
    """Points made by a rule."""

    grid: tuple[Count, Count] | None = None
    clusters: Count | None = None
    step_m: Annotated[Metres, Field(ge=1e-3)] | None = None  # A square grid, as large as the area.

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if sum(rule is not None for rule in (self.grid, self.clusters, self.step_m)) != 1:
            raise ValueError("give one of grid: [columns, rows], step_m: metres and clusters: count")
        return self


class LatLon(Section):
    """A place on the globe, in degrees."""

    latitude: Number = Field(ge=-90, le=90)
    longitude: Number = Field(ge=-180, le=180)


class Deviations(Section):
    """The twin's deviation for each kind of CPU."""

    user: Hertz = 0.0
    device: Hertz = 0.0
    uav: Hertz = 0.0


class DataFile(Section):
    """A table file, with the meaning of its columns if its header does not give it."""

    path: str
    columns: tuple[str | None, ...] | dict[str, str] | None = None
    sheet: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None  # For a workbook with several sheets.

    @field_validator("columns", mode="before")
    @classmethod
    def _list_or_mapping(cls, value: Any) -> Any:
        if isinstance(value, Mapping) and all(isinstance(name, str | int) for name in value.values()):
            return {key: str(name) for key, name in value.items()}
        if value is None or (isinstance(value, list | tuple) and all(isinstance(name, str | None) for name in value)):
            return value
        raise ValueError("expected a list of names and nulls, as in [null, x, y], or names with their headers")


class Traces(DataFile):
    """Recorded movement, in a file, a folder or the files of a glob pattern."""

    format: Literal["csv", "geolife", "sumo", "ns2", "text", "gpx", "bonnmotion"] | None = Field(
        None, description="null: by file name."
    )
    max_gap_s: Seconds = Field(120.0, gt=0, description="A longer gap between samples cuts a track in two.")
    day_first: bool | None = Field(None, description="Whether 01/02/2024 is in February; null: as the file shows.")
    degrees: bool | None = Field(None, description="Whether x and y are longitude and latitude.")
    frame_rate_hz: Hertz | None = Field(None, gt=0, description="Frames in a second, where the times count frames.")


def _shape(value: Any) -> str:
    if isinstance(value, DataFile) or (isinstance(value, Mapping) and {"path", "columns", "sheet"} & set(value)):
        return "<table>"
    return "<file>" if isinstance(value, str) else "<keys>" if isinstance(value, Mapping | Section) else "<plain>"


def _mapping_or_plain(value: Any) -> str:
    return _shape(value).replace("<file>", "<plain>").replace("<table>", "<keys>")


Points = Annotated[
    Annotated[str, Tag("<file>")]
    | Annotated[DataFile, Tag("<table>")]
    | Annotated[Pattern, Tag("<keys>")]
    | Annotated[tuple[Xy, ...], Tag("<plain>")],
    Discriminator(_shape),
]
Place = Annotated[Annotated[LatLon, Tag("<keys>")] | Annotated[Xy, Tag("<plain>")], Discriminator(_mapping_or_plain)]
Deviation = Annotated[
    Annotated[Deviations, Tag("<keys>")] | Annotated[Hertz, Tag("<plain>")], Discriminator(_mapping_or_plain)
]
as_range = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else (value, value))


File = Annotated[
    Annotated[str, Tag("<file>")] | Annotated[DataFile, Tag("<table>")],
    Discriminator(lambda value: "<file>" if isinstance(value, str) else "<table>"),
]
Channel = Annotated[
    Annotated[str, AfterValidator(lambda name: name if is_file(name) else known_name(name)), Tag("<file>")]
    | Annotated[DataFile, Tag("<table>")]
    | Table,
    Discriminator(lambda value: _shape(value).replace("<keys>", "<table>")),
]
Centre = Annotated[
    Annotated[Literal["busiest"], Tag("<file>")] | Annotated[LatLon, Tag("<keys>")] | Annotated[Xy, Tag("<plain>")],
    Discriminator(lambda value: _shape(value).replace("<table>", "<keys>")),
]
_Side = Annotated[Metres, Field(gt=0, le=MAX_RADIUS_M)]


class Region(Section):
    """The part of a map that a scenario keeps."""

    centre: Centre
    size_m: Annotated[tuple[_Side, _Side], as_range]


def data_file(value: object) -> DataFile | None:
    """A key's value as a file, if it names one."""
    return DataFile(path=value) if isinstance(value, str) else value if isinstance(value, DataFile) else None


def with_frames_saved(data: Any, folder: Path | None = None) -> Any:
    """Replace each DataFrame in `data` by the path of a CSV file. Without `folder`, the files are temporary."""
    if isinstance(data, Mapping):
        return {key: with_frames_saved(value, folder) for key, value in data.items()}
    if isinstance(data, list):
        return [with_frames_saved(value, folder) for value in data]
    pandas = sys.modules.get("pandas")  # If pandas was never imported, there is no DataFrame.
    if pandas is None or not isinstance(data, pandas.DataFrame):
        return data
    text = data.to_csv(index=any(name and name not in data for name in data.index.names), lineterminator="\n")
    path = (folder or Path(_scratch().name)) / f"DataFrame_{hashlib.sha256(text.encode()).hexdigest()[:12]}.csv"
    write_atomically(path, text)
    return str(path.resolve())


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="dtmec-")
