"""Spreadsheets, Parquet, GeoJSON and arrays. Each becomes rows of cells, as a text file does."""

import datetime
import io
import json
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dtmec_ray.config.schema import suggestion
from dtmec_ray.config.text import decode, read_unpacked
from dtmec_ray.errors import InputError, warn
from dtmec_ray.limits import MAX_DATA_BYTES
from dtmec_ray.problems.offloading.data_files.cells import Rows
from dtmec_ray.problems.offloading.data_files.geometry import require_wgs84
from dtmec_ray.problems.offloading.data_files.headers import Columns

_POSITION_NAMES = {"x", "y", "lat", "latitude", "lon", "lng", "long", "longitude"}
_SAVE_AS = "save it as .xlsx or as CSV with a header row"
# Stands for a formula whose value the file lacks. That matters only in a column that is read.
NO_STORED_VALUE = "=FORMULA-WITHOUT-STORED-VALUE:"
_ALWAYS_RECALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')


def read_rows(path: Path, columns: Columns | None, sheet: str | None = None) -> tuple[Rows, str | None]:
    """The rows of a table of any kind, and the code page if it is a text file in one."""
    data = read_unpacked(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".xls", ".ods", ".numbers") and b"\0" in data[:512]:
        raise InputError(f"{path}: {suffix} files are not read; {_SAVE_AS}")
    convert = CONVERTERS.get(suffix)
    if convert is None and data.startswith(b"PK\x03\x04"):
        is_workbook = b"xl/workbook" in data
        cause = "is an Excel workbook; name it .xlsx" if is_workbook else "is a zip archive; unpack it"
        raise InputError(f"{path}: {cause}")
    if sheet is not None and convert is not _spreadsheet:
        raise InputError(f"{path}: sheet: has no effect, since only an .xlsx file has sheets")
    if convert is None:
        text, code_page = decode(data, path)
        return Rows.of_text(text), code_page
    try:
        rows = convert(data, columns, path) if sheet is None else _spreadsheet(data, columns, path, sheet)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(f"{path}: cannot be read as a {suffix} file: {error}") from error
    _require_small(rows.cells.nbytes, f"{path}: ")
    return rows, None


def _require_small(size_bytes: int, place: str = "") -> None:
    if size_bytes > MAX_DATA_BYTES:
        raise InputError(f"{place}unpacked, it is larger than the limit of {MAX_DATA_BYTES / 1e6:g} MB")


def _spreadsheet(data: bytes, columns: Columns | None, path: Path, sheet: str | None = None) -> Rows:
    _require_small(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    return Rows.of_lists(enumerate(sheet_rows(data, sheet), start=1))


def _parquet(data: bytes, columns: Columns | None, path: Path) -> Rows:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    plain = [f.name for f in file.schema_arrow if not pa.types.is_nested(f.type) and "binary" not in str(f.type)]
    # Of an index with equal steps, pandas stores only the start and the step.
    indexes = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    ranges = [index for index in indexes if isinstance(index, dict) and index["name"] not in (None, *plain)]
    batches = []
    size_bytes = 0
    for batch in file.iter_batches(columns=plain):
        batches.append(batch)
        size_bytes += batch.nbytes
        _require_small(size_bytes)
    table = pa.Table.from_batches(batches, pa.schema(map(file.schema_arrow.field, plain)))
    named = {name: table[name].combine_chunks() for name in plain}
    for name, column in named.items():
        if pa.types.is_duration(column.type):  # Its bare numbers would lose their unit.
            named[name] = pa.array(column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
    for index in ranges:
        named[str(index["name"])] = pa.array(index["start"] + index["step"] * np.arange(len(table)))
    return Rows.of_columns(list(named.values()), list(named))


def _geojson(data: bytes, columns: Columns | None, path: Path) -> Rows:
    """A row for each point, with its feature's properties. Line 2 is the first point."""
    text, _ = decode(data, path)
    content = json.loads(text)
    if not isinstance(content, dict) or "type" not in content:
        raise InputError("is JSON but not GeoJSON; save the table as CSV with a header row")
    _require_degrees(content)
    features: Any = content.get("features", content.get("geometries", [content]))
    rows = []
    unplaced = []
    for number, feature in enumerate(features, start=1):
        geometry = feature.get("geometry", feature)
        if not geometry or geometry.get("coordinates") == []:
            unplaced.append(number)
            continue
        _require_degrees(feature)
        _require_degrees(geometry)
        if (kind := geometry.get("type")) not in ("Point", "MultiPoint"):
            raise InputError(f"feature {number} is a {kind or 'feature without a geometry'}; only points are read")
        own = {k: v for k, v in (feature.get("properties") or {}).items() if k.lower() not in _POSITION_NAMES}
        points = [geometry["coordinates"]] if kind == "Point" else geometry["coordinates"]
        rows += [{"longitude": point[0], "latitude": point[1]} | own for point in points]
    if unplaced and not rows:
        raise InputError("no feature has a geometry")
    if unplaced:
        warn(f"{path}: left out {len(unplaced)} of its features that have no geometry, such as feature {unplaced[0]}")
    header = list(dict.fromkeys(key for row in rows for key in row))
    body = ([cell_text(row.get(key)) for key in header] for row in rows)
    return Rows.of_lists(enumerate([header, *body], start=1))


def _require_degrees(member: Mapping[str, Any]) -> None:
    """The GeoJSON of 2008 lets any object name its coordinate system, or link to a file that describes it."""
    crs = member.get("crs")
    if not crs:
        return
    about = crs.get("properties") or {} if isinstance(crs, dict) else {"name": crs}
    if "href" in about:
        raise InputError(f"its coordinates are in the system of {about['href']}; export it in WGS 84 (EPSG:4326)")
    system = f"EPSG:{about['code']}" if "code" in about else str(about.get("name") or about.get("urn") or crs)
    require_wgs84(system)


def _numpy(data: bytes, columns: Columns | None, path: Path) -> Rows:
    array = np.load(io.BytesIO(data), allow_pickle=False)
    names = array.dtype.names
    return _vectors([array[name] for name in names], names) if names else _matrix(array, columns)


def _matlab(data: bytes, columns: Columns | None, path: Path) -> Rows:
    """One matrix, or vectors of one length whose names are the headers. Those may be the fields of a struct."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's format 7.3 is not read; use save(FILE, VARIABLE, '-v7')")
    loaded = loadmat(io.BytesIO(data))
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    only = next(iter(variables.values())) if len(variables) == 1 else None
    if only is not None and only.dtype.names and only.size == 1:
        variables = {name: only[name].item() for name in only.dtype.names}
    arrays = {name: value for name, value in variables.items() if _is_plain_array(value) and value.size > 1}
    others = [name for name in variables if name not in arrays]
    are_columns = len({value.size for value in arrays.values()}) == 1 and all(1 in v.shape for v in arrays.values())
    if len(arrays) > 1 and are_columns:
        table = _vectors(arrays.values(), list(arrays))
    elif len(arrays) == 1 and not any(_may_be_a_table(variables[name]) for name in others):
        table = _matrix(next(iter(arrays.values())), columns)
    else:
        raise InputError(
            f"holds the variables {', '.join(variables) or 'none'}; save one matrix of numbers with a row for each "
            "entry, or one vector for each column, such as x and y"
        )
    if others:
        warn(f"{path}: read {', '.join(arrays)}, and not {', '.join(others)}")
    return table


def _is_plain_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iuf"


def _may_be_a_table(value: Any) -> bool:
    """False for a single number, for text, and for a struct of only those."""
    if type(value) is not np.ndarray:  # A sparse matrix, or an object such as MATLAB's table.
        return True
    if value.dtype.names and value.size == 1:
        return any(_may_be_a_table(value[name].item()) for name in value.dtype.names)
    if value.dtype.kind == "O":  # A cell array.
        return any(cell.dtype.kind != "U" for cell in value.ravel())
    return value.dtype.kind != "U" and value.size > 1


def _matrix(array: np.ndarray, columns: Columns | None) -> Rows:
    """An array has no header: it needs `columns` as a list, unless its two columns are x and y."""
    if array.ndim != 2 or array.dtype.kind not in "iuf":
        raise InputError(f"expected a matrix of numbers, not an array of {array.dtype} with the shape {array.shape}")
    if isinstance(columns, Mapping):
        raise InputError("an array has no headers; give `columns` as a list, such as [latitude, longitude]")
    if array.shape[1] != (width := 2 if columns is None else len(columns)):
        advice = "transpose it" if array.shape[0] == width else "name each with `columns`, as in [null, x, y]"
        raise InputError(f"has {array.shape[0]} rows of {array.shape[1]} columns where {width} are expected; {advice}")
    return _vectors(array.T, ["x", "y"] if columns is None else None)


def _vectors(vectors: Iterable[np.ndarray], header: Sequence[str] | None) -> Rows:
    return Rows.of_columns([pa.array(vector.ravel().tolist()) for vector in vectors], header)


CONVERTERS: dict[str, Callable[[bytes, Columns | None, Path], Rows]] = {
    ".xlsx": _spreadsheet,
    ".xlsm": _spreadsheet,
    ".parquet": _parquet,
    ".geojson": _geojson,
    ".json": _geojson,
    ".npy": _numpy,
    ".mat": _matlab,
}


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
