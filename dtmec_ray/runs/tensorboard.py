"""Serving a run's learning curves in TensorBoard."""

import contextlib
import math
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from dtmec_ray.errors import InputError, RunError
from dtmec_ray.runs.inventory import State, read_state
from dtmec_ray.runs.manifest import CellRecord, read_manifest
from dtmec_ray.runs.records import RECORD, TrialRecord, curve_rows, stops_left
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import is_test_point

_REFRESH_S = 5
# TensorBoard sorts its cards by name, so this group comes before `ray/tune`.
CURVES = "by_episode"
_NO_CURVES = ("train_episodes", "validation_lower_bound_j", "validation_return_bound")
_START = "/?smoothing=0#timeseries"  # TensorBoard would smooth the curves by default.


def logged_trials(state: State) -> dict[str, CellRecord]:
    """The trials that have started, by name. If cells share a trial, the longest one is used."""
    cells: dict[str, CellRecord] = {}
    for cell in state.manifest.cells:
        is_first = cell.policy not in cells or cell.stops[-1:] > cells[cell.policy].stops[-1:]
        if is_first and state.inventory.checkpoints(cell) and not is_test_point(cell.point):
            cells[cell.policy] = cell
    return {cell.name: cell for cell in cells.values()}


def logged_rows(cell: CellRecord, state: State) -> list[dict[str, float]]:
    """The rows of `curves.csv`, plus the points since the last checkpoint and each checkpoint's validation."""
    inventory = state.inventory
    record = TrialRecord.load(inventory.store, inventory.record(cell).folder)
    path = record.path_to(cell.stops)
    points = [point for checkpoint in path for point in checkpoint.curve]
    if path and stops_left(cell.stops, path):
        points += [point for point in record.latest_points if point["train_episodes"] > path[-1].episodes]
    validated = {each.episodes: found.means for each in path if (found := inventory.result(cell, "validation", each))}
    blank = dict.fromkeys(next(iter(validated.values()), ()), math.nan)
    rows = []
    for row in curve_rows(points, cell.columns):
        episodes = int(row["train_episodes"])
        about = {"timesteps_total": row.get("env_steps", episodes), "done": episodes >= cell.stops[-1]}
        rows.append(row | validated.get(episodes, blank) | about)
    return rows


def serve(store: Store, port: int) -> None:
    """Serve on localhost until Ctrl-C."""
    from tensorboard import program

    if read_manifest(store) is None:
        raise InputError(f"{store.shown} is not a run folder, or only its tables were kept")
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(KeyboardInterrupt):
        board = program.TensorBoard(server_class=_server)
        events = Events(store, Path(folder))
        options = {
            "logdir": folder,
            "host": "127.0.0.1",
            "port": port,
            "reload_interval": _REFRESH_S,
            "load_fast": "false",
        }
        # A trial has several event files, and TensorBoard must read all of them.
        board.configure([None, "--reload_multifile=true", *(f"--{key}={value}" for key, value in options.items())])
        events.update()
        try:
            print(f"TensorBoard: {board.launch()} (Ctrl-C ends it)", flush=True)
        except program.TensorBoardServerException as error:
            raise RunError(f"--port {port}: {error.msg}") from error
        while True:
            time.sleep(_REFRESH_S)
            events.update()


def _server(board: Callable[..., Iterable[bytes]], flags: Any) -> Any:
    from tensorboard import program

    def application(request: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        if request["PATH_INFO"] == "/" and not request.get("QUERY_STRING"):
            respond("302 Found", [("Location", _START), ("Content-Length", "0")])
            return []
        return board(request, respond)

    return program.create_port_scanning_werkzeug_server(application, flags)


class Events:
    """Event files in a local folder that follow the trials' records."""

    def __init__(self, store: Store, folder: Path) -> None:
        self._store = store
        self._folder = folder
        self._index: dict[str, Any] = {}
        self._seen: dict[str, Any] = {}  # By a trial's name, its record's size and time when it was last read.
        self._written: dict[str, int] = {}  # By a trial's name, the number of rows written.
        self._files = 0

    def update(self) -> None:
        state = read_state(self._store, self._index)
        if state is None:
            return
        inventory = state.inventory
        self._index = inventory.index
        trials = logged_trials(state)
        for name in self._seen.keys() - trials.keys():  # The study has changed.
            shutil.rmtree(self._folder / name, ignore_errors=True)
            del self._seen[name], self._written[name]
        for name, cell in trials.items():
            stamp = (inventory.files.get(f"{inventory.record(cell).folder}/{RECORD}"), cell.stops)
            if self._seen.get(name) != stamp:
                self._seen[name] = stamp
                self._write(cell, logged_rows(cell, state), state.manifest.hyperparameters.get(cell.policy, {}))

    def _write(self, cell: CellRecord, rows: list[dict[str, float]], hyperparameters: dict[str, Any]) -> None:
        from tensorboardX import SummaryWriter
        from tensorboardX.summary import hparams

        first = self._written.get(cell.name, 0)
        self._written[cell.name] = max(first, len(rows))
        self._files += 1
        with SummaryWriter(str(self._folder / cell.name), filename_suffix=f".{self._files:09d}") as writer:
            if not first:
                for summary in hparams(hyperparameters, {f"ray/tune/{column}": 0 for column in rows[0]}):
                    writer.file_writer.add_summary(summary)
            for row in rows[first:]:
                for tag, value, step in _scalars(row):
                    if math.isfinite(value):
                        writer.add_scalar(tag, value, step)


def _scalars(row: dict[str, float]) -> Iterable[tuple[str, float, int]]:
    """Each value with its tag and step. The curves by episode are numbered, so the main measure comes first."""
    for column, value in row.items():
        yield f"ray/tune/{column}", value, int(row["timesteps_total"])
    columns = [column for prefix in ("validation_", "train_") for column in row if column.startswith(prefix)]
    columns = [column for column in columns if column not in _NO_CURVES]
    # Episode 0 would flatten the curve.
    for number, column in enumerate(columns if row["train_episodes"] else (), start=1):
        yield f"{CURVES}/{number}_{column}", row[column], int(row["train_episodes"])
