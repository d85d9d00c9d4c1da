"""The tables of a run, as CSV files."""

import gzip
import io
import zlib
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from dtmec_ray.errors import InputError
from dtmec_ray.runs.outputs import publish
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import SWEPT

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_ALWAYS_WRITTEN = ("results.csv", "validation.csv", "refinement.csv", "curves.csv")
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
    notes: pd.DataFrame

    def save(self, store: Store) -> None:
        """Write the CSV files. An empty table gets no file, unless it is in `_ALWAYS_WRITTEN`."""
        tables = {f"{name}.csv": frame for name, frame in vars(self).items()}
        kept = {name: csv_text(frame) for name, frame in tables.items() if len(frame) or name in _ALWAYS_WRITTEN}
        publish(store, kept, outdated=tables)

    def as_saved(self) -> "Tables":
        """The tables with the column types that `load` would give."""
        return Tables(**{name: as_saved(frame, f"{name}.csv") for name, frame in vars(self).items()})

    @classmethod
    def load(cls, store: Store) -> "Tables":
        """Read the CSV files, each as it was written or after `gzip`."""
        tables = cls(*store.each(lambda table: read_csv(store, f"{table.name}.csv"), fields(cls)))
        if missing := [column for column in _NEEDED if column not in tables.results and not tables.results.empty]:
            raise InputError(f"{store.shown}/{table_file(store)}: the column '{missing[0]}' is missing")
        return tables


def table_file(store: Store, name: str = "results.csv") -> str | None:
    """The name under which the folder holds a table. The plain file wins, since a run writes that."""
    return next((file for file in (name, f"{name}.gz") if store.exists(file)), None)


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""
    texts = {str(c): cells.map(_defused) for c, cells in frame.items() if not pd.api.types.is_numeric_dtype(cells)}
    return frame.assign(**texts).rename(columns=_defused).to_csv(index=False, lineterminator="\n")


def _defused(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def read_csv(store: Store, name: str) -> pd.DataFrame:
    file = table_file(store, name)
    if file is None:
        if name == "results.csv":
            raise InputError(f"{store.shown} is not a run folder: it has no {name}")
        return pd.DataFrame()
    try:
        data = store.read(file) or b""
        return _parsed(data if file == name else gzip.decompress(data), name)
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{store.shown}/{file}: cannot be read: {error}") from error


def as_saved(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """The frame that `read_csv` would give after it was saved under that name."""
    return _parsed(csv_text(frame).encode(), name)


def _parsed(data: bytes, name: str) -> pd.DataFrame:
    if not data.strip():
        return pd.DataFrame()
    swept = [column for column in pd.read_csv(io.BytesIO(data), nrows=0).columns if column.startswith(SWEPT)]
    types: dict[str, Any] = dict.fromkeys(("part", "scheme", "policy", *swept), str) | {"seed": "Int64"}
    if name == "traces.csv":  # In other tables, these names could be a user's metrics.
        types |= {"agent": str, "key": str}
    frame: pd.DataFrame = pd.read_csv(io.BytesIO(data), dtype=types, keep_default_na=False, na_values=[""])
    frame = frame.assign(**{column: _swept_values(frame[column]) for column in swept})
    texts = {c: frame[c].str.removeprefix("'") for c in frame.columns if pd.api.types.is_string_dtype(frame[c])}
    return frame.assign(**texts)


def _swept_values(texts: pd.Series) -> pd.Series:
    """Convert to numbers only if that loses nothing. The strings "1.1" and "1.10" are two different points."""
    written = texts.dropna().unique()
    if len(written) and any(set(written) <= words for words in ({"true", "false"}, {"True", "False"})):
        return texts.str.lower().map({"true": True, "false": False})
    try:
        numbers = {text: float(text) if set(text) & set(".e") else int(text) for text in written}
    except ValueError:
        return texts
    is_faithful = len(set(numbers.values())) == len(written) and all(str(n) == text for text, n in numbers.items())
    return pd.to_numeric(texts.astype(object).map(numbers)) if is_faithful else texts
