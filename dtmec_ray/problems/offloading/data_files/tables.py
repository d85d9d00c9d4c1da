"""The wanted columns of a table as numbers."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.config.units import GROUPED_BY, parse_quantity, unit_factor
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.cells import Strings, distinct, matches, plain_numbers
from dtmec_ray.problems.offloading.data_files.geometry import ONE_SAMPLE_A_ROW, holds_track

BLANKS = ("", "-", "nan", "na", "n/a", "#n/a", "null", "none", "<missing>", "<na>")
_DEGREES_AND_MINUTES = re.compile(r"[-+NSEW]? ?\d{1,3}[^\d.,]{1,3}\d{1,2}")
_GROUPED = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # The mark may stand for decimals or for thousands.
_DECIMAL = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?$"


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
    try:
        values[:] = cells.cast(pa.float64())
    except pa.ArrowInvalid:
        is_bare = matches(cells, _DECIMAL)
        values[is_bare] = cells.filter(is_bare).cast(pa.float64())
    values *= float(factor.scaleb(-exponent))
    return values
