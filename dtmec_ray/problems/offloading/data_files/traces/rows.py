"""Traces with a sample in each row: CSV, SUMO's CSV, GeoLife and plain text."""

import contextlib
import re
import unicodedata
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dateutil import parser
from pyarrow import compute

from dtmec_ray.arrays import Floats
from dtmec_ray.config.units import plain_number
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.cells import Strings, are_filled, distinct, plain_numbers
from dtmec_ray.problems.offloading.data_files.headers import Columns, MissingColumnsError, Wanted
from dtmec_ray.problems.offloading.data_files.places import DEGREES, METRES, states_position_unit, table_places
from dtmec_ray.problems.offloading.data_files.table_files import NoRowsError, read_table
from dtmec_ray.problems.offloading.data_files.tables import Table
from dtmec_ray.problems.offloading.data_files.traces.formats import (
    SUMO_KINDS,
    Reading,
    Sample,
    lines,
    number_at,
    sumo_time_s,
)

_WHO: Wanted = {"user": ("user", "user_id", "id", "node", "vehicle", "vehicle_id")}
_WHEN: Wanted = {"time": ("time", "timestamp", "datetime", "t", "date", "seconds")}
_DATED: Wanted = {"time": ("time",), "date": ("date",)}
_FRAMES: Wanted = {"time": ("frame", "frame_id", *_WHEN["time"])}
_SUMO_CSV = {
    kind: {"time": ("timestep_time",), "user": (f"{kind}_id",), "x": (f"{kind}_x",), "y": (f"{kind}_y",)}
    for kind in SUMO_KINDS
}
_POINT_TO_COLUMNS = "say what it holds with traces.columns, as in [time, user, x, y, null]"
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_CLOCK_WITHOUT_DATE = re.compile(r"(?!.*\d[/-]\d).*:.*")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-]\d{2,4}(?!\d)")
_DOTTED_TIME = re.compile(r"^(\d+[./-]\d+[./-]\d+)[_T ](\d\d?)[._-](\d\d)[._-](\d\d)")  # As in a file's name.
_DATE = re.compile(r"\d+[./-]\d+[./-]\d+|.*\d:\d\d|\d{8}T")


class TableOptions(NamedTuple):
    """What a scenario says of its tables of samples."""

    columns: Columns | None
    day_first: bool | None
    in_frames: bool  # Whether the times are counts of frames.
    sheet: str | None = None


def read_csv(path: Path, options: TableOptions) -> Reading:
    """A table of time, user and position. With `columns`, one without users is a single user's."""
    times = [_FRAMES] if options.in_frames else [_DATED, _WHEN]
    users = [_WHO] if options.columns is None else [_WHO, {}]
    layouts = [{**when, **who, **where} for who in users for when in times for where in (DEGREES, METRES)]
    try:
        table = _without_empty_steps(read_table(path, layouts, options.columns, sheet=options.sheet))
    except MissingColumnsError:
        if options.columns is None and (samples := _read_sumo_csv(path, options.sheet)):
            return Reading.of(samples)
        raise
    except NoRowsError:
        if options.columns is not None:
            return Reading.of([])  # Data sets with a file for each user have empty ones.
        raise
    if not len(table.lines):
        return Reading.of([])
    xy = table_places(table).points
    time_s = read_times_s(table, options.day_first)
    names = [""]
    user = np.zeros(len(time_s), dtype=np.int64)
    if "user" in table.columns:
        cells, user = distinct(table.columns["user"].cells)
        names = [unicodedata.normalize("NFKC", cell) for cell in cells]
        if "" in names:
            raise table.fault("user", (user == names.index("")).argmax(), "the cell is empty")
    return _checked(Reading(names, user, time_s, xy, table.lines), table, options)


def _checked(reading: Reading, table: Table, options: TableOptions) -> Reading:
    """The reading, with what its table's columns say of it."""
    time = table.columns["time"]
    named = "user" in table.columns
    if options.in_frames and (time.unit or has_dates(table)):
        raise table.fault("time", 0, "has times and not frames, so leave out traces.frame_rate_hz")
    states_time_unit = options.in_frames or bool(time.unit) or has_dates(table)
    if not states_time_unit and re.search(r"(?<![a-z])frame", time.header.lower()):
        raise InputError(
            f"{table.path}: the column '{time.header}' seems to count frames; "
            "give traces.frame_rate_hz, which is 1 if they are seconds"
        )
    if not named:
        samples = np.column_stack([reading.time_s, reading.xy])
        times = len(np.unique(reading.time_s))
        if len(samples) > 1.5 * times and len(np.unique(samples, axis=0)) > 1.5 * times:
            raise InputError(
                f"{table.path}: has several positions at the same times, so traces.columns must name its user column"
            )
    # A header such as x_m says that these are no degrees.
    degrees = "latitude" in table.columns if states_position_unit(table) else None
    return replace(reading, degrees=degrees, shared=named, assumes_units=degrees is None or not states_time_unit)


def _without_empty_steps(table: Table) -> Table:
    """SUMO writes a row with only the time for a step without vehicles."""
    filled = [are_filled(column.cells) for field, column in table.columns.items() if field not in _DATED]
    return table.without(~np.logical_or.reduce(filled))


def _read_sumo_csv(path: Path, sheet: str | None) -> list[Sample]:
    samples = []
    for kind, wanted in _SUMO_CSV.items():
        with contextlib.suppress(MissingColumnsError):
            table = _without_empty_steps(replace(read_table(path, [wanted], sheet=sheet), delimiter=","))
            cells = (table.columns[field].cells.to_pylist() for field in ("user", "time"))
            for user, time, x, y, line in zip(*cells, *table_places(table).points.T, table.lines, strict=True):
                samples.append(Sample(f"{kind} {user}", sumo_time_s(time, path, line), x, y, line))
    return samples


def read_geolife(path: Path) -> Reading:
    """Six lines of header, then: latitude, longitude, 0, altitude, days since 1899-12-30, date, time."""
    samples = []
    for number, line in lines(path):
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
        samples.append(
            Sample("", time_s, number_at(fields[1], path, number), number_at(fields[0], path, number), number)
        )
    return Reading.of(samples, degrees=True)


def read_plain(path: Path) -> Reading:
    """Lines of `time x y` for one user."""
    samples = []
    for number, line in lines(path):
        line = unicodedata.normalize("NFKC", line)
        fields = re.split(r"\s*[;\s]\s*", re.sub(r",\s+", " ", line))
        fields = line.split(",") if len(fields) == 1 else [field.replace(",", ".") for field in fields]
        try:
            time_s, x, y = (number_at(field, path, number) for field in fields[:3])
        except ValueError:
            raise InputError(
                f"{path}, line {number}: expected `time x y`, not '{line:.40}'; {_POINT_TO_COLUMNS}"
            ) from None
        if (width := len(list(filter(None, fields)))) > 3:
            raise InputError(f"{path}, line {number}: has {width} columns where `time x y` has 3; {_POINT_TO_COLUMNS}")
        samples.append(Sample("", time_s, x, y, number))
    return replace(Reading.of(samples), assumes_units=True)


def read_times_s(table: Table, day_first: bool | None) -> Floats:
    """The column `time` in seconds from an arbitrary origin. Dates without a zone are taken as UTC."""
    if not has_dates(table):
        seconds = table.numbers("time", "s")
        _require_seconds(table, seconds)
        return seconds
    cells = plain_numbers(table.columns["time"].cells)
    if "date" in table.columns and _CLOCK_WITHOUT_DATE.fullmatch(cells[0].as_py()):
        cells = compute.binary_join_element_wise(plain_numbers(table.columns["date"].cells), cells, " ")
    first = cells[0].as_py()
    for zone in (None, "UTC") if _ISO.match(first) else ():
        with contextlib.suppress(pa.ArrowInvalid):
            microseconds = cells.cast(pa.timestamp("us", zone)).cast(pa.int64())
            return np.asarray(microseconds.to_numpy() / 1e6)
    day_is_first = _order_shown(table, cells) if day_first is None else day_first
    is_clock = bool(_CLOCK.fullmatch(first))

    def convert(cell: str) -> float:
        try:
            return _clock_s(cell) if is_clock else _date_s(cell, day_is_first)
        except (ValueError, OverflowError):
            form = "in a known form, such as 2021-03-15 09:00:00" if cell == first else f"of the same form as '{first}'"
            raise ValueError(f"'{cell}' is not a time {form}") from None

    return table.converted("time", cells, np.arange(len(cells)), convert)


def has_dates(table: Table) -> bool:
    """Whether the column `time` has dates or clock times, and not numbers."""
    return bool(_DATE.match(plain_number(table.columns["time"].cell(0))))


def _require_seconds(table: Table, seconds: Floats) -> None:
    """Refuse numbers that are a spreadsheet's dates."""
    if seconds.min() > 25_000 and seconds.max() < 75_000:
        steps = np.diff(np.unique(seconds))
        if len(steps) and np.quantile(steps, 0.25, method="lower") < 0.005:
            first = table.columns["time"].cell(0)
            raise table.fault(
                "time", 0, f"'{first}' looks like a spreadsheet's count of days; save it as a date and time"
            )


def _order_shown(table: Table, cells: Strings) -> bool:
    """Whether the day comes first, as some date with a number above 12 proves."""
    dates, index = distinct(cells)
    pairs = [(number, int(m[1]), int(m[2])) for number, date in enumerate(dates) if (m := _DAY_AND_MONTH.match(date))]
    for _, first, second in pairs:
        if max(first, second) > 12:
            return first > 12
    for number, first, second in pairs:
        if first != second:
            cause = f"'{dates[number]}' may have the day or the month first; set traces.day_first"
            raise table.fault("time", (index == number).argmax(), cause)
    return False


def _clock_s(cell: str) -> float:
    if not (clock := _CLOCK.fullmatch(cell)):
        raise ValueError(cell)
    return int(clock[1]) * 3600 + int(clock[2]) * 60 + float((clock[3] or "0").replace(",", "."))


def _date_s(cell: str, day_first: bool) -> float:
    if not _DATE.match(cell) or _CLOCK.fullmatch(cell):
        raise ValueError(cell)
    cell = _DOTTED_TIME.sub(r"\1 \2:\3:\4", cell)
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        pair = _DAY_AND_MONTH.match(cell)
        moment = parser.parse(cell, default=datetime(2000, 1, 1), dayfirst=day_first and bool(pair))
        # dateutil swaps day and month without a word when the order that it was given does not fit.
        if pair and moment.day != int(pair[1 if day_first else 2]):
            raise ValueError(cell) from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
