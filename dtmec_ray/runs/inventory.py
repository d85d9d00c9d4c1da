"""What is done, running and failed in a run folder. Listing it takes few requests, however many checkpoints it has."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from dtmec_ray.errors import InputError
from dtmec_ray.runs import upgrade
from dtmec_ray.runs.lock import holder
from dtmec_ray.runs.manifest import FORMAT, MANIFEST, CellRecord, Manifest, read_manifest
from dtmec_ray.runs.records import (
    EVALUATIONS,
    RECORD,
    TRIALS,
    Checkpoint,
    TrialRecord,
    evaluation_key,
    policy_digest,
    stops_left,
)
from dtmec_ray.runs.store import Entry, Store
from dtmec_ray.user_code.data_files import DataFile

INDEX = "state/index_2.json"


class Evaluated(NamedTuple):
    file: str
    means: dict[str, float]


class Inventory:
    """A snapshot of the folder. It opens only the work of the cells that are passed to `read`.

    Work is valid only if all data files that it has read are `unchanged`. A summary of each file is cached in an index,
    and is valid while the file has the same size and time. On S3 the index is saved; it may be deleted.
    """

    def __init__(
        self, store: Store, unchanged: Callable[[DataFile], bool], index: dict[str, Any] | None = None
    ) -> None:
        self.store = store
        requests: list[Callable[[], Any]] = [
            lambda: index or (None if store.is_local else store.read_json(INDEX)),
            lambda: store.listing(TRIALS),
            lambda: store.listing(EVALUATIONS),
        ]
        stored_index, trials, evaluations = store.each(lambda request: request(), requests)
        self.files: dict[str, Entry] = trials | evaluations
        self.index: dict[str, Any] = stored_index if isinstance(stored_index, dict) else {}
        self.used: dict[str, Entry] = {}  # The files of the valid records and evaluations.
        self.changed_data: dict[str, list[DataFile]] = defaultdict(list)  # By the hash of the work that has read them.
        self._unchanged = unchanged
        self._has_learned = False
        self._records: dict[str, TrialRecord] = {}
        self._evaluations: dict[str, Evaluated] = {}
        self._outputs: set[str] = set()
        self._versions: dict[str, list[str]] = defaultdict(list)  # By hash, a file for each version of the data.
        for file in sorted(self.files):
            if file.startswith(EVALUATIONS) or file.endswith(RECORD):
                self._versions[file.split("/")[2].removesuffix(".json").partition("_")[0]].append(file)

    def read(self, cells: Iterable[CellRecord]) -> None:
        cells = list(cells)
        self._read_records({cell.policy for cell in cells if cell.trains} - self._records.keys())
        self.read_evaluations(key for cell in cells for _, _, key in self._possible_evaluations(cell))

    def read_evaluations(self, keys: Iterable[str]) -> None:
        def summary(file: str) -> Any:
            result = self.store.read_json(file)
            return isinstance(result, dict) and "reads" in result and [result.get("means", {}), result["reads"]]

        for key, file, (means, reads) in self._versions_of(set(keys) - self._evaluations.keys(), summary):
            if key not in self._evaluations and self._counts(key, file, [DataFile(*each) for each in reads]):
                self._evaluations[key] = Evaluated(file, means)

    def record(self, cell: CellRecord) -> TrialRecord:
        """The trial's record with only the last point of each checkpoint's curve. It must never be saved."""
        return self._records[cell.policy]

    def checkpoints(self, cell: CellRecord) -> list[Checkpoint]:
        return self.record(cell).path_to(cell.stops) if cell.trains else []

    def evaluation(self, key: str) -> Evaluated | None:
        return self._evaluations.get(key)

    def result(self, cell: CellRecord, use: str, checkpoint: Checkpoint | None) -> Evaluated | None:
        """The evaluation of a checkpoint or a rule for one use, such as `test`."""
        if use not in cell.scorings:
            return None
        return self._evaluations.get(evaluation_key(cell.scorings[use], cell.policy, checkpoint))

    def status(self, cell: CellRecord) -> str:
        """The status of the cell's training: `done`, `stopped`, `failed` or `unfinished`."""
        if not cell.trains:
            return "done"
        if stops_left(cell.stops, self.checkpoints(cell)):
            return "failed" if self.record(cell).error else "unfinished"
        if cell.stops[-1] < cell.budget:
            return "stopped" if cell.is_stopped else "unfinished"
        return "done"

    def selected(self, cell: CellRecord) -> Checkpoint | None:
        """The best trained checkpoint so far. None while a validation is missing, and for a failed trial."""
        status = self.status(cell)
        checkpoints = self.checkpoints(cell)
        candidates = checkpoints[1:] or (checkpoints if status == "done" else [])
        validated = [self.result(cell, "validation", checkpoint) for checkpoint in candidates]
        if status == "failed" or not candidates or None in validated:
            return None
        costs = [cell.cost(each.means) for each in validated if each]
        return candidates[costs.index(min(costs))]

    def needed(self, cell: CellRecord) -> Iterator[tuple[str, Checkpoint | None, str]]:
        """The use, checkpoint and hash of each evaluation whose policy is already known."""
        final = self.selected(cell) if self.status(cell) in ("done", "stopped") else None
        for use, checkpoint, key in self._possible_evaluations(cell):
            if checkpoint is None or checkpoint is final or not cell.is_for_selected(use):
                yield use, checkpoint, key

    def add(self, key: str, record: TrialRecord, evaluations: Mapping[str, Evaluated]) -> None:
        """Add what a running trial has just saved."""
        self._records[key] = record
        self._evaluations |= evaluations

    def policy_digests(self, names: Mapping[str, Sequence[str]]) -> dict[str, str]:
        """The checksum of each policy that has all its files. `names` lists those files by folder."""
        if self.store.is_local:  # A listing would cover the policies of all earlier studies too.
            return {folder: self._policy_digest(folder, names[folder]) for folder in names}
        files = self.store.listing("policies")
        entries = {folder: [files.get(f"{folder}/{name}") for name in names[folder]] for folder in names}
        return self._learn(entries, lambda folder: self._policy_digest(folder, names[folder]))

    def keep(self) -> None:
        """Save the index for the next run."""
        if self._has_learned and not self.store.is_local:
            with contextlib.suppress(OSError):
                self.store.write_json(INDEX, self.index)
            self._has_learned = False

    def _policy_digest(self, folder: str, names: Sequence[str]) -> str:
        return policy_digest(self.store.read(f"{folder}/{name}") or b"" for name in names)

    def _possible_evaluations(self, cell: CellRecord) -> Iterator[tuple[str, Checkpoint | None, str]]:
        for checkpoint in self.checkpoints(cell) if cell.trains else [None]:
            for use, scoring in cell.scorings.items():
                yield use, checkpoint, evaluation_key(scoring, cell.policy, checkpoint)

    def _read_records(self, keys: set[str]) -> None:
        def summary(file: str) -> Any:
            record = TrialRecord.parse(self.store.read_json(file))
            return record and record.summary()

        found = [(key, file, TrialRecord.parse(data)) for key, file, data in self._versions_of(keys, summary)]
        self._outputs.update(name for _, _, record in found if record for name in record.outputs)
        for key, file, record in found:
            if record and key not in self._records and self._counts(key, file, record.reads):
                self._records[key] = record
        taken = {file for _, file, _ in found}
        for key in keys - self._records.keys():
            folders = [f"{TRIALS}/{key}", *(f"{TRIALS}/{key}_{n + 1}" for n in range(len(self._versions[key])))]
            self._records[key] = TrialRecord(next(each for each in folders if f"{each}/{RECORD}" not in taken))

    def _counts(self, key: str, file: str, reads: list[DataFile]) -> bool:
        changed = [each for each in reads if each.name not in self._outputs and not self._unchanged(each)]
        self.changed_data[key] += changed
        if not changed:
            self.used[file] = self.files[file]
        return not changed

    def _versions_of(self, keys: set[str], summary: Callable[[str], Any]) -> list[tuple[str, str, Any]]:
        """The hash, the file and the summary of each version that is not damaged."""
        files = {file: key for key in sorted(keys) for file in self._versions.get(key, ())}
        summaries = self._learn({file: [self.files[file]] for file in files}, summary)
        return [(key, file, summaries[file]) for file, key in files.items() if summaries[file]]

    def _learn(self, entries: Mapping[str, Sequence[Entry | None]], read: Callable[[str], Any]) -> dict[str, Any]:
        stamps = {key: [list(entry or ()) for entry in files] for key, files in entries.items() if all(files)}
        stale = [key for key, stamp in stamps.items() if self.index.get(key, [None])[0] != stamp]
        for key, value in zip(stale, self.store.each(read, stale), strict=True):
            self.index[key] = [stamps[key], value]
            self._has_learned = True
        return {key: self.index[key][1] for key in stamps}


class State(NamedTuple):
    """A folder's present study, and the work that the folder holds for it."""

    manifest: Manifest
    inventory: Inventory


def read_state(store: Store, index: dict[str, Any] | None = None) -> State | None:
    """Read a folder's state; None if it has only tables. A folder of an earlier release is upgraded in memory."""
    data = read_manifest(store)
    if data is None:
        return None
    if data.get("format") == FORMAT:
        manifest = Manifest.parse(data)
    else:
        manifest, store = upgrade.in_memory(data, store)
    changed = set(manifest.changed_data)
    inventory = Inventory(store, lambda file: file not in changed, index)
    inventory.read(manifest.cells)
    return State(manifest, inventory)


def required_state(store: Store) -> State:
    state = read_state(store)
    if state is None:
        raise InputError(f"{store.shown} has no {MANIFEST}: it is not a run folder, or only its tables were kept")
    return state


def run_status(state: State) -> pd.DataFrame:
    """A row for each trial and each rule: its status, episodes, evaluations on the test episodes, and error."""
    is_live = holder(state.inventory.store) is not None
    units: dict[tuple[object, ...], list[CellRecord]] = defaultdict(list)
    for cell in state.manifest.cells:
        units[cell.policy, *(cell.stops[-1:] or cell.scorings.values())].append(cell)
    rows = [_row(cells, state, is_live=is_live) for cells in units.values()]
    return pd.DataFrame(rows, columns=["name", "status", "episodes", "refinements", "nodes", "error"])


def _row(cells: list[CellRecord], state: State, *, is_live: bool) -> tuple[str, ...]:
    manifest, inventory = state
    first = cells[0]
    checkpoints = inventory.checkpoints(first)
    needed = {key: use for cell in cells for use, _, key in inventory.needed(cell)}
    missing = [key for key in needed if not inventory.evaluation(key)]
    status = inventory.status(first)
    errors = [inventory.record(first).error if status == "failed" else ""]
    errors += [manifest.failures.get(key, "") for key in (first.policy, *missing)]
    error = next(filter(None, errors), "")
    if first.setting is not None and any(row["scheme"] == first.scheme for row in manifest.tuning):
        status = "done" if status == "done" and not error else "stopped"
    elif error:
        status = "failed"
    elif status == "unfinished" or missing:
        status = ("running" if is_live else "interrupted") if checkpoints else "waiting"
    tests = [key for key, use in needed.items() if use == "test"]
    tested = {cell.scorings["test"] for cell in cells if "test" in cell.scorings and not cell.is_for_selected("test")}
    planned = len(tests) + len(tested) * len(stops_left(first.stops, checkpoints))
    evaluated = f"{len(set(tests).difference(missing))}/{planned}" if first.setting is None else ""
    if not first.trains:
        return first.name, status, "", evaluated, "", error
    episodes = f"{checkpoints[-1].episodes if checkpoints else 0}/{first.budget}"
    return first.name, status, episodes, evaluated, ", ".join(inventory.record(first).nodes), error
