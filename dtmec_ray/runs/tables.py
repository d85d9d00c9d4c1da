"""The tables of a run, as CSV files."""

import gzip
import io
import zlib
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from dtmec_ray.errors import InputError
from dtmec_ray.runs.store import Store

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_ALWAYS_WRITTEN = ("results", "validation", "refinement", "curves")
_TEXT_COLUMNS = ("part", "scheme", "policy")
_NEEDED = ("scheme", "seed", "train_episodes", "selected", "episode")


@dataclass(frozen=True, eq=False)
class Tables:
    """Each field is the CSV file of its name; docs/run-folder.md describes the columns."""

    results: pd.DataFrame
    validation: pd.DataFrame
    refinement: pd.DataFrame
    curves: pd.DataFrame
    levels: pd.DataFrame
    tuning: pd.DataFrame
    traces: pd.DataFrame
    timing: pd.DataFrame
    warnings: pd.DataFrame

    def save(self, store: Store) -> None:
        tables = vars(self)
        store.each(lambda name: save_table(store, f"{name}.csv", tables[name], always=name in _ALWAYS_WRITTEN), tables)

    @classmethod
    def load(cls, store: Store) -> "Tables":
        """Read the CSV files, each as it was written or after `gzip`."""
        tables = cls(*store.each(lambda table: read_csv(store, f"{table.name}.csv"), fields(cls)))
        if missing := [column for column in _NEEDED if column not in tables.results and not tables.results.empty]:
            raise InputError(f"{store.shown}/{table_file(store)}: the column '{missing[0]}' is missing")
        return tables


def save_table(store: Store, name: str, frame: pd.DataFrame, *, always: bool = False) -> None:
    """An empty table has no file, unless it is `always` written."""
    if len(frame) or always:
        store.write(name, csv_text(frame))
    elif store.exists(name):
        store.delete(name)


def table_file(store: Store, name: str = "results.csv") -> str | None:
    """The name under which the folder holds a table. The plain file wins, since a run writes that."""
    return next((file for file in (name, f"{name}.gz") if store.exists(file)), None)


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""
    texts = {c: frame[c].map(_defused) for c in frame.columns if not pd.api.types.is_numeric_dtype(frame[c])}
    return frame.assign(**texts).to_csv(index=False, lineterminator="\n")


def _defused(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def read_csv(store: Store, name: str) -> pd.DataFrame:
    file = table_file(store, name)
    if file is None:
        if name == "results.csv":
            raise InputError(f"{store.shown} is not a run folder: it has no {name}")
        return pd.DataFrame()
    types: dict[str, Any] = {"part": str, "scheme": str, "policy": str, "seed": "Int64"}
    if name == "traces.csv":  # Elsewhere these could be the names of a user's metrics.
        types |= {"agent": str, "key": str}
    try:
        data = store.read(file) or b""
        data = data if file == name else gzip.decompress(data)
        if not data.strip():
            return pd.DataFrame()
        frame: pd.DataFrame = pd.read_csv(io.BytesIO(data), dtype=types, keep_default_na=False, na_values=[""])
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{store.shown}/{file}: cannot be read: {error}") from error
    texts = {c: frame[c].str.removeprefix("'") for c in frame.columns if pd.api.types.is_string_dtype(frame[c])}
    return frame.assign(**texts)
