"""Reading many files or a large one: progress on a terminal, and one warning for all files that share it."""

import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from dtmec_ray.errors import InputWarning, warn
from dtmec_ray.problems.offloading.data_files.traces.samples import Reading

_SHOWN_BYTES = 5_000_000


def read_each(paths: list[Path], read: Callable[[Path], Reading]) -> list[Reading]:
    """Read each file. Equal warnings of several files become one, and a terminal shows the progress."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn

    sizes = [path.stat().st_size if path.exists() else 0 for path in paths]
    quiet = sum(sizes) < _SHOWN_BYTES or not sys.stderr.isatty()
    columns = (SpinnerColumn(), *Progress.get_default_columns())
    readings = []
    # The warnings, by their text without the file name and numbers.
    alike: dict[str, dict[Path, str]] = defaultdict(dict)
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=quiet) as progress:
        task = progress.add_task("Reading traces", total=sum(sizes))
        for path, size in zip(paths, sizes, strict=True):
            with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
                readings.append(read(path))
            for message in (str(warning.message) for warning in caught):
                alike[re.sub(r"\d+", "", message.removeprefix(str(path)))].setdefault(path, message)
            progress.advance(task, size)
    for messages in alike.values():
        first, *others = messages.values()
        warn(f"{first} (and in {len(others):,} more files)" if others else first)
    return readings
