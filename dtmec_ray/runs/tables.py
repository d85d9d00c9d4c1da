"""The tables of a run, gathered from its state."""

import gzip
import io
import zlib
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from dtmec_ray.errors import InputError
from dtmec_ray.migrations import STORED_ROUNDS
from dtmec_ray.runs.records import Checkpoint, TrialRecord, evaluation_file, level_file, load_evaluation, load_manifest
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import shown_value

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_ONLY_WITH_ROWS = ("levels", "warnings")
_NEEDED = ("scheme", "seed", "train_episodes", "selected", "episode")


@dataclass(frozen=True, eq=False)
class Tables:
    """Each field is the CSV file of its name; docs/run-folder.md describes the columns."""

    results: pd.DataFrame
    validation: pd.DataFrame
    refinement: pd.DataFrame
    curves: pd.DataFrame
    levels: pd.DataFrame
    warnings: pd.DataFrame

    def save(self, store: Store) -> None:
        texts = {f"{name}.csv": csv_text(frame) for name, frame in vars(self).items()}
        for name in _ONLY_WITH_ROWS:
            if getattr(self, name).empty:
                del texts[f"{name}.csv"]
        if self.warnings.empty and store.exists("warnings.csv"):
            store.delete("warnings.csv")
        store.each(lambda name: store.write(name, texts[name]), texts)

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
    texts = {c: frame[c].map(_defused) for c in frame.columns if not pd.api.types.is_numeric_dtype(frame[c])}
    return frame.assign(**texts).to_csv(index=False, lineterminator="\n")


def gather(store: Store) -> Tables | None:
    """The tables of whatever has finished so far, in the study's order; None for a folder without state."""
    manifest = load_manifest(store)
    if manifest is None:
        return None
    names = {key: trial["name"] for key, trial in manifest["trials"].items()}
    trials = dict(zip(names, store.each(lambda name: TrialRecord.load(store, name), names.values()), strict=True))
    digests = {
        evaluation_file(cell["key"], checkpoint.episodes): checkpoint.sha256
        for cell in manifest["cells"]
        for checkpoint in _checkpoints(trials.get(cell["trial"]))
    }
    evaluations = dict(zip(digests, store.each(lambda f: load_evaluation(store, f, digests[f]), digests), strict=True))
    rule_keys = list(dict.fromkeys(cell["key"] for cell in manifest["cells"] if not cell["trial"]))
    levels = dict(zip(rule_keys, store.each(lambda key: store.read_json(level_file(key)), rule_keys), strict=True))
    swept = list(dict.fromkeys(key for cell in manifest["cells"] for key in cell["point"]))
    results, validation, refinement, curves = [], [], [], []
    rule_points = []
    warnings = list(manifest.get("warnings", ()))
    for cell in manifest["cells"]:
        head = {"part": cell["part"]} if cell["part"] else {}
        head |= {
            "scheme": cell["scheme"],
            **{key: shown_value(cell["point"][key]) if key in cell["point"] else None for key in swept},
            "seed": cell["seed"],
        }
        record = trials.get(cell["trial"])
        curves += [head | point for point in (record.points() if record else ())]
        if level := levels.get(cell["key"]):
            rule_points.append(head | level["point"])
        for checkpoint in _checkpoints(record):
            selected = record is None or checkpoint is record.selected
            keys = head | {"train_episodes": checkpoint.episodes, "selected": selected}
            if record:
                validation.append(keys | {"status": record.status} | checkpoint.validation)
            evaluation = evaluations[evaluation_file(cell["key"], checkpoint.episodes)] or {}
            rows = [dict(row) for row in evaluation.get("rows", ())]
            warnings += evaluation.get("warnings", ())
            rounds = [row.pop(STORED_ROUNDS) for row in rows]
            results += [
                keys | {"policy": checkpoint.policy, "episode": number} | row for number, row in enumerate(rows)
            ]
            for number in range(max(map(len, rounds), default=0)):
                main = next(iter(rows[0]))  # A row begins with the main measure.
                mean = sum(each[min(number, len(each) - 1)] for each in rounds) / len(rounds)
                refinement.append(keys | {"round": number, main: mean})
    return Tables(
        results=_frame(results),
        validation=_frame(validation),
        refinement=_frame(refinement),
        curves=_frame(curves),
        levels=_frame(rule_points),
        warnings=pd.DataFrame({"warning": list(dict.fromkeys(warnings))}),
    )


def _checkpoints(record: TrialRecord | None) -> list[Checkpoint]:
    return record.checkpoints if record else [Checkpoint(0, "", "", {})]


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    if not rows:
        return frame
    # Ten digits are far below any interval, and keep the files small.
    measured = [c for c in frame.columns if "." not in c and frame[c].dtype == float and c != "seed"]
    frame[measured] = frame[measured].map(lambda value: float(f"{value:.10g}"))
    return frame.astype({"seed": "Int64"})


def _defused(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def read_csv(store: Store, name: str) -> pd.DataFrame:
    file = table_file(store, name)
    if file is None:
        if name == "results.csv":
            raise InputError(f"{store.shown} is not a run folder: it has no {name}")
        return pd.DataFrame()
    types: dict[str, Any] = {"part": str, "scheme": str, "policy": str, "seed": "Int64"}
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
