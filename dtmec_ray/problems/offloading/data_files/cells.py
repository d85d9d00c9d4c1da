"""The cells of a table as strings in Arrow arrays, so that small and large files take the same path."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from pyarrow import compute

from dtmec_ray.arrays import Bools, Ints
from dtmec_ray.config.units import plain_number
from dtmec_ray.errors import InputError

Strings: TypeAlias = Any  # An Arrow array of strings.
Row = tuple[int, list[str]]  # A line number, and the cells in that line.
HEAD_LINES = 200
_BLOCK_ROWS = 500


def matches(cells: Strings, pattern: str) -> Bools:
    """[cells] Whether each cell contains the regular expression."""
    return np.asarray(compute.match_substring_regex(cells, pattern))


def are_filled(cells: Strings) -> Bools:
    return np.asarray(compute.not_equal(cells, ""))


def distinct(cells: Strings) -> tuple[list[str], Ints]:
    """The distinct cells in order of appearance, and the index of each cell among them."""
    encoded = cells.dictionary_encode()
    return encoded.dictionary.to_pylist(), np.asarray(encoded.indices)


def plain_numbers(cells: Strings) -> Strings:
    """Apply `plain_number` to each cell."""
    if not matches(cells, r"[^[:ascii:]]|^[-+]?\d{1,3}[ ']\d{3}").any():
        return cells
    texts, index = distinct(cells)
    return pa.array(map(plain_number, texts), pa.string()).take(index)


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of any length. Row `i` is `cells[starts[i] : ends[i]]`, and comes from the line `lines[i]` of its file."""

    cells: Strings
    starts: Ints
    ends: Ints
    lines: Ints
    delimiter: str | None  # None if the lines are not split yet. Each row then has one cell.

    @classmethod
    def of_text(cls, text: str) -> "Rows":
        """The lines of a text, not yet split."""
        lines = compute.split_pattern(pa.scalar(text, pa.string()), "\n").values
        # A line is not stripped, since its leading tabs stand for empty cells.
        kept = np.flatnonzero(are_filled(lines) & ~np.asarray(compute.utf8_is_space(lines)))
        return cls(lines, starts=kept, ends=kept + 1, lines=kept + 1, delimiter=None)

    @classmethod
    def of_lists(cls, rows: Iterable[Row], delimiter: str = ",") -> "Rows":
        """Rows from Python lists. They are converted in blocks, since Python strings need far more memory."""
        rows = iter(rows)
        lines: list[int] = []
        widths: list[int] = []
        blocks = [pa.array([], pa.string())]
        while block := list(islice(rows, _BLOCK_ROWS)):
            lines += [line for line, _ in block]
            widths += [len(cells) for _, cells in block]
            blocks.append(pa.array(chain.from_iterable(cells for _, cells in block), pa.string()))
        return cls._of_cells(pa.concat_arrays(blocks), np.array(widths, np.int64), np.array(lines), delimiter)

    @classmethod
    def of_columns(cls, columns: Sequence[Any], header: Sequence[str] | None) -> "Rows":
        """Rows from Arrow columns of any type. The header, if there is one, is line 1."""
        texts = [column.cast(pa.string()).fill_null("") for column in columns]
        if header is not None:
            texts = [pa.concat_arrays([pa.array([name]), text]) for name, text in zip(header, texts, strict=True)]
        count = len(texts[0])
        by_row = np.arange(len(texts) * count).reshape(len(texts), count).T.ravel()
        cells = pa.concat_arrays(texts).take(by_row)
        return cls._of_cells(cells, np.full(count, len(texts)), np.arange(count) + 1, ",")

    @classmethod
    def _of_cells(cls, cells: Strings, widths: Ints, lines: Ints, delimiter: str) -> "Rows":
        """Strip the cells, and leave out empty rows."""
        ends = widths.cumsum()
        stripped = compute.utf8_trim_whitespace(cells)
        rows = cls(stripped, ends - widths, ends, lines, delimiter)
        return rows[rows.have(are_filled(stripped))]

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, kept: slice | Bools) -> "Rows":
        if not isinstance(kept, slice) and kept.all():
            return self
        return replace(self, starts=self.starts[kept], ends=self.ends[kept], lines=self.lines[kept])

    def __iter__(self) -> Iterator[Row]:
        for line, start, end in zip(self.lines.tolist(), self.starts.tolist(), self.ends.tolist(), strict=True):
            yield line, self.cells[start:end].to_pylist()

    @property
    def widths(self) -> Ints:
        return self.ends - self.starts

    @property
    def first(self) -> Row:
        return next(iter(self[:1]))

    def column(self, index: int) -> Strings:
        """One cell of each row. It is empty where the row is too short."""
        if self.delimiter is None and index == 0 and len(self) and self.ends[-1] - self.starts[0] == len(self):
            return self.cells[self.starts[0] : self.ends[-1]]  # Adjacent lines need no copy.
        return self.cells.take(pa.array(self.starts + index, mask=self.widths <= index)).fill_null("")

    def have(self, marked: Bools, from_column: int = 0) -> Bools:
        """[rows] Whether each row has a marked cell. `marked` has an entry for each of `cells`."""
        marked_before = np.concatenate([np.zeros(1, np.int32), marked.cumsum(dtype=np.int32)])
        return np.asarray(marked_before[self.ends] > marked_before[np.minimum(self.starts + from_column, self.ends)])

    def head(self, delimiter: str, path: Path) -> "Rows":
        """Split only the first lines, to try a delimiter. They may end inside a quoted cell."""
        return self[:HEAD_LINES].split(delimiter, path, is_whole=False)

    def split(self, delimiter: str, path: Path, *, is_whole: bool = True) -> "Rows":
        """Split lines into cells, by the rules of CSV. A space stands for any run of spaces and tabs."""
        if self.delimiter is not None:
            return self
        lines = self.column(0)
        if delimiter == " ":
            lines = compute.utf8_trim_whitespace(lines)
            lines = compute.replace_substring_regex(
                lines, "[ \t\N{IDEOGRAPHIC SPACE}]{2,}|[\t\N{IDEOGRAPHIC SPACE}]", " "
            )
        pieces = compute.split_pattern(lines, delimiter)
        widths = np.asarray(pieces.value_lengths(), np.int64)
        rows = Rows._of_cells(pieces.flatten(), widths, self.lines, delimiter)
        is_quoted = np.asarray(compute.starts_with(rows.cells, '"'))
        if not is_quoted.any():
            return rows
        if matches(rows.cells.filter(is_quoted), '^"[^"]*"$').all():
            unquoted = compute.if_else(is_quoted, compute.utf8_trim(rows.cells, '"'), rows.cells)
            return Rows._of_cells(unquoted, widths, self.lines, delimiter)
        # Some quoted cell holds a delimiter, a line break or a quotation mark.
        return Rows.of_lists(self._split_quoted(lines, delimiter, path, is_whole), delimiter)

    def _split_quoted(self, lines: Strings, delimiter: str, path: Path, is_whole: bool) -> Iterator[Row]:
        numbers = self.lines.tolist()
        # The extra empty line is a row of its own, unless a quote is still open.
        texts = (f"{line}\n" for line in [*lines.to_pylist(), ""])
        reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
        first = 0  # The index of the next row's first line.
        try:
            for cells in reader:
                if reader.line_num <= len(numbers):
                    yield numbers[first], cells
                elif cells and is_whole:
                    raise csv.Error("a quotation mark is never closed")
                first = reader.line_num
        except csv.Error as error:
            raise InputError(f"{path}, line {numbers[first]}: not valid CSV: {error}") from error
