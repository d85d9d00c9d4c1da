"""Where a user's code is, and calling it there, so that its imports and relative paths work."""

import contextlib
import glob
import inspect
import os
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from dtmec_ray.errors import InputError
from dtmec_ray.limits import MAX_UPLOAD_FILES
from dtmec_ray.user_code.sources import SourceFile

# On a node that does not see the user's folders, this folder holds the uploaded copies under their full paths.
_copies: Path | None = None
_LIBRARIES = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<frozen")


@dataclass(frozen=True)
class CodeLocation:
    """The location of one module or notebook class. Paths are as the driver sees them."""

    module: str
    folder: Path | None  # The folder that holds the module or its package. None for a library or a notebook.
    working_folder: Path
    files: tuple[SourceFile, ...] = ()
    named: tuple[Path, ...] = ()  # Files and folders that a string in its code or arguments names.

    @property
    def base(self) -> Path:
        """The folder to which stored file names are relative, so that the project may move."""
        return self.folder or self.working_folder

    @property
    def owner(self) -> tuple[Path, str]:
        """The dict key under which its file reads are recorded."""
        return self.base, self.module


RUNNING: ContextVar[CodeLocation | None] = ContextVar("location", default=None)


class CodeContext:
    """A context for running a user's code: its imports and relative paths work, and its file reads are recorded.

    The code sees no command line, so `parse_args()` gives its defaults.
    """

    def __init__(self, location: CodeLocation | None) -> None:
        self._location = location
        self._working_folder = str(on_this_node(location.working_folder)) if location else ""

    def __reduce__(self) -> tuple[type, tuple[CodeLocation | None]]:
        return CodeContext, (self._location,)

    def __enter__(self) -> None:
        self._outer = RUNNING.get()
        self._outer_folder = ""
        if self._location is None:
            return
        RUNNING.set(self._location)
        if self._outer is None:
            self._argv = sys.argv
            sys.argv = sys.argv[:1]
        elif self._outer.working_folder == self._location.working_folder:
            return
        here = os.getcwd()
        if here != self._working_folder and os.path.isdir(self._working_folder):
            self._outer_folder = here
            os.chdir(self._working_folder)

    def __exit__(self, *error: object) -> None:
        RUNNING.set(self._outer)
        if self._location is not None and self._outer is None:
            sys.argv = self._argv
        if self._outer_folder:
            os.chdir(self._outer_folder)


@contextlib.contextmanager
def unwatched() -> Iterator[None]:
    """A context for reading our own files, which must not be recorded as the user's data."""
    token = RUNNING.set(None)
    try:
        yield
    finally:
        RUNNING.reset(token)


def use_copies(folder: Path | None) -> None:
    global _copies
    _copies = folder


def lacking_on_this_node(error: BaseException) -> str:
    """A hint for the error message, if the cause may be a file that was not uploaded to this node."""
    if _copies is None or not isinstance(error, FileNotFoundError | ModuleNotFoundError):
        return ""
    return (
        ". This node got copies of your modules and of the data that they read or name, but of no hidden file. "
        "To send another file, write its path as a string in your code or in args, or put your folder at the same path "
        "on every node"
    )


def under_copies(path: Path) -> Path:
    """The path of a file within the folder of uploaded copies."""
    return path.relative_to(path.anchor)


def on_this_node(path: Path) -> Path:
    return _copies / under_copies(path) if _copies else path


def on_the_driver(path: Path) -> Path:
    if _copies and path.is_relative_to(_copies):
        return Path(path.anchor) / path.relative_to(_copies)
    return path


def working_folder_for(strings: list[str], folder: Path | None) -> Path:
    """The current folder, as for a script, unless the module's folder has more of the files that `strings` name."""
    here = Path.cwd()
    if folder is None or folder == here:
        return here
    relative = [text for text in strings if not os.path.isabs(text)]

    def found_from(start: Path) -> tuple[int, int]:
        paths = [next(named_paths([text], start), None) for text in relative]
        files = sum(path is not None and path.is_file() for path in paths)
        return files, sum(path is not None for path in paths)

    return folder if found_from(folder) > found_from(here) else here


def named_paths(strings: Iterable[str], start: Path) -> Iterator[Path]:
    """The existing paths that these strings name, relative to `start`. A format field matches any text."""
    for text in strings:
        pattern = glob.escape(text).replace("[*]", "*")
        for field in ("{}", "%s", "%d"):
            pattern = pattern.replace(field, "*")
        if not any(map(str.isalnum, pattern)) or (os.path.isabs(text) and "*" in pattern):
            continue
        for name in islice(glob.iglob(pattern, root_dir=start), MAX_UPLOAD_FILES):
            yield Path(os.path.normpath(start / name))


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
    if (location := RUNNING.get()) and path.is_relative_to(location.base):
        path = path.relative_to(location.base)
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
