"""Finding the rows of a table that sum or average the others."""

import math
import unicodedata

import numpy as np
from pyarrow import compute

from dtmec_ray.arrays import Bools, Floats
from dtmec_ray.config.units import plain_number
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.offloading.data_files.cells import Rows, distinct, matches
from dtmec_ray.problems.offloading.data_files.tables import Table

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
