"""Atomic writes and the location of shipped files."""

import os
import uuid
from pathlib import Path

_PACKAGE = Path(__file__).parent
PARTIAL_SUFFIX = ".partial"


def write_atomically(path: Path, data: bytes | str) -> None:
    """Write so that a reader, or a crash, finds the old content or the new and nothing between."""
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
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def shipped(folder: str) -> Path:
    """A folder of the checkout, or the copy of it that the wheel carries."""
    packaged = _PACKAGE / "shipped" / folder
    return packaged if packaged.is_dir() else _PACKAGE.parent / folder
