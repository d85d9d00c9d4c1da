"""Large tables of samples through Arrow. Whatever is not quite regular is left to the careful reader."""

import codecs
import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from dtmec_ray.arrays import Floats
from dtmec_ray.config.units import unit_factor
from dtmec_ray.problems.offloading.data_files.places import position_fields
from dtmec_ray.problems.offloading.data_files.tables import Table
from dtmec_ray.problems.offloading.data_files.times import has_dates, read_times_s, require_seconds, with_dates
from dtmec_ray.problems.offloading.data_files.totals import names_a_total
from dtmec_ray.problems.offloading.data_files.traces.samples import Reading

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_BLOCK_BYTES = 8 << 20


def read_regular(data: bytes, head: Table, day_first: bool | None, advance: Callable[[int], None]) -> Reading:
    """All of `data`, whose first lines the careful reader read as `head`. Raises ValueError if it is not regular."""
    units = position_fields(head) | ({} if has_dates(head, "time") else {"time": "s"})
    table = _arrow_table(data, head, set(units), advance)
    numbers = {}
    for field, unit in units.items():
        written = head.columns[field].unit
        per_unit = float(1 / unit_factor(written, unit)) if written else 1.0
        values = table[field].to_numpy() / per_unit
        numbers[field] = values
        # Both readers must make the same of the lines that both have read.
        expected = head.numbers(field, unit)
        if not np.isfinite(values).all() or not np.allclose(values[: len(expected)], expected, rtol=1e-14, atol=0):
            raise ValueError(field)
    time_s = numbers.pop("time") if "time" in numbers else _dates_s(table, head, day_first)
    if "time" in units:
        require_seconds(head, "time", time_s)
    names = [""]
    user = np.zeros(len(time_s), dtype=np.int64)
    if "user" in head.columns:
        cells, user = _distinct(table["user"])
        names = [unicodedata.normalize("NFKC", cell) for cell in cells]
        if "" in names or any(name.startswith("#") or names_a_total(name) for name in names):
            raise ValueError("user")
    lines = head.lines[0] + np.arange(len(time_s))
    return Reading(names, user, time_s, np.column_stack(list(numbers.values())), lines)


def _arrow_table(data: bytes, head: Table, numeric: set[str], advance: Callable[[int], None]) -> Any:
    """The wanted columns by their fields' names. An empty line becomes a row of nulls, so rows stay lines."""
    start = len(codecs.BOM_UTF8) if data.startswith(codecs.BOM_UTF8) else 0
    end = len(data)
    for _ in range(head.lines[0] - 1):
        start = data.index(b"\n", start) + 1
    while data[end - 1] in b"\r\n\x1a":
        end -= 1
    names = {field: f"f{column.index}" for field, column in head.columns.items()}
    commas = any("," in cell for field in numeric for cell in head.columns[field].cells)
    reader = csv.open_csv(
        pa.BufferReader(pa.py_buffer(data).slice(start, end - start)),
        csv.ReadOptions(autogenerate_column_names=True, block_size=_BLOCK_BYTES, use_threads=False),
        csv.ParseOptions(delimiter=head.delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types={name: pa.float64() if field in numeric else pa.string() for field, name in names.items()},
            include_columns=list(names.values()),
            decimal_point="," if commas else ".",
        ),
    )
    batches = []
    for batch in reader:
        batches.append(batch)
        advance(_BLOCK_BYTES)
    return pa.Table.from_batches(batches).rename_columns(list(names))


def _dates_s(table: Any, head: Table, day_first: bool | None) -> Floats:
    cells = compute.utf8_trim_whitespace(table["time"])
    if with_dates(head):
        cells = compute.binary_join_element_wise(compute.utf8_trim_whitespace(table["date"]), cells, " ")
    for zone in (None, "UTC") if _ISO.match(cells[0].as_py()) else ():
        try:
            microseconds = cells.cast(pa.timestamp("us", zone)).cast(pa.int64())
        except pa.ArrowInvalid:
            continue
        return np.asarray(microseconds.to_numpy() / 1e6)
    # Any other form is read as in a small file, but each distinct time only once.
    distinct, index = _distinct(cells)
    times = replace(head, lines=[0] * len(distinct), columns={"time": replace(head.columns["time"], cells=distinct)})
    return np.asarray(read_times_s(times, "time", day_first)[index])


def _distinct(cells: Any) -> tuple[list[str], np.ndarray]:
    """The distinct cells in order of appearance, and which of them each cell is."""
    distinct = cells.unique()
    return [cell.strip() for cell in distinct.to_pylist()], compute.index_in(cells, distinct).to_numpy()
