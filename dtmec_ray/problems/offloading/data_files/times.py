"""A column of times: seconds, clock times or dates."""

import re
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from dtmec_ray.arrays import Floats
from dtmec_ray.config.units import plain_number
from dtmec_ray.problems.offloading.data_files.tables import Table

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-]\d{2,4}(?!\d)")
_DOTTED_TIME = re.compile(r"^(\d+[./-]\d+[./-]\d+)[_T ](\d\d?)[._-](\d\d)[._-](\d\d)")  # As in a file's name.
_DATE = re.compile(r"\d+[./-]\d+[./-]\d+|.*\d:\d\d|\d{8}T")


def read_times_s(table: Table, field: str, day_first: bool | None) -> Floats:
    """Seconds from an arbitrary origin. Dates without a zone are taken as UTC."""
    cells = table.columns[field].cells
    cells[:] = map(plain_number, cells)
    if not has_dates(table, field):
        seconds = table.numbers(field, "s")
        require_seconds(table, field, seconds)
        return seconds
    if day_first is None:
        day_first = _order_shown(table, field)
    clock = bool(_CLOCK.fullmatch(cells[0]))
    seconds = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            seconds[row] = _clock_s(cell) if clock else _date_s(cell, day_first)
        except (ValueError, OverflowError):
            form = f"of the same form as '{cells[0]}'" if row else "in a known form, such as 2021-03-15 09:00:00"
            raise table.fault(field, row, f"'{cell}' is not a time {form}") from None
    return seconds


def has_dates(table: Table, field: str) -> bool:
    """Whether a column has dates or clock times, and not numbers."""
    return bool(_DATE.match(plain_number(table.columns[field].cells[0])))


def with_dates(table: Table) -> bool:
    """Whether the column `time` has clock times, whose dates are in the column `date`."""
    first = table.columns["time"].cells[0]
    return "date" in table.columns and ":" in first and not re.search(r"\d[/-]\d", first)


def require_seconds(table: Table, field: str, seconds: Floats) -> None:
    """Refuse numbers that are a spreadsheet's dates."""
    if seconds.min() > 25_000 and seconds.max() < 75_000:
        steps = np.diff(np.unique(seconds))
        if len(steps) and np.quantile(steps, 0.25, method="lower") < 0.005:
            first = table.columns[field].cells[0]
            raise table.fault(
                field, 0, f"'{first}' looks like a spreadsheet's count of days; save it as a date and time"
            )


def _order_shown(table: Table, field: str) -> bool:
    """Whether the day comes first, as some date with a number above 12 proves."""
    cells = table.columns[field].cells
    pairs = [(row, int(m[1]), int(m[2])) for row, cell in enumerate(cells) if (m := _DAY_AND_MONTH.match(cell))]
    for _, first, second in pairs:
        if max(first, second) > 12:
            return first > 12
    for row, first, second in pairs:
        if first != second:
            raise table.fault(field, row, f"'{cells[row]}' may have the day or the month first; set traces.day_first")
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
