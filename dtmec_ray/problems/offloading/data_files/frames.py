"""A pandas DataFrame where a scenario takes a file."""

import functools
import hashlib
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dtmec_ray.files import write_atomically


def with_frames_saved(data: Any, folder: Path | None = None) -> Any:
    """Replace each DataFrame in `data` by the path of a CSV file. Without `folder`, the files are temporary."""
    if isinstance(data, Mapping):
        return {key: with_frames_saved(value, folder) for key, value in data.items()}
    if isinstance(data, list):
        return [with_frames_saved(value, folder) for value in data]
    pandas = sys.modules.get("pandas")  # If pandas was never imported, there is no DataFrame.
    if pandas is None or not isinstance(data, pandas.DataFrame):
        return data
    text = data.to_csv(index=any(name and name not in data for name in data.index.names), lineterminator="\n")
    path = (folder or Path(_scratch().name)) / f"DataFrame_{hashlib.sha256(text.encode()).hexdigest()[:12]}.csv"
    write_atomically(path, text)
    return str(path.resolve())


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="dtmec-")
