"""Spreadsheets, Parquet, GeoJSON and arrays. Each becomes CSV, for the one reader of tables."""

import csv
import datetime
import io
import json
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dtmec_ray.errors import InputError, warn
from dtmec_ray.inputs.headers import Columns
from dtmec_ray.inputs.text import decoded, likeliest, read_unpacked
from dtmec_ray.limits import MAX_DATA_BYTES

_POSITION_NAMES = {"x", "y", "lat", "latitude", "lon", "lng", "long", "longitude"}
_SAVE_AS = "save it as .xlsx or as CSV with a header row"


def table_bytes(path: Path, columns: Columns | None) -> bytes:
    """The content of a text table, or that of another kind as CSV."""
    data, suffix = read_unpacked(path), Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".xls", ".ods", ".numbers") and b"\0" in data[:512]:
        raise InputError(f"{path}: {suffix} files are not read; {_SAVE_AS}")
    if suffix not in CONVERTERS:
        return data
    try:
        converted = CONVERTERS[suffix](data, columns, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(f"{path}: cannot be read as a {suffix} file: {error}") from error
    _require_small(len(converted), f"{path}: ")
    return converted


def _require_small(size_bytes: int, place: str = "") -> None:
    if size_bytes > MAX_DATA_BYTES:
        raise InputError(f"{place}unpacked, it is larger than the limit of {MAX_DATA_BYTES / 1e6:g} MB")


def _csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _spreadsheet(data: bytes, columns: Columns | None, path: Path) -> bytes:
    """The first sheet that has content, with the values that its formulas last had. Lines are its rows."""
    import openpyxl

    _require_small(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which are not read.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state a wrong size.
            sheets[sheet.title] = [[_cell(value) for value in row] for row in sheet.iter_rows(values_only=True)]
    filled = [title for title, rows in sheets.items() if any(map(any, rows))]
    if len(filled) > 1:
        warn(f"{path}: read the sheet '{filled[0]}', and not '{filled[1]}'; move the one that you mean to the front")
    return _csv(sheets[filled[0]] if filled else [])


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    return "" if value is None else " ".join(str(value).split())


def _parquet(data: bytes, columns: Columns | None, path: Path) -> bytes:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    plain = [f.name for f in file.schema_arrow if not pa.types.is_nested(f.type) and "binary" not in str(f.type)]
    out = io.BytesIO()
    for batch in file.iter_batches(columns=plain):
        for index, field in enumerate(batch.schema):
            if pa.types.is_duration(field.type):  # Its bare numbers would lose their unit.
                nanoseconds = batch.column(index).cast(pa.duration("ns")).cast(pa.int64())
                batch = batch.set_column(index, field.name, pa.array(nanoseconds.to_numpy(False) / 1e9))
        arrow_csv.write_csv(batch, out, arrow_csv.WriteOptions(include_header=not out.tell()))
        _require_small(out.tell())
    return out.getvalue()


def _geojson(data: bytes, columns: Columns | None, path: Path) -> bytes:
    """A row for each point, with its feature's properties. Line 2 is the first point."""
    content = json.loads(likeliest(decoded(data, path)))
    if not isinstance(content, dict) or "type" not in content:
        raise InputError("is JSON but not GeoJSON; save the table as CSV with a header row")
    system = str(((content.get("crs") or {}).get("properties") or {}).get("name", "CRS84"))
    if not system.endswith(("CRS84", "4326")):
        raise InputError(f"its coordinates are in {system}; export it in WGS 84 (EPSG:4326)")
    features: Any = content.get("features", content.get("geometries", [content]))
    rows = []
    for number, feature in enumerate(features, start=1):
        geometry = feature.get("geometry", feature) or {}
        if (kind := geometry.get("type")) not in ("Point", "MultiPoint"):
            raise InputError(f"feature {number} is a {kind or 'feature without a geometry'}; only points are read")
        own = {k: v for k, v in (feature.get("properties") or {}).items() if k.lower() not in _POSITION_NAMES}
        points = [geometry["coordinates"]] if kind == "Point" else geometry["coordinates"]
        rows += [{"longitude": point[0], "latitude": point[1]} | own for point in points]
    header = list(dict.fromkeys(key for row in rows for key in row))
    return _csv([header, *([_cell(row.get(key)) for key in header] for row in rows)])


def _numpy(data: bytes, columns: Columns | None, path: Path) -> bytes:
    array = np.load(io.BytesIO(data), allow_pickle=False)
    return _csv([array.dtype.names, *array.tolist()]) if array.dtype.names else _matrix(array, columns)


def _matlab(data: bytes, columns: Columns | None, path: Path) -> bytes:
    """One matrix, or vectors of one length whose names are the headers."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's format 7.3 is not read; use save(FILE, VARIABLE, '-v7')")
    variables = {name: value for name, value in loadmat(io.BytesIO(data)).items() if not name.startswith("__")}
    arrays = {name: value for name, value in variables.items() if value.dtype.kind in "iuf" and value.size > 1}
    if len(arrays) == 1:
        return _matrix(next(iter(arrays.values())), columns)
    if len({value.size for value in arrays.values()}) == 1 and all(1 in value.shape for value in arrays.values()):
        return _csv([arrays, *zip(*(value.ravel().tolist() for value in arrays.values()), strict=True)])
    raise InputError(
        f"holds the variables {', '.join(variables) or 'none'}; save one matrix of numbers with a row for each entry, "
        "or one vector for each column, such as x and y"
    )


def _matrix(array: np.ndarray, columns: Columns | None) -> bytes:
    """An array has no header: it needs `columns` as a list, unless its two columns are x and y."""
    if array.ndim != 2 or array.dtype.kind not in "iuf":
        raise InputError(f"expected a matrix of numbers, not an array of {array.dtype} with the shape {array.shape}")
    if isinstance(columns, Mapping):
        raise InputError("an array has no headers; give `columns` as a list, such as [latitude, longitude]")
    if array.shape[1] != (width := 2 if columns is None else len(columns)):
        advice = "transpose it" if array.shape[0] == width else "name each with `columns`, as in [null, x, y]"
        raise InputError(f"has {array.shape[0]} rows of {array.shape[1]} columns where {width} are expected; {advice}")
    return _csv([*([["x", "y"]] if columns is None else []), *array.tolist()])


CONVERTERS: dict[str, Callable[[bytes, Columns | None, Path], bytes]] = {
    ".xlsx": _spreadsheet,
    ".xlsm": _spreadsheet,
    ".parquet": _parquet,
    ".geojson": _geojson,
    ".json": _geojson,
    ".npy": _numpy,
    ".mat": _matlab,
}
