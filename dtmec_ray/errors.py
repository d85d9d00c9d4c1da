"""Failures that users see as one message, without a traceback."""

import warnings


class DtmecError(Exception):
    """Base of every error whose message is complete for a user."""


class InputError(DtmecError, ValueError):
    """A file, key or value is wrong. The message names the place and the cause."""


class AuditError(DtmecError):
    """A plan breaks a constraint or misstates its own cost. `task` or `move` says where, if one is at fault."""

    def __init__(self, *args: object, task: int | None = None, move: tuple[int, int] | None = None) -> None:
        super().__init__(*args)
        self.task, self.move = task, move


class RunError(DtmecError):
    """Part of a study failed. What did finish is kept."""


class StorageError(RunError):
    """The run folder's storage kept failing in a way that usually passes."""


class InputWarning(UserWarning):
    """Input was used in a way that its owner should check."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
