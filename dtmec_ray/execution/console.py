"""One progress display for the user, and a log in the run folder for everything else that is printed."""

import contextlib
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from dtmec_ray.errors import StorageError
from dtmec_ray.runs.pending_work import PendingWork
from dtmec_ray.runs.store import Store

LOG = "logs/ray.log"
QUIET_S = 120.0  # The user is warned about work that reports nothing for this long.
_REFRESH_S = 0.5
_PLAIN_LINE_S = 30.0
_UPLOAD_S = 10.0
_TOLD_FAILURES = 20


def duration(seconds: float) -> str:
    """A rough span of time in words."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def no_progress(work: str, quiet_s: float, place: str = "") -> str:
    where = f"It is at {place}" if place else "If it hangs, --in-process and a debugger show where"
    return f"warning: {work} has made no progress for {duration(quiet_s)}. {where}"


@contextlib.contextmanager
def output_to_log(store: Store) -> Iterator[Console]:
    """Send this process's output, Ray's native code included, to the run's log. Yields the real terminal."""
    with contextlib.ExitStack() as stack:
        path = Path(
            store.path(LOG) if store.is_local else Path(stack.enter_context(tempfile.TemporaryDirectory()), LOG)
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        log = stack.enter_context(path.open("ab"))
        if not store.is_local:
            stack.enter_context(repeated(_uploader(store, path), _UPLOAD_S))
        terminal = stack.enter_context(os.fdopen(os.dup(2), "w", errors="backslashreplace"))
        _flush()
        saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
        for descriptor in saved:
            os.dup2(log.fileno(), descriptor)
        try:
            yield Console(file=terminal, highlight=False, markup=False, soft_wrap=True)
        finally:
            _flush()
            for descriptor, original in saved.items():
                os.dup2(original, descriptor)
                os.close(original)


def _uploader(store: Store, path: Path) -> Callable[[], None]:
    earlier = store.read(LOG) or b""
    sent = -1

    def upload() -> None:
        nonlocal sent
        if len(text := path.read_bytes()) != sent:
            store.write(LOG, earlier + text)
            sent = len(text)

    return upload


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):  # The log's disk may be full.
            stream.flush()


@contextlib.contextmanager
def progress_display(
    pending: PendingWork, console: Console, cores: float, told: set[str]
) -> Iterator[Callable[[], None]]:
    """Yields a function that brings the display up to date. Without a terminal it prints a line now and then.

    `told` holds the lines that were printed already.
    """
    columns = (BarColumn(20), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
    bar = Progress(
        *columns,
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not console.is_terminal,
    )
    task = bar.add_task("starting")
    started_s = time.monotonic()
    shown_s = 0.0

    def show() -> None:
        nonlocal shown_s
        failed = [f"failed: {cause}" for cause in pending.failures.causes.values()]
        for line in (*failed[:_TOLD_FAILURES], *pending.notices):
            if line not in told:
                told.add(line)
                console.print(line)
        pending.notices.clear()
        now_s = time.monotonic()
        if now_s - shown_s < (_REFRESH_S if console.is_terminal else _PLAIN_LINE_S):
            return
        shown_s = now_s
        _flush()  # So that the log can be read while the study runs.
        done_s, total_s = pending.core_seconds()
        # The estimated pace gets the weight of 30 s of observed pace.
        pace = (done_s + 30 * max(1.0, min(cores, len(pending.trials) or 1))) / (now_s - started_s + 30)
        text = (
            ("tuning: " if pending.is_tuning else "")
            + (f"trials {len(pending.closed)}/{len(pending.trials)}  " if pending.trials else "")
            + ("" if pending.is_tuning else f"evaluations {pending.evaluated}/{pending.expected_evaluations}  ")
            + (f"failed {len(failed)}  " if failed else "")
            + f"about {duration((total_s - done_s) / pace)} left"
        )
        bar.update(task, completed=done_s, total=max(total_s, 1e-9), description=text, refresh=True)
        if not console.is_terminal:
            console.print(f"{done_s / max(total_s, 1e-9):4.0%}  {text}")

    with bar:
        yield show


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
