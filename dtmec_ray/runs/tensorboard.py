"""TensorBoard on a run's Tune logs, opening on its learning curves."""

import contextlib
import json
import math
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from tensorboard import program
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from dtmec_ray.errors import InputError, RunError
from dtmec_ray.migrations import FIRST_CURVE_MEASURES
from dtmec_ray.runs.records import load_manifest
from dtmec_ray.runs.store import Store

_REFRESH_S = 5
# TensorBoard sorts its cards by name, so this group stands before Tune's own `ray/tune/...`.
CURVES = "by_episode"
_CURVES_FILE = "events.out.tfevents.curves"
_START = "/?smoothing=0#timeseries"  # Its default would draw each point as a blend with the earlier ones.


def serve(store: Store, port: int) -> None:
    """Serve on localhost until Ctrl-C."""
    if load_manifest(store) is None:
        raise InputError(f"{store.shown} is not a run folder with Tune's logs")
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(KeyboardInterrupt):
        board = program.TensorBoard(server_class=_server)
        mirror = Mirror(store, Path(folder))
        options = {
            "logdir": folder,
            "host": "127.0.0.1",
            "port": port,
            "reload_interval": _REFRESH_S,
            "load_fast": "false",
        }
        # A trial has several event files, and all of them count.
        board.configure([None, "--reload_multifile=true", *(f"--{key}={value}" for key, value in options.items())])
        mirror.update()
        try:
            print(f"TensorBoard: {board.launch()} (Ctrl-C ends it)", flush=True)
        except program.TensorBoardServerException as error:
            raise RunError(f"--port {port}: {error.msg}") from error
        while True:
            time.sleep(_REFRESH_S)
            mirror.update()


def _server(board: Callable[..., Iterable[bytes]], flags: Any) -> Any:
    def application(request: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        if request["PATH_INFO"] == "/" and not request.get("QUERY_STRING"):
            respond("302 Found", [("Location", _START), ("Content-Length", "0")])
            return []
        return board(request, respond)

    return program.create_port_scanning_werkzeug_server(application, flags)


class Mirror:
    """A local copy of the run's event files, since Tune rewrites them whole and TensorBoard reads no S3.

    The curves by episode are added here and not by the trials, so that every release's folders have them.
    """

    def __init__(self, store: Store, folder: Path) -> None:
        self._store = store
        self._folder = folder
        self._read: dict[str, tuple[int, Any]] = {}  # The size and time of each file when it was last read.
        self._episodes: dict[Path, int] = {}  # Up to where each trial's curves are written.

    def update(self) -> None:
        for file, stamp in self._store.listing("tune").items():
            copy = self._folder / file.removeprefix("tune/")
            if ".." in file.split("/") or self._read.get(file) == stamp:
                continue
            if "tfevents" in copy.name:
                self._append_events(copy, self._store.read(file) or b"")
            elif copy.name == "result.json":
                self._append_curves(copy.parent, self._store.read(file) or b"")
            self._read[file] = stamp

    def _append_events(self, copy: Path, events: bytes) -> None:
        copy.parent.mkdir(parents=True, exist_ok=True)
        with copy.open("ab") as stream:
            stream.write(events[stream.tell() :])

    def _append_curves(self, trial: Path, results: bytes) -> None:
        trial.mkdir(parents=True, exist_ok=True)
        with (trial / _CURVES_FILE).open("ab") as stream:
            for line in results.split(b"\n")[:-1]:  # What follows the last line end is still being written.
                row = json.loads(line)
                # The untrained point is left to Tune's own cards: it would flatten the curve.
                if (episodes := int(row.get("train_episodes", 0))) > self._episodes.get(trial, 0):
                    self._episodes[trial] = episodes
                    event = Event(wall_time=time.time(), step=episodes, summary=_curve_point(row))
                    RecordWriter(stream).write(event.SerializeToString())


def _curve_point(row: dict[str, Any]) -> Summary:
    """Numbered, so that the cards keep the order of `curves.csv`: validation first, and its main measure first."""
    keys = [key for prefix in ("validation_", "train_") for key in row if key.startswith(prefix)]
    keys = [key for key in keys if key != "train_episodes" and "bound" not in key]
    keys = keys or list(FIRST_CURVE_MEASURES[:2])  # The first release logged only its checkpoints' validation.
    return Summary(
        value=[
            Summary.Value(tag=f"{CURVES}/{number}_{key}", simple_value=row[key])
            for number, key in enumerate(keys, start=1)
            if math.isfinite(row.get(key, math.nan))
        ]
    )
