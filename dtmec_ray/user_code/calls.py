"""Calling a user's code."""

import inspect
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dtmec_ray.errors import InputError
from dtmec_ray.user_code.home import RUNNING, lacking_on_this_node, on_the_driver

_LIBRARIES = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<frozen")


def guarded(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's code. Any exception becomes an `InputError` that names the file and the line."""
    try:
        return function(*arguments)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except (Exception, SystemExit) as error:
        if type(error).__name__ == "BdbQuit":  # The user has left the debugger.
            raise KeyboardInterrupt from None
        cause = f"{type(error).__name__}: {error} ({place_of(error)}){lacking_on_this_node(error)}"
        raise InputError(f"{name} raised {cause}") from error


def is_users_file(name: str) -> bool:
    """Whether a frame with this file name runs the user's own code, and not a library's or ours."""
    return name.endswith((">", ".py")) and not name.startswith(_LIBRARIES)


def place_of(error: BaseException) -> str:
    """The last line of the user's own code in the traceback, or else the traceback's last line."""
    frames = traceback.extract_tb(error.__traceback__)
    where = next((frame for frame in reversed(frames) if is_users_file(frame.filename)), frames[-1])
    path = on_the_driver(Path(where.filename))
    if (home := RUNNING.get()) and path.is_relative_to(home.base):
        path = path.relative_to(home.base)
    return f"{path}, line {where.lineno}"


def class_name(policy: Any) -> str:
    """What messages and tables call a user's class or object."""
    return str(getattr(policy, "__name__", type(policy).__name__))


def for_new_episode(name: str, policy: Any) -> Any:
    """A new object of the class, or the given object. Its `reset()` is called if it has one."""
    ready = guarded(name, policy) if isinstance(policy, type) else policy
    # A `reset` that needs arguments has another purpose, so it is not called.
    if callable(reset := getattr(ready, "reset", None)) and takes(reset):
        guarded(f"{name}.reset", reset)
    return ready


def takes(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> bool:
    """Whether the function can be called with these arguments."""
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except (TypeError, ValueError):
        return False
    return True
