"""Recording which data files a user's code reads, so that a run folder can detect a change."""

import hashlib
import os
import sys
import time
from collections import defaultdict
from collections.abc import Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from dtmec_ray.errors import InputError
from dtmec_ray.files import shipped
from dtmec_ray.user_code.location import RUNNING, CodeLocation, on_the_driver, on_this_node, unwatched
from dtmec_ray.user_code.sources import code_hash, is_installed

_PACKAGE = Path(__file__).parents[1]
_SYSTEM = (sys.prefix, sys.base_prefix, "/dev", "/etc", "/proc", "/sys", "/usr/lib", "/usr/share", "/var/cache")
_WRITING = os.O_WRONLY | os.O_RDWR
_LISTINGS = ("os.listdir", "os.scandir")
# These read files to import them or to show them, not as data.
_PYTHONS_OWN = ("importlib", "_frozen_importlib", "linecache", "tokenize", "pkgutil")

_read: dict[tuple[Path, str], dict[Path, str]] = defaultdict(dict)  # File hashes, by the code that read the files.
_written: set[Path] = set()
_expected: dict[Path, str] = {}
_started_s = time.time()


def digest_of(path: Path) -> str:
    """The hash of a file's content, a source file's code, or a folder's names; empty if the path is missing."""
    try:
        status = path.stat()
        with unwatched():
            return _digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return ""


@lru_cache(maxsize=65536)
def _digest(path: Path, *version: int) -> str:
    if path.is_dir():
        names = sorted(name for name in os.listdir(path) if not name.startswith((".", "__pycache__")))
        return hashlib.sha256(repr(names).encode()).hexdigest()[:16]
    if not path.is_file():
        return ""  # Reading a pipe or a device would consume its content.
    if path.suffix == ".py":
        return code_hash(path.read_bytes())
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


def watch_reads(expected: Mapping[Path, str] | None = None) -> None:
    """Start recording. From now on, it is an error to read a file of `expected` that has another hash."""
    global _started_s
    _install_hook()
    _started_s = time.time()
    _expected.clear()
    _expected.update(expected or {})


def files_read(location: CodeLocation, unseen: Mapping[Path, str] | None = None) -> dict[Path, str]:
    """The hash of each file that this code has read in this process, or that is in `unseen`, and has not written."""
    found = dict(unseen or {}) | _read[location.owner]
    return {path: digest for path, digest in found.items() if digest and path not in _written}


def forget_reads(location: CodeLocation) -> None:
    _read.pop(location.owner, None)


def forget_changed_reads(location: CodeLocation) -> bool:
    """If any file has changed since this code read it, forget all its reads and return True."""
    changed = any(digest_of(on_this_node(path)) != digest for path, digest in files_read(location).items())
    if changed:
        forget_reads(location)
    return changed


def note_read(local: Path) -> None:
    """Record that the user's running code has read this file."""
    location = RUNNING.get()
    path = on_the_driver(local)
    if location is None or path in _written or not _may_be_data(path, location):
        return
    if path not in _expected and _was_made_meanwhile(local):
        _written.add(path)  # A program that the code started has written it.
        return
    if digest := digest_of(local):
        if _expected.get(path, digest) != digest:
            raise InputError(f"{path} was changed while the study ran; run the same command again")
        _read[location.owner][path] = digest


def _was_made_meanwhile(path: Path) -> bool:
    try:
        return _started_s <= path.stat().st_mtime <= time.time() + 1
    except OSError:
        return False


def _may_be_data(path: Path, location: CodeLocation) -> bool:
    is_metadata = any(part == "__pycache__" or part.endswith((".egg-info", ".dist-info")) for part in path.parts)
    ours = (_PACKAGE, shipped("tune_configs"), shipped("results/policies"))
    if is_metadata or is_installed(path) or any(path.is_relative_to(folder) for folder in ours):
        return False
    for folder in (location.base, location.working_folder):
        if path.is_relative_to(folder):
            is_in_a_virtual_environment = Path(sys.prefix).is_relative_to(folder) and path.is_relative_to(sys.prefix)
            is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
            return path != folder and not is_in_a_virtual_environment and not is_hidden
    is_hidden = any(part.startswith(".") for part in path.parts)  # Caches and settings of libraries.
    return not is_hidden and not any(path.is_relative_to(folder) for folder in _SYSTEM)


@cache
def _install_hook() -> None:
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "os.rename", *_LISTINGS) or RUNNING.get() is None:
        return
    name = arguments[1] if event == "os.rename" else arguments[0]
    if not isinstance(name, str | bytes | os.PathLike):
        return
    path = Path(os.path.abspath(os.fsdecode(name)))
    if event == "os.rename" or (event == "open" and arguments[2] & _WRITING):
        _written.update(map(on_the_driver, (path, path.parent)))
    elif not _is_read_by_python(path, event):
        note_read(path)


def _is_read_by_python(path: Path, event: str) -> bool:
    if event in _LISTINGS and str(path) in sys.path:
        return True
    caller = sys._getframe(2).f_globals.get("__name__", "")
    return str(caller).startswith(_PYTHONS_OWN)
