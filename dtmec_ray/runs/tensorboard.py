"""TensorBoard on a run's Tune logs."""

import contextlib
import tempfile
import time
from pathlib import Path

from dtmec_ray.errors import InputError, RunError
from dtmec_ray.runs.records import load_manifest
from dtmec_ray.runs.store import Store

_REFRESH_S = 5


def serve(store: Store, port: int) -> None:
    """Serve on localhost until Ctrl-C."""
    if load_manifest(store) is None:
        raise InputError(f"{store.shown} is not a run folder with Tune's logs")
    from tensorboard import program

    with tempfile.TemporaryDirectory() as mirror, contextlib.suppress(KeyboardInterrupt):
        board = program.TensorBoard()
        options = {
            "logdir": mirror,
            "host": "127.0.0.1",
            "port": port,
            "reload_interval": _REFRESH_S,
            "load_fast": "false",
        }
        # A resumed trial has several event files, and all of them count.
        board.configure([None, "--reload_multifile=true", *(f"--{key}={value}" for key, value in options.items())])
        mirror_events(store, Path(mirror))
        try:
            print(f"TensorBoard: {board.launch()} (Ctrl-C ends it)", flush=True)
        except program.TensorBoardServerException as error:
            raise RunError(f"--port {port}: {error.msg}") from error
        while True:
            time.sleep(_REFRESH_S)
            mirror_events(store, Path(mirror))


def mirror_events(store: Store, mirror: Path) -> None:
    """Append what is new in each event file. Tune rewrites them whole, and TensorBoard reads no S3."""
    for file, (size, _) in store.listing("tune").items():
        name = file.removeprefix("tune/")
        copy = mirror / name
        have = copy.stat().st_size if copy.exists() else 0
        if "tfevents" in name and ".." not in name.split("/") and size > have:
            copy.parent.mkdir(parents=True, exist_ok=True)
            with copy.open("ab") as stream:
                stream.write((store.read(file) or b"")[have:])
