"""Tables as spreadsheets and people write them: any separator and encoding, with or without a header."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from pyarrow import compute

from dtmec_ray.config.units import is_unit, plain_number
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.offloading.data_files.cells import HEAD_LINES, Rows, are_filled, matches
from dtmec_ray.problems.offloading.data_files.geometry import ONE_SAMPLE_A_ROW, holds_track, require_wgs84, split_points
from dtmec_ray.problems.offloading.data_files.headers import (
    Columns,
    Found,
    MissingColumnsError,
    Wanted,
    find_columns,
    place_columns,
)
from dtmec_ray.problems.offloading.data_files.table_kinds import NO_STORED_VALUE, read_rows
from dtmec_ray.problems.offloading.data_files.tables import Column, Table
from dtmec_ray.problems.offloading.data_files.totals import drop_totals, labelled_as_total

_WIDE_COMMA = "\N{FULLWIDTH COMMA}"
_DELIMITERS = f",;\t|{_WIDE_COMMA} "
# Spaces come before commas, which may be decimal ones.
_BARE_DELIMITERS = f"\t;| ,{_WIDE_COMMA}"
_HEADER_SEARCH_ROWS = 50
_REGULAR_ROWS = 10
_NAMED_CELLS = 6
_VALUE = re.compile(r"[-+.,]?\d[^;|\t]*(?<![,;])")


class NoRowsError(InputError):
    """A table has no data."""


def read_table(
    path: Path,
    layouts: Sequence[Wanted],
    columns: Columns | None = None,
    optional: Wanted | None = None,
    sheet: str | None = None,
) -> Table:
    """The rows of one of `layouts` and of what is `optional`, without titles, repeated headers, units or totals."""
    rows, code_page = read_rows(path, columns, sheet)
    try:
        table, body, notes = _parse_geometry_too(path, rows, layouts, columns, optional or {})
        for note in notes:
            warn(note)
        return drop_totals(table, body, code_page)
    except InputError as error:
        if code_page:
            error.args = (f"{error}. The file was read as {code_page}, which is a guess; save it in UTF-8",)
        raise


def _parse_geometry_too(
    path: Path, rows: Rows, layouts: Sequence[Wanted], columns: Columns | None, optional: Wanted
) -> tuple[Table, Rows, list[str]]:
    """A table that cannot be read as it stands may have its positions in cells of the form POINT(a b)."""
    try:
        return _parse(path, rows, layouts, columns, optional)
    except InputError as error:
        if any(holds_track(cell) for _, cells in rows[:HEAD_LINES] for cell in cells):
            raise InputError(f"{path}: {ONE_SAMPLE_A_ROW}") from None
        if (split := split_points(rows, path)) is None:
            raise error from None
    table, body, notes = _parse_split_points(path, split.rows, split.name, layouts, columns, optional)
    for system in sorted(split.systems) if "latitude" in table.columns else ():
        try:
            require_wgs84(system)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return table, body, notes


def _parse_split_points(
    path: Path, rows: Rows, name: str | None, layouts: Sequence[Wanted], columns: Columns | None, optional: Wanted
) -> tuple[Table, Rows, list[str]]:
    named = dict(columns) if isinstance(columns, Mapping) else {}
    if name is None or isinstance(columns, Sequence) or f"{name} 1" in named.values():
        return _parse(path, rows, layouts, columns, optional)
    named = {key: header for key, header in named.items() if header != name}
    table, body, notes = _parse(path, rows, layouts, named | {"longitude": f"{name} 1", "latitude": f"{name} 2"}, {})
    note = (
        f"{path}: read POINT(a b) as longitude and latitude, as the WKT standard has it; "
        f"for another meaning set `columns`, as in {{latitude: {name} 1, longitude: {name} 2}}"
    )
    return table, body, [*notes, note]


def _parse(
    path: Path, rows: Rows, layouts: Sequence[Wanted], columns: Columns | None, optional: Wanted
) -> tuple[Table, Rows, list[str]]:
    """The wanted columns, all cells of their rows, and warnings."""
    notes: list[str] = []
    if columns is None or isinstance(columns, Mapping):
        header, found, body = _under_header(path, rows, layouts, columns or {}, advise=not optional)
        for field, spellings in optional.items():
            try:
                found |= find_columns(header, [{field: spellings}], {})
            except MissingColumnsError:
                continue
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
        names = {field: header[index] for field, (index, _) in found.items()}
        names |= {
            field: name
            for field in found
            for name, cell in (columns or {}).items()
            if cell == names[field] and "bit" in name
        }
        body = _with_values(path, _body(path, header, body), found)
    else:
        try:
            found = place_columns(columns, layouts)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        names = {field: columns[index] or "" for field, (index, _) in found.items()}
        body = _with_values(path, _without_header(path, rows, found, len(columns)), found)
        if body and (reason := _why_no_data(body, found)):
            notes.append(f"{path}, line {body.lines[0]}: left out{reason}")
            body = body[1:]
    units = {field: unit for field, (_, unit) in found.items()}
    if body and (row := _units_row(_measured(body.first[1], found))) is not None:
        for field, unit in row.items():
            if units[field].lower() not in ("", unit.lower()):
                cause = f"the unit '{unit}' contradicts the header '{names[field]}'"
                raise InputError(f"{path}, line {body.lines[0]}: {cause}")
            units[field] = unit
        body = body[1:]
    if not body:
        raise NoRowsError(f"{path}: no rows under the header")
    wanted = {field: Column(names[field], units[field], body.column(index)) for field, (index, _) in found.items()}
    return Table(path, body.lines, wanted, body.delimiter), body, notes


def _under_header(
    path: Path, rows: Rows, layouts: Sequence[Wanted], named: Mapping[str, str], advise: bool
) -> tuple[list[str], dict[str, Found], Rows]:
    """Find the delimiter and the header. Returns the header, the columns in it, and the rows below it."""
    nearest = (-1, 0)
    message = f"{path}: holds no table"
    for delimiter in _DELIMITERS:
        head = rows.head(delimiter, path)
        for count, (line, header) in enumerate(head[:_HEADER_SEARCH_ROWS]):
            try:
                found = find_columns(header, layouts, named)
            except MissingColumnsError as error:
                if (score := (error.matched, len(header) * (count == 0 or error.matched > 0))) > nearest:
                    nearest = score
                    message = f"{path}, line {line}: {error}"
                continue
            except InputError as error:
                raise InputError(f"{path}, line {line}: {error}") from None
            return header, found, rows[rows.lines >= line].split(delimiter, path)[1:]
    choices = " or ".join(dict.fromkeys(", ".join(names[0] for names in wanted.values()) for wanted in layouts[-2:]))
    if not advise:
        raise MissingColumnsError(f"{message}; found no header row with the columns {choices}")
    raise MissingColumnsError(
        f"{message}; found no header row with the columns {choices}. Say what the file holds with `columns`: "
        "a mapping such as {x: ITS_HEADER}, or without a header a list such as [null, x, y]"
    )


def _body(path: Path, header: list[str], rows: Rows) -> Rows:
    """The rows without repeated headers and comments. A row with more cells than the header is refused."""
    is_filled = are_filled(rows.cells)
    starts_a_comment = np.asarray(compute.starts_with(rows.column(0), "#"))
    rows = rows[~starts_a_comment | rows.have(is_filled, from_column=1)]
    alike = rows[rows.have(np.asarray(compute.equal(rows.cells, max(header, key=len))))]
    rows = rows[~np.isin(rows.lines, [line for line, cells in alike if cells == header])]
    if too_wide := rows[rows.have(is_filled, from_column=len(header))]:
        line, cells = too_wide.first
        raise InputError(
            f"{path}, line {line}: {len(cells)} cells under {len(header)} headers; "
            "with decimal commas, separate the columns by semicolons"
        )
    return rows


def _with_values(path: Path, body: Rows, found: dict[str, Found]) -> Rows:
    """Refuse a formula without a stored value in a column that is read. In any other it is an empty cell."""
    is_formula = np.asarray(compute.starts_with(body.cells, NO_STORED_VALUE))
    if not is_formula.any():
        return body
    read = {index for index, _ in found.values()}
    lacking = [
        cell.removeprefix(NO_STORED_VALUE)
        for _, cells in body[~labelled_as_total(body)]
        for index, cell in enumerate(cells)
        if index in read and cell.startswith(NO_STORED_VALUE)
    ]
    if lacking:
        listed = ", ".join(lacking[:_NAMED_CELLS]) + (" and more" if len(lacking) > _NAMED_CELLS else "")
        raise InputError(
            f"{path}: the formulas in {listed} have no stored values; "
            "open the file in a spreadsheet program and save it, or write the numbers themselves"
        )
    return Rows.of_lists((line, ["" if c.startswith(NO_STORED_VALUE) else c for c in cells]) for line, cells in body)


def _without_header(path: Path, rows: Rows, found: dict[str, Found], width: int) -> Rows:
    """Split by the first delimiter that puts something like a number or a time into each named column."""
    rows = rows[~matches(rows.column(0), r"^\s*(#|sep=.?$)")]
    if not rows:
        return rows
    for delimiter in _BARE_DELIMITERS:
        for _, cells in rows.head(delimiter, path)[:4]:
            values = [plain_number(cell) for cell in _measured(cells, found).values()]
            if len(cells) >= width and all(_VALUE.fullmatch(value) and value.count(",") < 2 for value in values):
                return rows.split(delimiter, path)
    line, cells = rows.first
    sample = ",".join(cells)
    raise InputError(f"{path}, line {line}: '{sample:.60}' does not have the {width} columns that `columns` lists")


def _why_no_data(body: Rows, found: dict[str, Found]) -> str | None:
    """Why the first row of a table that should have no header is no data, or None if it is data."""
    _, cells = body.first
    if not any(_VALUE.match(plain_number(cell)) for cell in _measured(cells, found).values()):
        return " as a header; `columns` counts by position"
    # The ONE simulator, for example, writes its limits into the first line.
    others = body.widths[1:]
    is_wider = len(body) >= _REGULAR_ROWS and others.min() == others.max() < len(cells)
    if is_wider and all(map(_VALUE.fullmatch, cells)):
        return f", since it has {len(cells)} numbers and no other line does"
    return None


def _measured(cells: list[str], found: dict[str, Found]) -> dict[str, str]:
    return {field: cells[i] if i < len(cells) else "" for field, (i, _) in found.items() if "user" not in field}


def _units_row(cells: dict[str, str]) -> dict[str, str] | None:
    """The units that a row gives, if it has no number, and some unit or only dashes. None for any other row."""
    bare = {field: plain_number(cell).strip("()[]【】 ") for field, cell in cells.items()}
    numbers = any(re.search(r"\d\d|^\d*[.,]?[02-9]", cell) for cell in bare.values())
    if numbers or not (any(map(is_unit, bare.values())) or set(bare.values()) == {"-"}):
        return None
    # An unknown unit is kept, to be refused by name; these say only that there is none.
    return {f: unit for f, unit in bare.items() if not re.fullmatch(r"[-1]?|cycles?\W*(per)?\W*bits?", unit, re.I)}
