"""One driver at a time in a run folder."""

import contextlib
import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil

from dtmec_ray.errors import InputError
from dtmec_ray.runs.store import Store

_LOCK = "state/lock"
_RENEW_S, _EXPIRY_S = 10.0, 60.0


def holder(store: Store) -> str | None:
    """The process that is running this study now, if any."""
    lease = store.read_json(_LOCK)
    if not lease:
        return None
    if store.is_local:
        with open(store.path(_LOCK), "rb") as stream, contextlib.suppress(BlockingIOError):
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
            return None
    elif time.time() - lease["time"] > _EXPIRY_S or (
        lease["host"] == socket.gethostname() and not _alive(lease["pid"])
    ):
        return None
    return f"process {lease['pid']} on {lease['host']}"


@contextlib.contextmanager
def locked(store: Store) -> Iterator[None]:
    """Hold the folder. A disk's lock ends with the process; S3 has none, so a lease is renewed there."""
    owner = {"host": socket.gethostname(), "pid": os.getpid(), "id": uuid.uuid4().hex}
    with _file_lock(store, owner) if store.is_local else _lease(store, owner):
        yield


def _in_use(store: Store) -> InputError:
    return InputError(
        f"{store.shown} is in use by {holder(store) or 'another run'}; wait for it, or choose another --out"
    )


def _alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def _file_lock(store: Store, owner: dict[str, object]) -> Iterator[None]:
    path = Path(store.path(_LOCK))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab", buffering=0) as stream:
        # A few tries, since `dtmec status` holds the lock for an instant to test it.
        for _ in range(5):
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            time.sleep(0.05)
        else:
            raise _in_use(store)
        stream.truncate(0)
        stream.write(json.dumps(owner).encode())
        try:
            yield
        finally:
            stream.truncate(0)


@contextlib.contextmanager
def _lease(store: Store, owner: dict[str, object]) -> Iterator[None]:
    if holder(store):
        raise _in_use(store)
    store.write_json(_LOCK, owner | {"time": time.time()})
    time.sleep(1)  # Of two runs that start together, the one that wrote last goes on.
    if (store.read_json(_LOCK) or {}).get("id") != owner["id"]:
        raise _in_use(store)
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEW_S):
            with contextlib.suppress(OSError):
                store.write_json(_LOCK, owner | {"time": time.time()})

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        store.delete(_LOCK)
