"""Tables as spreadsheets and people write them: any separator and encoding, with or without a header."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path

from dtmec_ray.config.text import decoded, likeliest
from dtmec_ray.config.units import is_unit, plain_number
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.offloading.data_files.geometry_cells import (
    ONE_SAMPLE_A_ROW,
    holds_track,
    named_systems,
    require_wgs84,
    split_points,
)
from dtmec_ray.problems.offloading.data_files.headers import (
    Columns,
    Found,
    MissingColumnsError,
    Wanted,
    find_columns,
    place_columns,
)
from dtmec_ray.problems.offloading.data_files.spreadsheets import NO_STORED_VALUE
from dtmec_ray.problems.offloading.data_files.table_kinds import table_bytes
from dtmec_ray.problems.offloading.data_files.tables import Column, Table
from dtmec_ray.problems.offloading.data_files.totals import drop_totals, names_a_total

Row = tuple[int, list[str]]
_WIDE_COMMA = "\N{FULLWIDTH COMMA}"
_DELIMITERS = f",;\t|{_WIDE_COMMA} "
# Spaces come before commas, which may be decimal ones.
_BARE_DELIMITERS = f"\t;| ,{_WIDE_COMMA}"
_HEADER_SEARCH_ROWS = 50
_REGULAR_ROWS = 10
_NAMED_CELLS = 6
_VALUE = re.compile(r"[-+.,]?\d[^;|\t]*(?<![,;])")
_MISDECODED = re.compile(r"[^\0-\x7f°μ]")


def read_table(
    path: Path,
    layouts: Sequence[Wanted],
    columns: Columns | None = None,
    optional: Wanted | None = None,
    sheet: str | None = None,
) -> Table:
    """The rows of one of `layouts` and of what is `optional`, without titles, repeated headers, units or totals."""
    return parse_table(table_bytes(path, columns, sheet), path, layouts, columns, optional)


def parse_table(
    data: bytes, path: Path, layouts: Sequence[Wanted], columns: Columns | None = None, optional: Wanted | None = None
) -> Table:
    """The same for content that was read from `path`."""
    texts = decoded(data, path)
    attempts: dict[str, tuple[Table, list[Row], list[str]] | InputError] = {}
    # A code page is right if the header and the numbers can be read in it.
    for text in texts.values():
        try:
            outcome = _parse_geometry_too(path, text, layouts, columns, optional or {})
            attempts[text] = outcome
        except InputError as error:
            attempts[text] = error
            continue
        cells = (cell for field, column in outcome[0].columns.items() if "user" not in field for cell in column.cells)
        if len(texts) == 1 or not any(_MISDECODED.search(plain_number(cell)) for cell in cells):
            break
    else:
        text = likeliest(texts)
    if isinstance(chosen := attempts[text], InputError):
        raise chosen
    table, rows, notes = chosen
    for note in notes:
        warn(note)
    return drop_totals(table, [cells for _, cells in rows])


def _parse_geometry_too(
    path: Path, text: str, layouts: Sequence[Wanted], columns: Columns | None, optional: Wanted
) -> tuple[Table, list[Row], list[str]]:
    """A table that cannot be read as it stands may have its positions in cells of the form POINT(a b)."""
    try:
        return _parse(path, text, layouts, columns, optional)
    except InputError as error:
        if holds_track(text):
            raise InputError(f"{path}: {ONE_SAMPLE_A_ROW}") from None
        if (split := split_points(text)) is None:
            raise error from None
    systems = named_systems(text)
    text, name = split
    table, rows, notes = _parse_split_points(path, text, name, layouts, columns, optional)
    for system in systems if "latitude" in table.columns else ():
        try:
            require_wgs84(system)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return table, rows, notes


def _parse_split_points(
    path: Path, text: str, name: str | None, layouts: Sequence[Wanted], columns: Columns | None, optional: Wanted
) -> tuple[Table, list[Row], list[str]]:
    named = dict(columns) if isinstance(columns, Mapping) else {}
    if name is None or isinstance(columns, Sequence) or f"{name} 1" in named.values():
        return _parse(path, text, layouts, columns, optional)
    named = {key: header for key, header in named.items() if header != name}
    table, rows, notes = _parse(path, text, layouts, named | {"longitude": f"{name} 1", "latitude": f"{name} 2"}, {})
    note = (
        f"{path}: read POINT(a b) as longitude and latitude, as the WKT standard has it; "
        f"for another meaning set `columns`, as in {{latitude: {name} 1, longitude: {name} 2}}"
    )
    return table, rows, [*notes, note]


def _parse(
    path: Path, text: str, layouts: Sequence[Wanted], columns: Columns | None, optional: Wanted
) -> tuple[Table, list[Row], list[str]]:
    notes: list[str] = []
    if columns is None or isinstance(columns, Mapping):
        delimiter, header, found, rows = _under_header(path, text, layouts, columns or {}, advise=not optional)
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
        body = _with_values(path, list(_body(path, header, rows)), found)
    else:
        try:
            found = place_columns(columns, layouts)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        names = {field: columns[index] or "" for field, (index, _) in found.items()}
        delimiter, body = _without_header(path, text, found, len(columns))
        body = _with_values(path, body, found)
        if body and not any(_VALUE.match(plain_number(c)) for c in _measured(body[0][1], found).values()):
            notes.append(f"{path}, line {body.pop(0)[0]}: left out as a header; `columns` counts by position")
        elif _is_wider_than_the_rest(body):
            line, cells = body.pop(0)
            notes.append(f"{path}, line {line}: left out, since it has {len(cells)} numbers and no other line does")
    units = {field: unit for field, (_, unit) in found.items()}
    if body and (row := _units_row(_measured(body[0][1], found))) is not None:
        line = body.pop(0)[0]
        for field, unit in row.items():
            if units[field].lower() not in ("", unit.lower()):
                raise InputError(f"{path}, line {line}: the unit '{unit}' contradicts the header '{names[field]}'")
            units[field] = unit
    if not body:
        raise InputError(f"{path}: no rows under the header")
    wanted = {
        field: Column(
            names[field], units[field], [cells[index] if index < len(cells) else "" for _, cells in body], index
        )
        for field, (index, _) in found.items()
    }
    return Table(path, [line for line, _ in body], wanted, delimiter), body, notes


def _under_header(
    path: Path, text: str, layouts: Sequence[Wanted], named: Mapping[str, str], advise: bool
) -> tuple[str, list[str], dict[str, Found], Iterator[Row]]:
    nearest = (-1, 0)
    message = f"{path}: holds no table"
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter, path)
        for count, (line, header) in enumerate(islice(rows, _HEADER_SEARCH_ROWS)):
            try:
                return delimiter, header, find_columns(header, layouts, named), rows
            except MissingColumnsError as error:
                if (score := (error.matched, len(header) * (count == 0 or error.matched > 0))) > nearest:
                    nearest = score
                    message = f"{path}, line {line}: {error}"
            except InputError as error:
                raise InputError(f"{path}, line {line}: {error}") from None
    choices = " or ".join(dict.fromkeys(", ".join(names[0] for names in wanted.values()) for wanted in layouts[-2:]))
    if not advise:
        raise MissingColumnsError(f"{message}; found no header row with the columns {choices}")
    raise MissingColumnsError(
        f"{message}; found no header row with the columns {choices}. Say what the file holds with `columns`: "
        "a mapping such as {x: ITS_HEADER}, or without a header a list such as [null, x, y]"
    )


def _body(path: Path, header: list[str], rows: Iterator[Row]) -> Iterator[Row]:
    for line, cells in rows:
        if cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells under {len(header)} headers; "
                "with decimal commas, separate the columns by semicolons"
            )
        yield line, cells


def _with_values(path: Path, body: list[Row], found: dict[str, Found]) -> list[Row]:
    """Refuse a formula without a stored value in a column that is read. In any other it is an empty cell."""
    if not any(cell.startswith(NO_STORED_VALUE) for _, cells in body for cell in cells):
        return body
    read = {index for index, _ in found.values()}
    lacking = [
        cell.removeprefix(NO_STORED_VALUE)
        for _, cells in body
        if not any(map(names_a_total, cells))
        for index, cell in enumerate(cells)
        if index in read and cell.startswith(NO_STORED_VALUE)
    ]
    if lacking:
        listed = ", ".join(lacking[:_NAMED_CELLS]) + (" and more" if len(lacking) > _NAMED_CELLS else "")
        raise InputError(
            f"{path}: the formulas in {listed} have no stored values; "
            "open the file in a spreadsheet program and save it, or write the numbers themselves"
        )
    emptied = [(line, ["" if cell.startswith(NO_STORED_VALUE) else cell for cell in cells]) for line, cells in body]
    return [(line, cells) for line, cells in emptied if any(cells)]


def _without_header(path: Path, text: str, found: dict[str, Found], width: int) -> tuple[str, list[Row]]:
    """Split by the first separator that puts something like a number or a time into each named column."""
    text = re.sub(r"(?m)^[ \t]*(#.*|sep=.)$", "", text)
    if not text.strip():
        return ",", []
    for delimiter in _BARE_DELIMITERS:
        rows = _rows(text, delimiter, path)
        first = list(islice(rows, 4))
        for _, cells in first:
            values = [plain_number(cell) for cell in _measured(cells, found).values()]
            if len(cells) >= width and all(_VALUE.fullmatch(value) and value.count(",") < 2 for value in values):
                return delimiter, list(chain(first, rows))
    line, sample = next((n, row) for n, row in enumerate(text.split("\n"), start=1) if row.strip())
    raise InputError(f"{path}, line {line}: '{sample:.60}' does not have the {width} columns that `columns` lists")


def _is_wider_than_the_rest(body: list[Row]) -> bool:
    """Whether the first row is a header of numbers, such as the limits that the ONE simulator writes."""
    widths = {len(cells) for _, cells in body[1:]}
    if len(body) < _REGULAR_ROWS or len(widths) > 1:
        return False
    return len(body[0][1]) > max(widths) and all(map(_VALUE.fullmatch, body[0][1]))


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


def _rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " ").replace("\N{IDEOGRAPHIC SPACE}", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: not valid CSV: {error}") from error
