"""Failures that users see as one message, without a traceback."""

import contextlib
import errno
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

# The command also writes its error to this file. `dtmec_ray.run` reads it, since stderr holds other output too.
ERROR_FILE_VARIABLE = "DTMEC_ERROR_FILE"


class DtmecError(Exception):
    """Base of every error whose message is complete for a user.

    >>> try:
    ...     dtmec_ray.load_results("no_such_folder")
    ... except dtmec_ray.DtmecError as error:
    ...     print(error)
    no_such_folder is not a run folder: it has no results.csv
    """


class InputError(DtmecError, ValueError):
    """A file, key or value is wrong. The message names the place and the cause.

    >>> dtmec_ray.instance(usres=4)
    Traceback (most recent call last):
    dtmec_ray.errors.InputError: ...usres: unknown key; did you mean 'users'?
    """


class BudgetError(InputError):
    """A trial has found that it cannot train within `training.episodes`."""


class AuditError(DtmecError):
    """A plan breaks a constraint or misstates its cost. `task` or `move` locates the fault, where possible."""

    def __init__(self, *args: object, task: int | None = None, move: tuple[int, int] | None = None) -> None:
        super().__init__(*args)
        self.task = task
        self.move = move


class RunError(DtmecError):
    """Part of a study failed. What did finish is kept."""


class StorageError(RunError):
    """The run folder's storage kept failing with an error that is usually temporary."""


class InputWarning(UserWarning):
    """The input was used in a way that the user should check.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=dtmec_ray.InputWarning):
    ...     dtmec_ray.instance(carrier_hz="5 GHz")
    Traceback (most recent call last):
    dtmec_ray.errors.InputWarning: carrier_hz: has no effect unless ...
    """


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


@contextlib.contextmanager
def collected_warnings(on_new: Callable[[str], None] | None = None) -> Iterator[list[str]]:
    """Collect each distinct `InputWarning` in the yielded list and pass it to `on_new`, without showing it."""
    messages: list[str] = []
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **stream: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *place, **stream)
        elif str(message) not in messages:
            messages.append(str(message))
            if on_new:
                on_new(str(message))

    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = show
        yield messages


@contextlib.contextmanager
def noted_warnings(messages: list[str]) -> Iterator[None]:
    """Show each `InputWarning` as usual, and also add it to `messages`."""
    try:
        with collected_warnings() as found:
            yield
    finally:
        messages += found
        for message in found:
            warn(message)


def describe(error: BaseException) -> str:
    """The error's cause as one message. The traceback of an unexpected error goes to the log."""
    if isinstance(error, DtmecError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"the disk is full ({error.filename or error}); free some space and run the same command again"
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    traceback.print_exception(error)
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


class Failure(NamedTuple):
    """Why a trial or an evaluation has failed, as plain data."""

    cause: str
    is_in_code: bool = False  # True if a retry would fail too. False after a lost process or a full disk.
    is_refused: bool = False  # True if the study's own keys are the cause.

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls(describe(error), not isinstance(error, OSError | MemoryError), isinstance(error, BudgetError))
