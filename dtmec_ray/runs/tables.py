"""The tables of a run, gathered from its state."""

import gzip
import io
import zlib
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dtmec_ray.errors import InputError
from dtmec_ray.inputs.yaml_files import dump_yaml
from dtmec_ray.runs.records import Checkpoint, TrialRecord, evaluation_file, load_evaluation, load_manifest
from dtmec_ray.runs.store import Store

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_NEEDED = (
    "scheme",
    "seed",
    "train_episodes",
    "selected",
    "episode",
    "objective_j",
    "energy_j",
    "misses",
    "lower_bound_j",
)


@dataclass(frozen=True, eq=False)
class Tables:
    """Each field is the CSV file of its name; docs/results.md describes the columns."""

    results: pd.DataFrame
    validation: pd.DataFrame
    refinement: pd.DataFrame

    def save(self, store: Store) -> None:
        for name, frame in vars(self).items():
            store.write(f"{name}.csv", csv_text(frame))

    @classmethod
    def load(cls, store: Store) -> "Tables":
        """Read the CSV files, each as it was written or after `gzip`."""
        tables = cls(*(_read_csv(store, f"{name}.csv") for name in ("results", "validation", "refinement")))
        if missing := [column for column in _NEEDED if column not in tables.results and not tables.results.empty]:
            raise InputError(f"{store.shown}/results.csv: the column '{missing[0]}' is missing")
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
    trials = {key: TrialRecord.load(store, trial["name"]) for key, trial in manifest["trials"].items()}
    swept = list(dict.fromkeys(key for cell in manifest["cells"] for key in cell["point"]))
    results, validation, refinement = [], [], []
    for cell in manifest["cells"]:
        head = {"part": cell["part"]} if cell["part"] else {}
        head |= {"scheme": cell["scheme"], **{key: _cell(cell["point"], key) for key in swept}, "seed": cell["seed"]}
        record = trials.get(cell["trial"])
        for checkpoint in record.checkpoints if record else [Checkpoint(0, "", "", {})]:
            selected = record is None or checkpoint is record.selected
            keys = head | {"train_episodes": checkpoint.episodes, "selected": selected}
            if record:
                validation.append(keys | {"status": record.status} | checkpoint.validation)
            rows = load_evaluation(store, evaluation_file(cell["key"], checkpoint.episodes), checkpoint.sha256) or []
            rounds_j = [row.pop("rounds_j") for row in rows]
            results += [
                keys | {"policy": checkpoint.policy, "episode": number} | row for number, row in enumerate(rows)
            ]
            for number in range(max(map(len, rounds_j), default=0)):
                mean_j = sum(each[min(number, len(each) - 1)] for each in rounds_j) / len(rounds_j)
                refinement.append(keys | {"round": number, "objective_j": mean_j})
    return Tables(*map(_frame, (results, validation, refinement)))


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    if not rows:
        return frame
    # Ten digits are far below any interval, and keep the files small.
    measured = [c for c in frame.columns if "." not in c and frame[c].dtype == float and c != "seed"]
    frame[measured] = frame[measured].map(lambda value: float(f"{value:.10g}"))
    return frame.astype({"seed": "Int64"})


def _cell(point: dict[str, Any], key: str) -> Any:
    """A swept value as a number or as text; empty where this part does not sweep the key."""
    value = point.get(key)
    if key not in point or type(value) in (int, float, str):
        return value
    return dump_yaml(value, inline=True)


def _defused(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _read_csv(store: Store, name: str) -> pd.DataFrame:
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
        frame: pd.DataFrame = pd.read_csv(
            io.BytesIO(data), dtype=types, keep_default_na=False, na_values=[""], float_precision="round_trip"
        )
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{store.shown}/{file}: cannot be read: {error}") from error
    texts = {c: frame[c].str.removeprefix("'") for c in frame.columns if pd.api.types.is_string_dtype(frame[c])}
    return frame.assign(**texts)
