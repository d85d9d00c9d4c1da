"""Copying logs to the run folder while a study runs."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from dtmec_ray.errors import StorageError


@contextlib.contextmanager
def repeated(copy: Callable[[], None], period_s: float) -> Iterator[None]:
    """Call `copy` every `period_s` in a thread, and once at the end. Errors are ignored, since it copies only a log."""
    ended = threading.Event()

    def attempt() -> None:
        with contextlib.suppress(OSError, StorageError):
            copy()

    def repeat() -> None:
        while not ended.wait(period_s):
            attempt()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        attempt()
