"""A column of times: seconds, clock times or dates."""

import contextlib
import re
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
from dateutil import parser
from pyarrow import compute

from dtmec_ray.arrays import Floats
from dtmec_ray.config.units import plain_number
from dtmec_ray.problems.offloading.data_files.cells import Strings, distinct, plain_numbers
from dtmec_ray.problems.offloading.data_files.tables import Table

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_CLOCK_WITHOUT_DATE = re.compile(r"(?!.*\d[/-]\d).*:.*")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-]\d{2,4}(?!\d)")
_DOTTED_TIME = re.compile(r"^(\d+[./-]\d+[./-]\d+)[_T ](\d\d?)[._-](\d\d)[._-](\d\d)")  # As in a file's name.
_DATE = re.compile(r"\d+[./-]\d+[./-]\d+|.*\d:\d\d|\d{8}T")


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
