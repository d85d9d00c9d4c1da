"""An exception in a worker as one line for the user."""

import errno
import traceback

from dtmec_ray.errors import DtmecError


def describe(error: BaseException) -> str:
    """The cause in words; the traceback goes to the log."""
    if isinstance(error, DtmecError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"the disk is full ({error.filename or error}); free some space and run the same command again"
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    traceback.print_exception(error)
    return f"{type(error).__name__}: {' '.join(str(error).split())}"
