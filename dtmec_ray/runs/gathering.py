"""The tables of whatever has finished so far, gathered from a run's state in the study's order."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dtmec_ray.config.yaml_files import shown_value
from dtmec_ray.core.measures import EPISODE_GROUP
from dtmec_ray.migrations import STORED_ROUNDS
from dtmec_ray.runs import records
from dtmec_ray.runs.records import Checkpoint, TrialRecord
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import Tables
from dtmec_ray.studies.jobs import TEST, is_test_point

Row = dict[str, Any]
_OF_A_RULE = Checkpoint(0, "", "", {})
_TRACE_COLUMNS = ("step", "agent", "key", "index", "value", "x", "y")


@dataclass(frozen=True, eq=False)
class Gathered:
    tables: Tables
    # A row for each scheme, sweep point, seed and metric. Its `values` hold a list for each test episode.
    single_values: pd.DataFrame


def gather(store: Store) -> Gathered | None:
    """None for a folder without state."""
    manifest = records.load_manifest(store)
    return None if manifest is None else _State(manifest, store).gathered()


class _State:
    """All files of results, read at once."""

    def __init__(self, manifest: dict[str, Any], store: Store) -> None:
        self._manifest = manifest
        self._cells: list[Row] = manifest["cells"]
        self._trained_at = [cell for cell in self._cells if not is_test_point(cell["point"])]
        names = {key: trial["name"] for key, trial in manifest["trials"].items()}
        loaded = store.each(lambda name: TrialRecord.load(store, name), names.values())
        self._records = dict(zip(names, loaded, strict=True))
        digests = {}
        for cell in self._cells:
            for checkpoint in self._tested(cell):
                digests[records.evaluation_file(cell["key"], checkpoint.episodes)] = checkpoint.sha256
            if cell.get("details") and (final := self._final(cell)):
                digests[records.details_file(cell["details"], final.episodes)] = final.sha256
        held = store.listing("state/levels")
        for cell in self._trained_at:
            for file in (records.level_file(cell["key"]), records.validation_file(cell["key"])):
                if file in held:
                    digests[file] = ""
        contents = store.each(lambda file: records.load_evaluation(store, file, digests[file]), digests)
        self._files = {file: content for file, content in zip(digests, contents, strict=True) if content}
        self._winners = (manifest.get("tuning") and store.read_json(records.WINNERS)) or {}
        keys = dict.fromkeys(key for cell in self._cells for key in cell["point"])
        self._swept = sorted(keys, key=lambda key: key.startswith(TEST))

    def gathered(self) -> Gathered:
        results = []
        refinement = []
        warnings = [*self._manifest.get("warnings", ()), *self._lost_settings()]
        for cell in self._cells:
            for checkpoint in self._tested(cell):
                keys = self._checkpoint_keys(cell, checkpoint, self._swept)
                evaluation = self._files.get(records.evaluation_file(cell["key"], checkpoint.episodes), {})
                rows = [dict(row) for row in evaluation.get("rows", ())]
                warnings += evaluation.get("warnings", ())
                rounds = [row.pop(STORED_ROUNDS) for row in rows]
                groups = self._groups(cell)
                for number, row in enumerate(rows):
                    group = {EPISODE_GROUP: groups[number]} if groups else {}
                    results.append(keys | {"policy": checkpoint.policy, "episode": number} | row | group)
                if rows and not is_test_point(cell["point"]):
                    main = next(iter(rows[0]))  # A row begins with the main measure.
                    refinement += [self._checkpoint_keys(cell, checkpoint) | row for row in _by_round(rounds, main)]
        traces = _frame(list(self._traces()))
        ends = [column for column in _TRACE_COLUMNS if column in traces]
        tables = Tables(
            results=_frame(results),
            validation=_frame(list(self._validation())),
            refinement=_frame(refinement),
            curves=_frame(list(self._curves())),
            levels=_frame(list(self._levels())),
            tuning=_frame(list(self._tuning())),
            traces=traces[[*traces.columns.drop(ends), *ends]],
            timing=self._timing(),
            warnings=pd.DataFrame({"warning": list(dict.fromkeys(warnings))}),
            notes=pd.DataFrame(list(self._notes())).drop_duplicates(),
        )
        return Gathered(tables, pd.DataFrame(list(self._single_values())))

    def _test_set(self, cell: Row) -> Row:
        return dict(self._manifest.get("test_sets", {}).get(cell.get("test_set"), {}))

    def _groups(self, cell: Row) -> list[int]:
        return list(self._test_set(cell).get("groups", ()))

    def _notes(self) -> Iterator[Row]:
        for cell in self._cells:
            part = {"part": cell["part"]} if cell["part"] else {}
            yield from (part | {"note": note} for note in self._test_set(cell).get("notes", ()))

    def _final(self, cell: Row) -> Checkpoint | None:
        """The selected checkpoint, once no other can take its place."""
        record = self._records.get(cell["trial"])
        if record is None:
            return _OF_A_RULE
        return record.selected if record.finished else None

    def _tested(self, cell: Row) -> list[Checkpoint]:
        if cell["trial"] and not is_test_point(cell["point"]):
            return self._records[cell["trial"]].checkpoints
        final = self._final(cell)
        return [final] if final else []

    def _head(self, cell: Row, swept: list[str] | None = None) -> Row:
        """The columns that say whose a row is. Only `results.csv` has those of the test points."""
        if swept is None:
            swept = [key for key in self._swept if not key.startswith(TEST)]
        point = {key: shown_value(cell["point"][key]) if key in cell["point"] else None for key in swept}
        part = {"part": cell["part"]} if cell["part"] else {}
        return part | {"scheme": cell["scheme"], **point, "seed": cell["seed"]}

    def _checkpoint_keys(self, cell: Row, checkpoint: Checkpoint, swept: list[str] | None = None) -> Row:
        record = self._records.get(cell["trial"])
        selected = record is None or checkpoint is record.selected
        return self._head(cell, swept) | {"train_episodes": checkpoint.episodes, "selected": selected}

    def _details(self, cell: Row) -> Row:
        final = self._final(cell)
        if final is None or not cell.get("details"):
            return {}
        return self._files.get(records.details_file(cell["details"], final.episodes), {})

    def _validation(self) -> Iterator[Row]:
        for cell in self._trained_at:
            if record := self._records.get(cell["trial"]):
                for checkpoint in record.checkpoints:
                    yield self._checkpoint_keys(cell, checkpoint) | {"status": record.status} | checkpoint.validation
            elif validated := self._files.get(records.validation_file(cell["key"])):
                yield self._checkpoint_keys(cell, _OF_A_RULE) | {"status": "done"} | validated["validation"]

    def _curves(self) -> Iterator[Row]:
        for cell in self._trained_at:
            if record := self._records.get(cell["trial"]):
                head = self._head(cell)
                yield from (head | point for point in record.points())

    def _levels(self) -> Iterator[Row]:
        for cell in self._trained_at:
            if level := self._files.get(records.level_file(cell["key"])):
                yield self._head(cell) | level["point"]

    def _traces(self) -> Iterator[Row]:
        for cell in self._trained_at:
            head = self._head(cell)
            yield from (head | row for row in self._details(cell).get("trace", ()))

    def _single_values(self) -> Iterator[Row]:
        for cell in self._trained_at:
            for metric, values in self._details(cell).get("values", {}).items():
                yield self._head(cell) | {"metric": metric, "values": _by_group(values, self._groups(cell))}

    def _timing(self) -> pd.DataFrame:
        """Means over the seeds."""
        rows = []
        for cell in self._trained_at:
            if details := self._details(cell):
                record = self._records.get(cell["trial"])
                times = {"training_s": record.training_s if record else 0.0, "decision_s": details["decision_s"]}
                rows.append(self._head(cell) | times)
        if not rows:
            return pd.DataFrame()
        frame = pd.DataFrame(rows)
        keys = list(frame.columns[: frame.columns.get_indexer(pd.Index(["seed"]))[0]])
        groups = frame.groupby(keys, sort=False, dropna=False)
        means = groups[["training_s", "decision_s"]].mean().map(lambda seconds: float(f"{seconds:.3g}"))
        return groups["seed"].count().rename("seeds").to_frame().join(means).reset_index()

    def _settings(self) -> Iterator[tuple[Row, int, Row]]:
        """For each setting of a tuning that has ended: its first cell, its count of seeds, and how it did."""
        by_setting: dict[tuple[str, str, int], list[Row]] = {}
        for cell in self._manifest.get("tuning", ()):
            if cell["tuning"] in self._winners:
                by_setting.setdefault((cell["part"], cell["scheme"], cell["setting"]), []).append(cell)
        for first, *others in by_setting.values():
            seeds = 1 + len(others) if first["trial"] else 0
            yield first, seeds, self._winners[first["tuning"]]["settings"][first["setting"]]

    def _tuning(self) -> Iterator[Row]:
        tuned = list(dict.fromkeys(key for cell in self._manifest.get("tuning", ()) for key in cell["point"]))
        for cell, seeds, standing in self._settings():
            row = self._head(cell, tuned)
            del row["seed"]
            row |= {"setting": cell["setting"], "seeds": seeds, "status": standing["status"]}
            row[f"validation_{cell['main']}"] = standing.get("validation", math.nan)
            yield row | {"chosen": cell["setting"] == self._winners[cell["tuning"]]["winner"]}

    def _lost_settings(self) -> Iterator[str]:
        for cell, _, standing in self._settings():
            if standing["status"] == "failed":
                yield f"{cell['scheme']}: setting {cell['setting']} of its tuning failed and lost: {standing['error']}"


def _by_group(values: list[list[float]], groups: list[int]) -> list[list[float]]:
    """Each episode's single values, joined within each group of episodes."""
    joined: dict[int, list[float]] = {}
    for group, some in zip(groups or range(len(values)), values, strict=True):
        joined.setdefault(group, []).extend(some)
    return list(joined.values())


def _by_round(rounds: list[list[float]], main: str) -> Iterator[Row]:
    """The mean over episodes after each round of refinement. An episode that has ended stays as it was."""
    for number in range(max(map(len, rounds))):
        yield {"round": number, main: sum(each[min(number, len(each) - 1)] for each in rounds) / len(rounds)}


def _frame(rows: list[Row]) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    # Ten digits are far below any interval, and keep the files small.
    measured = [c for c in frame.columns if "." not in c and frame[c].dtype == float and c != "seed"]
    frame[measured] = frame[measured].map(lambda value: float(f"{value:.10g}"))
    return frame.astype({"seed": "Int64"}) if "seed" in frame else frame
