"""The wanted columns of a table, and their cells as numbers."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.config.units import parse_quantity, plain_number, thousands_mark
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.data_files.geometry_cells import ONE_SAMPLE_A_ROW, holds_track

BLANKS = ("", "-", "nan", "na", "n/a", "#n/a", "null", "none", "<missing>", "<na>")
_DEGREES_AND_MINUTES = re.compile(r"[-+NSEW]? ?\d{1,3}[^\d.,]{1,3}\d{1,2}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Column:
    """One column's cells, stripped, with the unit that its header names."""

    header: str
    unit: str
    cells: list[str]
    index: int  # Among the file's columns.


@dataclass(frozen=True)
class Table:
    """The wanted columns of a file."""

    path: Path
    lines: list[int]
    columns: dict[str, Column]
    delimiter: str

    def fault(self, field: str, row: int, cause: str) -> InputError:
        """An error that names the file, the line and the column."""
        return InputError(f"{self.path}, line {self.lines[row]}, column '{self.columns[field].header}': {cause}")

    def without(self, rows: Collection[int]) -> "Table":
        """The table with these rows left out."""
        if not rows:
            return self
        kept = [row for row in range(len(self.lines)) if row not in rows]
        columns = {f: replace(c, cells=[c.cells[row] for row in kept]) for f, c in self.columns.items()}
        return replace(self, lines=[self.lines[row] for row in kept], columns=columns)

    def numbers(self, field: str, unit: str, *, blanks: bool = False) -> Floats:
        """A column as finite numbers in `unit`; with `blanks`, NaN where a cell says that it has none."""
        column = self.columns[field]
        values = np.empty(len(column.cells))
        for row, cell in enumerate(self._with_decimal_points(field)):
            try:
                values[row] = np.nan if blanks and cell.lower() in BLANKS else parse_quantity(cell, unit, column.unit)
            except ValueError as error:
                cause = ONE_SAMPLE_A_ROW if holds_track(cell) else str(error) if cell else "the cell is empty"
                if field in ("latitude", "longitude") and _DEGREES_AND_MINUTES.match(cell):
                    cause = f"'{cell}' has degrees and minutes; use decimal degrees, such as 45.175"
                raise self.fault(field, row, cause) from None
        return values

    def _with_decimal_points(self, field: str) -> list[str]:
        """Cells with decimal commas turned to points, where the file leaves no doubt about them."""
        cells = list(map(plain_number, self.columns[field].cells))
        if self.delimiter == "," and not any("," in cell or cell.count(".") > 1 for cell in cells):
            return cells
        every = [plain_number(cell) for column in self.columns.values() for cell in column.cells]
        numeric = [cell for cell in every if re.fullmatch(r"[-+\d.,eE]+", cell)]
        if len(marks := set(map(thousands_mark, numeric)) - {""}) == 1:
            (mark,) = marks
            # A file that shows its thousands mark leaves no doubt about `1,234`, unless it also has `1,5`.
            if all(thousands_mark(cell) or _GROUPED.fullmatch(cell) for cell in numeric if mark in cell):
                plain = (c.replace(mark, "") if thousands_mark(c) or _GROUPED.fullmatch(c) else c for c in cells)
                return [cell.replace(",", ".") if mark == "." else cell for cell in plain]
        sure = {mark for mark in ".," if any(c.count(mark) == 1 and not _GROUPED.fullmatch(c) for c in numeric)}
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        decimal = sure or ({","} if self.delimiter == ";" else {"."})
        for row, (cell, written) in enumerate(zip(cells, self.columns[field].cells, strict=True)):
            if _GROUPED.fullmatch(cell) and " " not in written and decimal != {cell[-4]}:
                raise self.fault(
                    field,
                    row,
                    f"'{cell}' is ambiguous: '{cell[-4]}' may mark decimals or thousands; do not group digits",
                )
        return [cell.replace(",", ".") if cell.count(",") == 1 and "." not in cell else cell for cell in cells]
