"""A run's config, tables and figures. A ledger lists these files, so that no file of the user's is overwritten."""

import gzip
import hashlib
import io
import re
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from dtmec_ray.errors import InputError, warn
from dtmec_ray.runs.manifest import CONFIG, MANIFEST
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import SWEPT

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_ALWAYS_WRITTEN = ("results.csv", "validation.csv", "refinement.csv", "curves.csv")
_NEEDED = ("scheme", "seed", "train_episodes", "selected", "episode")
LEDGER = "state/written.json"
HISTORY = "history"
VERSIONS = "versions.json"
# A folder with one of these is a run folder.
_MARKS = (LEDGER, MANIFEST, "state/run_id")
_TABLES = (
    "results", "validation", "refinement", "curves", "levels", "tuning", "traces", "timing", "warnings", "notes",
    "summary", "comparisons", "distributions", "claims", "convergence_levels", "sensitivity",
)  # fmt: skip
# The names of figures follow from the results, so any such name may be needed.
_OUTPUT = re.compile(
    rf"({'|'.join(_TABLES)})\.csv|config\.yaml|versions\.json|report\.html"
    r"|figures/[^/]+\.(png|pdf|csv)|tables/[^/]+\.tex",
    re.IGNORECASE,  # The disk may ignore case.
)
_WORKING_FILE = re.compile(r"logs/ray\.log|tune/.+|state/(?!lock$|lock_claim$|\.).+")
_NAMED_FILES = 12
_KEPT_OF_A_STUDY = (CONFIG, "summary.csv", "results.csv")
_STUDY_IN_HISTORY = re.compile(rf"{HISTORY}/\d+_\w{{6}}/config\.yaml")
# For each file, its checksums before and after the last write. Both are valid, since a write may be interrupted.
Ledger = dict[str, list[str]]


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


def require_free_or_ours(store: Store) -> None:
    """Refuse a folder that is not a run folder but holds a file that a run would overwrite."""
    if any(store.each(store.exists, _MARKS)):
        return
    working = [name for folder in ("logs", "tune", "state") for name in store.listing(folder)]
    taken = [*_present_outputs(store), *filter(_WORKING_FILE.fullmatch, sorted(working))]
    if store.exists("results.csv.gz"):
        taken.append("results.csv.gz")
    if taken:
        raise InputError(
            f"{store.shown} is no run folder that can be resumed, and a run could replace {_listed(taken)}; "
            "choose another --out"
        )


def publish(store: Store, contents: Mapping[str, bytes | str], outdated: Collection[str] = ()) -> None:
    """Write these files, and delete the `outdated` ones that are ours.

    Where the user has edited one of our files, the edited one is kept under `history/`. So is a file of an earlier
    release, which kept no ledger. Raises `InputError`, before any change, if a file of the user's is in the way.
    """
    present = _present_outputs(store)
    ledger: Ledger = store.read_json(LEDGER) or {name: [] for name in present}
    new = {name: text.encode() if isinstance(text, str) else text for name, text in contents.items()}
    gone = [name for name in outdated if name in ledger and name not in new]
    names = [*new, *gone]
    found = dict(zip(names, store.each(store.read, names), strict=True))
    replaced = {name: old for name, old in found.items() if old is not None and old != new.get(name)}
    if foreign := [name for name in replaced if name not in ledger]:
        raise InputError(f"{store.shown}: dtmec did not write {_listed(foreign)}, and needs that name; move it away")

    for name, old in replaced.items():
        if old and _checksum(old) not in ledger[name]:
            _keep(store, name, old, was_edited=bool(ledger[name]))
    updated = dict(ledger)
    for name, content in new.items():
        updated[name] = list(dict.fromkeys(map(_checksum, (replaced.get(name, content), content))))
    store.write_json(LEDGER, updated)
    store.each(lambda name: store.write(name, new[name]), [name for name in new if found[name] != new[name]])
    if gone:
        store.each(store.delete, gone)
        store.write_json(LEDGER, {name: sums for name, sums in updated.items() if name not in gone})


def move_to_history(store: Store) -> None:
    """Copy the config and the main tables to `history/`, and delete all tables and figures."""
    contents = {name: store.read(name) for name in _KEPT_OF_A_STUDY}
    kept = {name: content for name, content in contents.items() if content is not None}
    if "results.csv" in kept:
        numbered = {name.split("/")[1] for name in store.listing(HISTORY) if _STUDY_IN_HISTORY.fullmatch(name)}
        checksum = _checksum(b"".join(kept.values()))[:6]
        folder = next((name for name in numbered if name.endswith(checksum)), f"{len(numbered) + 1:03d}_{checksum}")
        store.each(lambda name: store.write(f"{HISTORY}/{folder}/{name}", kept[name]), kept)
    publish(store, {}, outdated=[name for name in _present_outputs(store) if name not in (CONFIG, VERSIONS)])


def report_files(store: Store) -> list[str]:
    """The figures and the LaTeX tables that we have written."""
    return [name for name in store.read_json(LEDGER) or {} if "/" in name]


def _present_outputs(store: Store) -> list[str]:
    listings = store.each(lambda folder: store.listing(folder, recursive=False), ("", "figures", "tables"))
    return [name for listing in listings for name in sorted(listing) if _OUTPUT.fullmatch(name)]


def _keep(store: Store, name: str, content: bytes, *, was_edited: bool) -> None:
    path = PurePosixPath(HISTORY, name)
    copy = str(path.with_stem(f"{path.stem}_{_checksum(content)}"))
    store.write(copy, content)
    if was_edited:
        warn(f"{name} was changed after dtmec wrote it; that version is kept as {copy}")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _listed(names: list[str]) -> str:
    more = len(names) - _NAMED_FILES
    return ", ".join(names[:_NAMED_FILES]) + (f" and {more:,} more files" if more > 0 else "")
