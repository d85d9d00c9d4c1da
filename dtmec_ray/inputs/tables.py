"""CSV as spreadsheets and people write it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.errors import InputError
from dtmec_ray.inputs.text import read_text
from dtmec_ray.inputs.units import parse_quantity

# Each field that a reader wants, and the header names that can stand for it, best first.
Wanted = Mapping[str, Sequence[str]]
_DELIMITERS = ",;\t|"
_HEADER_SEARCH_ROWS = 50
_UNIT_SUFFIX = re.compile(
    r"(.+?)(?:\s*[(\[]\s*(.+?)\s*[)\]]|[_ ](k?m|m?s|sec|deg|[kmg]?bits?|[kmg]?bytes|[kmg]b))", re.I
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Column:
    """One column's cells, stripped, with the unit that its header names."""

    header: str
    unit: str
    cells: list[str]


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

    def numbers(self, field: str, unit: str) -> Floats:
        """A column as finite numbers in `unit`."""
        column = self.columns[field]
        values = np.empty(len(column.cells))
        for row, cell in enumerate(self._with_decimal_points(field)):
            try:
                values[row] = parse_quantity(cell, unit, column.unit)
            except ValueError as error:
                raise self.fault(field, row, str(error) if cell else "the cell is empty") from None
        return values

    def _with_decimal_points(self, field: str) -> list[str]:
        """Cells with decimal commas turned to points, where the file leaves no doubt about them."""
        cells = self.columns[field].cells
        if self.delimiter == "," and not any("," in cell for cell in cells):
            return cells
        numeric = [c for column in self.columns.values() for c in column.cells if re.fullmatch(r"[-+\d.,eE]+", c)]
        sure = {mark for mark in ".," if any(c.count(mark) == 1 and not _GROUPED.fullmatch(c) for c in numeric)}
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        decimal = sure or ({","} if self.delimiter == ";" else {"."})
        for row, cell in enumerate(cells):
            if _GROUPED.fullmatch(cell) and decimal != {cell[-4]}:
                raise self.fault(
                    field,
                    row,
                    f"'{cell}' is ambiguous: '{cell[-4]}' may mark decimals or thousands; do not group digits",
                )
        return [cell.replace(",", ".") if cell.count(",") == 1 and "." not in cell else cell for cell in cells]


def read_table(path: Path, layouts: Sequence[Wanted]) -> Table:
    """Find the header of one of `layouts`, under any title lines, and read the rows below it."""
    text = read_text(path)
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter, path)
        for line, header in islice(rows, _HEADER_SEARCH_ROWS):
            found = [match for wanted in layouts if (match := _match(header, wanted, f"{path}, line {line}"))]
            if found:
                return _read_body(path, header, found[0], rows, delimiter)
    choices = " or ".join(", ".join(names[0] for names in wanted.values()) for wanted in layouts)
    raise InputError(f"{path}: found no header row with the columns {choices}")


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: not valid CSV: {error}") from error


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _match(header: list[str], wanted: Wanted, place: str) -> dict[str, tuple[int, str]] | None:
    """Each field's column number and unit, if the header has them all."""
    readings = []
    for index, cell in enumerate(header):
        if len(cell) < 100 and (split := _UNIT_SUFFIX.fullmatch(" ".join(cell.split()))):
            readings.append((_plain(split[1]), index, split[2] or split[3]))
        readings.append((_plain(cell), index, ""))
    hits = {
        field: next(filter(None, ([(i, unit) for n, i, unit in readings if n == _plain(name)] for name in names)), [])
        for field, names in wanted.items()
    }
    if not all(hits.values()):
        return None
    for field, found in hits.items():
        if len({index for index, _ in found}) > 1:
            raise InputError(f"{place}: duplicate column '{header[found[-1][0]]}' for {field}")
    return {field: found[0] for field, found in hits.items()}


def _read_body(
    path: Path,
    header: list[str],
    found: dict[str, tuple[int, str]],
    rows: Iterable[tuple[int, list[str]]],
    delimiter: str,
) -> Table:
    table = Table(path, [], {field: Column(header[i], unit, []) for field, (i, unit) in found.items()}, delimiter)
    for line, cells in rows:
        if cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(header)} headers; "
                "with decimal commas, separate the columns by semicolons"
            )
        table.lines.append(line)
        for field, (index, _) in found.items():
            table.columns[field].cells.append(cells[index] if index < len(cells) else "")
    if not table.lines:
        raise InputError(f"{path}: no rows under the header")
    return table
