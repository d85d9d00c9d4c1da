"""The cells of an .xlsx file, as its user sees them."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any

from dtmec_ray.config.schema import suggestion
from dtmec_ray.errors import InputError

# Stands for a formula whose value the file lacks. That matters only in a column that is read.
NO_STORED_VALUE = "=FORMULA-WITHOUT-STORED-VALUE:"
_ALWAYS_RECALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')


def sheet_rows(data: bytes, name: str | None) -> list[list[str]]:
    """The sheet of that name, or the only visible one that has content, with the values that its formulas last had."""
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    # Libraries that cannot calculate store 0 for each formula, and ask the spreadsheet program to calculate.
    books = (archive.read(entry) for entry in archive.namelist() if entry.endswith("workbook.xml"))
    zero_is_no_value = any(map(_ALWAYS_RECALCULATED.search, books))
    with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which are not read.
        stored = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        typed = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        sheets = {sheet.title: _rows(sheet, typed[sheet.title], zero_is_no_value) for sheet in stored.worksheets}
    if name is not None:
        if name not in sheets:
            raise InputError(f"sheet: there is no '{name}'; {suggestion(name, sheets)}")
        return sheets[name]
    filled = [title for title, rows in sheets.items() if any(map(any, rows))]
    visible = [title for title in filled if stored[title].sheet_state == "visible"]
    if filled and not visible:
        raise InputError(f"only the hidden sheet '{filled[0]}' has content; show it if you mean it")
    if len(visible) > 1:
        raise InputError(
            f"has the sheets {', '.join(map(repr, visible))}; in a scenario name one with "
            "{path: FILE, sheet: NAME}, or else save the one that you mean as a file of its own"
        )
    return sheets[visible[0]] if visible else []


def cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    return "" if value is None else " ".join(str(value).split())


def _rows(stored: Any, typed: Any, zero_is_no_value: bool) -> list[list[str]]:
    """From one sheet, opened once for its stored values and once for what was typed."""
    stored.reset_dimensions()  # Some programs state a wrong size.
    typed.reset_dimensions()
    rows = []
    for stored_row, typed_row in zip(stored.iter_rows(), typed.iter_rows(), strict=True):
        row = []
        for cell, typed_cell in zip(stored_row, typed_row, strict=True):
            lacks_value = cell.value is None or (zero_is_no_value and cell.value == 0)
            # A formula whose value is empty text has the type "str".
            if typed_cell.data_type == "f" and lacks_value and cell.data_type != "str":
                row.append(NO_STORED_VALUE + typed_cell.coordinate)
            else:
                row.append(cell_text(cell.value))
        rows.append(row)
    return rows
