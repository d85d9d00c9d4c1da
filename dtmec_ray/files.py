"""Atomic writes, content hashes, and the location of shipped files."""

import contextlib
import hashlib
import json
import os
import sys
import time
import uuid
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent
PARTIAL_SUFFIX = ".partial"
_TRIES_ON_WINDOWS = 50


def digest(*content: Any) -> str:
    """A short, stable hash of JSON-like content."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=repr).encode()).hexdigest()[:16]


def write_atomically(path: Path, data: bytes | str) -> None:
    """Write a file so that a reader, or a crash, finds either the old content or the new content."""
    content = data.encode() if isinstance(data, str) else data
    if path.exists() and not path.is_file():
        path.write_bytes(content)  # A device or a pipe must not be replaced.
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        _replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def _replace(new: Path, old: Path) -> None:
    """Rename a file. Windows refuses that while another process reads it, so the rename is retried there."""
    for _ in range(_TRIES_ON_WINDOWS if sys.platform == "win32" else 0):
        with contextlib.suppress(PermissionError):
            new.replace(old)
            return
        time.sleep(0.1)
    new.replace(old)


def shipped(folder: str) -> Path:
    """A folder of the repository, or its copy in the installed wheel."""
    packaged = _PACKAGE / "shipped" / folder
    return packaged if packaged.is_dir() else _PACKAGE.parent / folder
