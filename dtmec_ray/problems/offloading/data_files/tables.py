"""The wanted columns of a table as numbers, without the rows that sum or average the others."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.config.units import GROUPED_BY, parse_quantity, plain_number, unit_factor
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.offloading.data_files.cells import (
    ONE_SAMPLE_A_ROW,
    Rows,
    Strings,
    distinct,
    holds_track,
    matches,
    plain_numbers,
)

BLANKS = ("", "-", "nan", "na", "n/a", "#n/a", "null", "none", "<missing>", "<na>")
_DEGREES_AND_MINUTES = re.compile(r"[-+NSEW]? ?\d{1,3}[^\d.,]{1,3}\d{1,2}")
_GROUPED = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # The mark may stand for decimals or for thousands.
_DECIMAL = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?$"
_WORDS = {
    "total", "totals", "grand total", "subtotal", "sub total", "sum", "average", "averages", "avg", "mean", "overall",
    "summe", "gesamt", "mittelwert", "durchschnitt", "somme", "moyenne", "totale", "media", "suma", "promedio",
    "合计", "总计", "小计", "总和", "平均", "平均值", "合計", "総計", "總計", "小計", "平均値",
    "합계", "총계", "소계", "평균", "итого", "всего", "среднее",
}  # fmt: skip
# Without a known label, a sum of fewer rows could be chance: the corners of a square have one.
_UNLABELLED_ROWS = 4
_LAST_ROWS = 3  # Such as a sum, a mean and a note.
_ROWS_OF_A_CATEGORY = 3  # A word such as "media" in so many rows, none of which adds up, is data.


@dataclass(frozen=True)
class Column:
    """One column's cells, stripped, with the unit that its header names."""

    header: str
    unit: str
    cells: Strings

    def cell(self, row: int) -> str:
        return str(self.cells[row].as_py())


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file."""

    path: Path
    lines: Ints
    columns: dict[str, Column]
    delimiter: str | None

    def fault(self, field: str, row: int, cause: str) -> InputError:
        """An error that names the file, the line and the column."""
        return InputError(f"{self.path}, line {self.lines[row]}, column '{self.columns[field].header}': {cause}")

    def without(self, dropped: Bools) -> "Table":
        """The table with these rows left out."""
        if not dropped.any():
            return self
        columns = {
            field: replace(column, cells=column.cells.filter(~dropped)) for field, column in self.columns.items()
        }
        return replace(self, lines=self.lines[~dropped], columns=columns)

    def converted(self, field: str, cells: Strings, rows: Ints, convert: Callable[[str], float]) -> Floats:
        """Convert the `cells` of these rows, each distinct cell once. A ValueError becomes an error with the line."""
        texts, index = distinct(cells)
        values = np.empty(len(texts))
        for number, text in enumerate(texts):
            try:
                values[number] = convert(text)
            except ValueError as error:
                raise self.fault(field, rows[(index == number).argmax()], f"{error!s:.300}") from None
        return values[index]

    def numbers(self, field: str, unit: str, *, blanks: bool = False) -> Floats:
        """A column as finite numbers in `unit`; with `blanks`, NaN where a cell says that it has none."""
        written = self.columns[field].unit

        def convert(cell: str) -> float:
            if blanks and cell.lower() in BLANKS:
                return np.nan
            try:
                return parse_quantity(cell, unit, written)
            except ValueError as error:
                raise ValueError(_why_no_number(cell, field) or error) from None

        cells = self.columns[field].cells
        # Between commas, a point is always the decimal mark, unless some cell shows otherwise.
        values = _bare_numbers(cells, written, unit) if self.delimiter == "," else None
        if values is None or np.isnan(values).any():
            cells = self._with_decimal_points(field)
            values = _bare_numbers(cells, written, unit)
        others = np.flatnonzero(~np.isfinite(values))
        values[others] = self.converted(field, cells.take(others), others, convert)
        return values

    def _with_decimal_points(self, field: str) -> Strings:
        """The cells with a decimal point and no thousands separator. An ambiguous cell is refused."""
        written = self.columns[field].cells
        cells = plain_numbers(written)
        if self.delimiter == "," and not matches(cells, r",|\..*\.").any():
            return cells
        thousands, decimal = self._marks
        if thousands:
            is_grouped = matches(cells, f"{_GROUPED}|{GROUPED_BY[thousands]}")
            cells = compute.if_else(is_grouped, compute.replace_substring(cells, thousands, ""), cells)
            return compute.replace_substring(cells, ",", ".") if thousands == "." else cells
        is_ambiguous = matches(cells, _GROUPED) & ~matches(written, " ")
        if decimal:
            is_ambiguous &= ~matches(cells, f"[{decimal}]")
        if is_ambiguous.any():
            row = int(is_ambiguous.argmax())
            cell = cells[row].as_py()
            cause = f"'{cell}' is ambiguous: '{cell[-4]}' may mark decimals or thousands; do not group digits"
            raise self.fault(field, row, cause)
        has_decimal_comma = matches(cells, "^[^.,]*,[^.,]*$")
        return compute.if_else(has_decimal_comma, compute.replace_substring(cells, ",", "."), cells)

    @functools.cached_property
    def _marks(self) -> tuple[str | None, str | None]:
        """The thousands separator and the decimal mark, each as far as the table leaves no doubt about it."""
        every = pa.concat_arrays([plain_numbers(column.cells) for column in self.columns.values()])
        marked = every.filter(matches(every, r"^[-+\deE]*[.,][-+\d.,eE]*$"))
        clear = marked.filter(~matches(marked, _GROUPED))
        groups = {mark: matches(clear, GROUPED_BY[mark]) for mark in ".,"}
        occurs_once = {mark: np.asarray(compute.count_substring(clear, mark)) == 1 for mark in ".,"}
        thousands = [mark for mark in ".," if groups[mark].any()]
        # A file that shows its thousands separator leaves no doubt about `1,234`, unless it also has `1,5`.
        if len(thousands) == 1 and not (occurs_once[thousands[0]] & ~groups[thousands[0]]).any():
            return thousands[0], None
        # Spreadsheets use semicolons where the comma is the decimal mark.
        usual = "," if self.delimiter == ";" else "."
        decimals = [mark for mark in ".," if occurs_once[mark].any()] or [usual]
        return None, decimals[0] if len(decimals) == 1 else None


def _why_no_number(cell: str, field: str) -> str | None:
    if field in ("latitude", "longitude") and _DEGREES_AND_MINUTES.match(cell):
        return f"'{cell}' has degrees and minutes; use decimal degrees, such as 45.175"
    if holds_track(cell):
        return ONE_SAMPLE_A_ROW
    return None if cell else "the cell is empty"


def _bare_numbers(cells: Strings, written: str, unit: str) -> Floats:
    """Convert all cells at once that are only a number, from the `written` unit to `unit`. Other cells give NaN."""
    values = np.full(len(cells), np.nan)
    try:
        factor = unit_factor(written, unit) if written else Decimal(1)
    except ValueError:
        return values  # The unit is in decibels, or wrong.
    # The power of ten goes into the text. Then 1.1 km is exactly 1100 m, which 1.1 * 1000 is not.
    if exponent := factor.adjusted():
        cells = compute.binary_join_element_wise(cells, str(exponent), "e")
    is_bare = matches(cells, _DECIMAL)
    values[is_bare] = np.asarray(cells.filter(is_bare).cast(pa.float64())) * float(factor.scaleb(-exponent))
    return values


def drop_totals(table: Table, rows: Rows, code_page: str | None) -> Table:
    """`table` without its totals and averages, with a warning for each. `rows` has all cells of each row.

    A label is not enough, since a place may be called Total: the numbers must fit as well.
    """
    is_labelled = labelled_as_total(rows)
    labelled = np.flatnonzero(is_labelled).tolist()
    last = len(rows) - 1
    if not labelled and "time" in table.columns:
        return table
    columns = [
        column for field, column in table.columns.items() if "user" not in field and field not in ("time", "date")
    ]
    values = np.array([[_rough(cell) for cell in column.cells.to_pylist()] for column in columns]).T

    def fits(row: int, span: slice, *, means: bool) -> bool:
        cells = [column.cell(row) for column in columns]
        return _fits(values[row], cells, values[span][~is_labelled[span]], means=means)

    totals: list[int] = []
    for row in labelled[:100]:
        start = totals[-1] + 1 if totals else 0
        if any(fits(row, span, means=True) for span in (slice(start, row), slice(row), slice(None))):
            totals.append(row)
    if not labelled and last >= _UNLABELLED_ROWS and fits(last, slice(last), means=False):
        totals.append(last)
    kept = [row for row in labelled if row not in totals]
    if kept and (totals or len(kept) < _ROWS_OF_A_CATEGORY):
        raise InputError(
            f"{table.path}, line {table.lines[kept[0]]}: is named like a total or an average, but the other rows do "
            "not give its numbers. Delete it if it is one, and else rename it"
        )
    # In a wrongly guessed code page, the label of a total is not recognised.
    if code_page and not labelled and not totals:
        is_foreign = rows.have(matches(rows.cells, r"^[^[:ascii:]]"))
        for row in np.flatnonzero(is_foreign)[-_LAST_ROWS:]:
            if row > 1 and fits(row, slice(row), means=True):
                raise InputError(f"{table.path}, line {table.lines[row]}: may be a total or an average of other rows")
    for row in totals:
        warn(f"{table.path}, line {table.lines[row]}: left out as a total or an average of other rows")
    return table.without(np.isin(np.arange(len(rows)), totals))


def labelled_as_total(rows: Rows) -> Bools:
    """[rows] Whether a cell of each row is a word such as "total" or "mean"."""
    is_word = np.asarray(compute.greater_equal(rows.cells, ":"))  # Digits and signs come before the colon.
    words, index = distinct(rows.cells.filter(is_word))
    is_label = np.zeros(len(is_word), dtype=bool)
    is_label[is_word] = np.array([_label(word) in _WORDS for word in words], dtype=bool)[index]
    return rows.have(is_label)


def _fits(row: Floats, cells: list[str], others: Floats, *, means: bool) -> bool:
    """Whether each number of `row` is its column's sum or mean, to the digits shown."""
    if not len(others):
        return False
    given = ~np.isnan(row)
    digits = [len(cell.replace(",", ".").partition(".")[2]) for cell in cells]
    slack = 0.51 * 10.0 ** -np.array(digits) + 1e-9 * np.abs(row)
    sums = np.abs(others.sum(axis=0) - row) <= slack
    if not means:
        return bool((sums & (np.abs(row) > np.abs(others).max(axis=0))).all())
    return bool((sums | (np.abs(others.mean(axis=0) - row) <= slack) | ~given).all())


def _rough(cell: str) -> float:
    try:
        return float(plain_number(cell).partition(" ")[0].replace(",", "."))
    except ValueError:
        return math.nan


def _label(cell: str) -> str:
    return " ".join(
        unicodedata.normalize("NFKC", cell).partition("(")[0].strip(":. ").lower().replace("-", " ").split()
    )
