"""Rows that sum or average the others, as spreadsheets put under a table."""

import functools
import math
import unicodedata

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.config.text import CODE_PAGES
from dtmec_ray.config.units import plain_number
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.offloading.data_files.tables import Table

_WORDS = (
    "total", "totals", "grand total", "subtotal", "sub total", "sum", "average", "averages", "avg", "mean", "overall",
    "summe", "gesamt", "mittelwert", "durchschnitt", "somme", "moyenne", "totale", "media", "suma", "promedio",
    "合计", "总计", "小计", "总和", "平均", "平均值", "合計", "総計", "總計", "小計", "平均値",
    "합계", "총계", "소계", "평균", "итого", "всего", "среднее",
)  # fmt: skip
# Without a known label, a sum of fewer rows could be chance: the corners of a square have one.
_UNLABELLED_ROWS = 4
_ROWS_OF_A_CATEGORY = 3  # A word such as "media" in so many rows, none of which adds up, is data.


def drop_totals(table: Table, rows: list[list[str]]) -> Table:
    """`table` without its totals and averages, with a warning for each. `rows` has all cells of each row.

    A label is not enough, since a place may be called Total: the numbers must fit as well.
    """
    labelled = [row for row, cells in enumerate(rows) if any(map(names_a_total, cells))]
    last = len(rows) - 1
    fields = [field for field in table.columns if "user" not in field and field not in ("time", "date")]
    if not labelled and (last < _UNLABELLED_ROWS or "time" in table.columns):
        return table
    values = np.array([[_rough(cell) for cell in table.columns[field].cells] for field in fields]).T
    is_data = np.ones(len(rows), dtype=bool)
    totals: list[int] = []
    is_data[labelled] = False
    for row in labelled[:100]:
        start = totals[-1] + 1 if totals else 0
        above = [values[span][is_data[span]] for span in (slice(start, row), slice(row), slice(None))]
        cells = [table.columns[field].cells[row] for field in fields]
        if any(_fits(values[row], cells, some, means=True) for some in above):
            totals.append(row)
    if not labelled and _fits(values[last], [table.columns[f].cells[last] for f in fields], values[:last], means=False):
        totals.append(last)
    kept = [row for row in labelled if row not in totals]
    if kept and (totals or len(kept) < _ROWS_OF_A_CATEGORY):
        raise InputError(
            f"{table.path}, line {table.lines[kept[0]]}: is named like a total or an average, but the other rows do "
            "not give its numbers. Delete it if it is one, and else rename it"
        )
    for row in totals:
        warn(f"{table.path}, line {table.lines[row]}: left out as a total or an average of other rows")
    return table.without(set(totals))


def names_a_total(cell: str) -> bool:
    return cell[:1] > "9" and _label(cell) in _labels()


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


@functools.cache
def _labels() -> frozenset[str]:
    """The words, also as they look in the wrong code page: a table whose numbers are ASCII reads in any."""
    garbled = (
        word.encode(saved, "ignore").decode(read, "ignore")
        for word in _WORDS
        for saved in CODE_PAGES
        for read in CODE_PAGES
    )
    return frozenset(map(_label, (*_WORDS, *(text for text in garbled if len(text) > 1))))
