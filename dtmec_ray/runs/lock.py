"""One driver at a time in a run folder."""

import contextlib
import errno
import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import psutil

from dtmec_ray.errors import InputError, RunError, StorageError
from dtmec_ray.runs.store import PATIENCE_S, Store

_LOCK = "state/lock"
_CLAIM = "state/lock_claim"
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_SETTLE_S = 1.0
_RENEW_S = 10.0
# A driver that cannot renew gives up after `PATIENCE_S`, well before another may take its place.
_EXPIRY_S = PATIENCE_S + 90


def holder(store: Store) -> str | None:
    """The process that is running this study now, if any."""
    lease = store.read_json(_LOCK)
    if not lease:
        return None
    if "time" in lease:
        is_held = time.time() - lease["time"] <= _EXPIRY_S and _may_be_alive(lease)
    else:
        is_held = _is_locked(store, lease)
    return f"process {lease['pid']} on {lease['host']}" if is_held else None


@contextlib.contextmanager
def locked(store: Store) -> Iterator[Callable[[], None]]:
    """Hold the folder. A disk's lock ends with the process. Where there is no such lock, a lease is renewed instead.

    Yields a function that raises once the folder is no longer held.
    """
    owner = {"host": socket.gethostname(), "pid": os.getpid(), "id": uuid.uuid4().hex}
    with _file_lock(store, owner) if _has_file_locks(store) else _lease(store, owner) as require_held:
        yield require_held


def _disk_lock(store: Store) -> filelock.BaseFileLock:
    return filelock.UnixFileLock(store.path(_LOCK), fallback_to_soft=False)


def _is_locked(store: Store, owner: Mapping[str, Any]) -> bool:
    """Test the disk's lock. filelock cannot do this in a read-only folder, since it opens the file for writing."""
    if sys.platform == "win32" or not store.is_local or not filelock.has_fcntl:
        return False  # The folder is a copy, since no driver takes such a lock here.
    import fcntl

    try:
        with Path(store.path(_LOCK)).open("rb") as stream:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:  # This host has mounted the folder without locks.
        return _may_be_alive(owner)
    return False


def _has_file_locks(store: Store) -> bool:
    """S3 has none, and neither has Lustre as it is often mounted. On Windows a lock would hide the owner's name."""
    if not store.is_local or not filelock.has_fcntl:
        return False
    try:
        with contextlib.suppress(filelock.Timeout), _disk_lock(store).acquire(timeout=0):
            pass
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


def _in_use(store: Store) -> InputError:
    return InputError(
        f"{store.shown} is in use by {holder(store) or 'another run'}; wait for it, or choose another --out"
    )


def _may_be_alive(owner: Mapping[str, Any]) -> bool:
    """False if the owner was a process on this host, and has ended."""
    try:
        return owner["host"] != socket.gethostname() or psutil.Process(owner["pid"]).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def _file_lock(store: Store, owner: dict[str, object]) -> Iterator[Callable[[], None]]:
    if "time" in (store.read_json(_LOCK) or {}) and holder(store):  # A host without file locks has the lease.
        raise _in_use(store)
    try:
        held = _disk_lock(store).acquire(timeout=0.25)  # `dtmec status` holds it for an instant, to test it.
    except filelock.Timeout:
        raise _in_use(store) from None
    # The file is written in place, since the lock belongs to it.
    with held, Path(store.path(_LOCK)).open("wb", buffering=0) as stream:
        stream.write(json.dumps(owner).encode())
        try:
            yield lambda: None
        finally:
            stream.truncate(0)


@contextlib.contextmanager
def _lease(store: Store, owner: dict[str, object]) -> Iterator[Callable[[], None]]:
    ended = threading.Event()
    lost = threading.Event()
    _take(store, owner)
    renewed_s = time.time()

    def renew() -> None:
        nonlocal renewed_s
        while not ended.wait(_RENEW_S):
            with contextlib.suppress(OSError, StorageError):
                if _written_by(store, _LOCK) not in (None, owner["id"]):
                    lost.set()
                    return
                now_s = time.time()
                store.write_json(_LOCK, owner | {"time": now_s}, patient=False)
                renewed_s = now_s

    def require_held() -> None:
        if lost.is_set():
            raise RunError(f"{store.shown} was taken over by {holder(store) or 'another run'}; this run stops")
        if time.time() - renewed_s > PATIENCE_S + 2 * _RENEW_S:
            raise StorageError(f"{store.shown}: its lock could not be renewed; run the same command again to resume")

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield require_held
    finally:
        ended.set()
        thread.join()
        with contextlib.suppress(OSError, StorageError):  # The lease then runs out by itself.
            _release(store, owner)


def _take(store: Store, owner: dict[str, object]) -> None:
    """Take the lease, however slow the storage is (Lamport's fast mutual exclusion, 1987).

    A run writes its claim, finds the lease free, writes that, and finds its claim still there. No two runs can both
    do so. The pause lets the last of several claims win, where all would otherwise give up.
    """
    _write_if_free(store, _CLAIM, owner)
    time.sleep(_SETTLE_S)
    if _written_by(store, _CLAIM) == owner["id"]:
        _write_if_free(store, _LOCK, owner)
        if _written_by(store, _CLAIM) == owner["id"]:
            return
        _release(store, owner)
    raise _in_use(store)


def _write_if_free(store: Store, file: str, owner: dict[str, object]) -> None:
    """After a failed write, look again: another run may have come first meanwhile."""
    deadline_s = time.monotonic() + PATIENCE_S
    while True:
        if holder(store) and _written_by(store, _LOCK) != owner["id"]:
            raise _in_use(store)
        try:
            store.write_json(file, owner | {"time": time.time()}, patient=False)
            return
        except StorageError:
            if time.monotonic() > deadline_s:
                raise
            time.sleep(1)


def _release(store: Store, owner: dict[str, object]) -> None:
    if _written_by(store, _LOCK) == owner["id"]:
        store.delete(_LOCK)


def _written_by(store: Store, file: str) -> object:
    return (store.read_json(file) or {}).get("id")
