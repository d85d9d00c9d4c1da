"""Building the result tables, in the study's order, from the work that has finished so far."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from dtmec_ray.config.yaml_files import shown_value
from dtmec_ray.core.measures import EPISODE_GROUP
from dtmec_ray.runs.inventory import State
from dtmec_ray.runs.manifest import CellRecord
from dtmec_ray.runs.outputs import Tables
from dtmec_ray.runs.records import Checkpoint, TrialRecord, curve_rows
from dtmec_ray.studies.jobs import TEST, is_test_point

Row = dict[str, Any]
_WHOLE = ("test", "details")  # These are read in full. For the others, the means are enough.
_TRACE_COLUMNS = ("step", "agent", "key", "index", "value", "x", "y")


@dataclass(frozen=True, eq=False)
class Gathered:
    tables: Tables
    # A row for each scheme, sweep point, seed and metric. Its `values` hold a list for each test episode.
    single_values: pd.DataFrame


def gather(state: State) -> Gathered:
    return _Results(state).gathered()


class _Results:
    """All result files of a study, read at once."""

    def __init__(self, state: State) -> None:
        self._manifest = state.manifest
        self._inventory = state.inventory
        store = state.inventory.store
        self._cells = [cell for cell in state.manifest.cells if cell.setting is None]
        self._trained_at = [cell for cell in self._cells if not is_test_point(cell.point)]
        folders = {self._inventory.record(cell).folder for cell in self._cells if cell.trains}
        self._records = dict(zip(folders, store.each(partial(TrialRecord.load, store), folders), strict=True))
        keys = {key for cell in self._cells for use, _, key in self._inventory.needed(cell) if use in _WHOLE}
        files = {key: found.file for key in keys if (found := self._inventory.evaluation(key))}
        self._contents = dict(zip(files, store.each(store.read_json, files.values()), strict=True))
        swept = dict.fromkeys(key for cell in self._cells for key in cell.point)
        self._swept = sorted(swept, key=lambda key: key.startswith(TEST))

    def gathered(self) -> Gathered:
        results = []
        refinement = []
        warnings = [*self._manifest.warnings, *self._lost_settings()]
        for cell in self._cells:
            selected = self._inventory.selected(cell)
            groups = self._groups(cell)
            for checkpoint, evaluation in self._evaluations(cell, "test"):
                keys = self._head(cell, self._swept) | _checkpoint_keys(checkpoint, selected)
                policy = checkpoint.policy if checkpoint else ""
                warnings += evaluation.get("warnings", ())
                for number, row in enumerate(evaluation["rows"]):
                    group = {EPISODE_GROUP: groups[number]} if groups else {}
                    results.append(keys | {"policy": policy, "episode": number} | row | group)
                if not is_test_point(cell.point):
                    main = next(iter(evaluation["rows"][0]))  # A row begins with the main measure.
                    keys = self._head(cell) | _checkpoint_keys(checkpoint, selected)
                    refinement += [keys | row for row in _by_round(evaluation["rounds"], main)]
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

    def _evaluations(self, cell: CellRecord, wanted: str) -> Iterator[tuple[Checkpoint | None, Row]]:
        for use, checkpoint, key in self._inventory.needed(cell):
            if use == wanted and self._contents.get(key):
                yield checkpoint, self._contents[key]

    def _details(self, cell: CellRecord) -> Row:
        return next((details for _, details in self._evaluations(cell, "details")), {})

    def _groups(self, cell: CellRecord) -> list[int]:
        return list(self._manifest.test_sets.get(cell.test_set, {}).get("groups", ()))

    def _notes(self) -> Iterator[Row]:
        for cell in self._cells:
            part = {"part": cell.part} if cell.part else {}
            for note in self._manifest.test_sets.get(cell.test_set, {}).get("notes", ()):
                yield part | {"note": note}
            if cell.note:
                yield part | {"note": cell.note}

    def _head(self, cell: CellRecord, swept: list[str] | None = None) -> Row:
        """The columns that identify a row. Only `results.csv` has the columns of `evaluation.sweep`."""
        if swept is None:
            swept = [key for key in self._swept if not key.startswith(TEST)]
        return _scheme_keys(vars(cell), swept) | {"seed": cell.seed}

    def _validation(self) -> Iterator[Row]:
        inventory = self._inventory
        for cell in self._trained_at:
            selected = inventory.selected(cell)
            status = {"status": inventory.status(cell)}
            for use, checkpoint, key in inventory.needed(cell):
                if use == "validation" and (validated := inventory.evaluation(key)):
                    yield self._head(cell) | _checkpoint_keys(checkpoint, selected) | status | validated.means

    def _curves(self) -> Iterator[Row]:
        for cell in self._trained_at:
            if cell.trains:
                head = self._head(cell)
                path = self._records[self._inventory.record(cell).folder].path_to(cell.stops)
                points = [point for checkpoint in path for point in checkpoint.curve]
                yield from (head | row for row in curve_rows(points, cell.columns))

    def _levels(self) -> Iterator[Row]:
        for cell in self._trained_at:
            if level := self._inventory.result(cell, "level", None):
                means = {f"validation_{name}": mean for name, mean in level.means.items()}
                yield self._head(cell) | {column: means[column] for column in cell.columns or means if column in means}

    def _traces(self) -> Iterator[Row]:
        for cell in self._trained_at:
            head = self._head(cell)
            yield from (head | row for row in self._details(cell).get("trace", ()))

    def _single_values(self) -> Iterator[Row]:
        for cell in self._trained_at:
            for metric, values in self._details(cell).get("values", {}).items():
                yield self._head(cell) | {"metric": metric, "values": _by_group(values, self._groups(cell))}

    def _timing(self) -> pd.DataFrame:
        """The training and decision times, as means over the seeds."""
        rows = []
        for cell in self._trained_at:
            if details := self._details(cell):
                training_s = self._inventory.checkpoints(cell)[-1].training_s if cell.trains else 0.0
                times = {"training_s": training_s, "decision_s": details["decision_s"]}
                rows.append(self._head(cell) | times)
        if not rows:
            return pd.DataFrame()
        frame = pd.DataFrame(rows)
        keys = list(frame.columns[: frame.columns.get_indexer(pd.Index(["seed"]))[0]])
        groups = frame.groupby(keys, sort=False, dropna=False)
        means = groups[["training_s", "decision_s"]].mean().map(lambda seconds: float(f"{seconds:.3g}"))
        return groups["seed"].count().rename("seeds").to_frame().join(means).reset_index()

    def _tuning(self) -> Iterator[Row]:
        tuned = list(dict.fromkeys(key for setting in self._manifest.tuning for key in setting["point"]))
        for setting in self._manifest.tuning:
            row = _scheme_keys(setting, tuned) | {key: setting[key] for key in ("setting", "seeds", "status")}
            row[f"validation_{setting['column']}"] = setting.get("score", math.nan)
            yield row | {"chosen": setting["chosen"]}

    def _lost_settings(self) -> Iterator[str]:
        for each in self._manifest.tuning:
            if each["status"] == "failed":
                yield f"{each['scheme']}: setting {each['setting']} of its tuning failed and lost: {each['error']}"


def _scheme_keys(cell: Row, swept: list[str]) -> Row:
    point = {key: shown_value(cell["point"][key]) if key in cell["point"] else None for key in swept}
    part = {"part": cell["part"]} if cell["part"] else {}
    return part | {"scheme": cell["scheme"], **point}


def _checkpoint_keys(checkpoint: Checkpoint | None, selected: Checkpoint | None) -> Row:
    """A rule has no checkpoint, and counts as selected."""
    return {"train_episodes": checkpoint.episodes if checkpoint else 0, "selected": checkpoint is selected}


def _by_group(values: list[list[float]], groups: list[int]) -> list[list[float]]:
    """Each episode's single values, joined within each group of episodes."""
    joined: dict[int, list[float]] = {}
    for group, some in zip(groups or range(len(values)), values, strict=True):
        joined.setdefault(group, []).extend(some)
    return list(joined.values())


def _by_round(rounds: list[list[float]], main: str) -> Iterator[Row]:
    """The mean over episodes after each round of refinement. An episode that has converged keeps its last value."""
    for number in range(max(map(len, rounds))):
        yield {"round": number, main: sum(each[min(number, len(each) - 1)] for each in rounds) / len(rounds)}


def _frame(rows: list[Row]) -> pd.DataFrame:
    frame = pd.DataFrame(rows)
    # Ten digits are far below any interval, and keep the files small.
    measured = [c for c in frame.columns if "." not in c and frame[c].dtype == float and c != "seed"]
    frame[measured] = frame[measured].map(lambda value: float(f"{value:.10g}"))
    return frame.astype({"seed": "Int64"}) if "seed" in frame else frame
