"""Users' classes, named `module:Class`, carried with their source to wherever they run."""

import ast
import importlib
import importlib.abc
import inspect
import pickle
import re
import sys
import sysconfig
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from dtmec_ray.config.text import read_text
from dtmec_ray.errors import InputError
from dtmec_ray.user_code.live_classes import MAIN, saved_class


class _CarriedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports modules from source held in memory, since nodes share no disk."""

    def __init__(self) -> None:
        self.sources: dict[str, str] = {}

    def carry(self, sources: dict[str, str]) -> None:
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        if any(self.sources.get(name) != source for name, source in sources.items()):
            self.sources.update(sources)
            for name in sources:
                sys.modules.pop(name, None)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self.sources else None

    def exec_module(self, module: ModuleType) -> None:
        exec(compile(self.sources[module.__name__], f"{module.__name__}.py", "exec"), module.__dict__)


_CARRIED = _CarriedModules()


@dataclass(frozen=True)
class Plugin:
    """A reference, with the source of its module and of the neighbours that it imports."""

    reference: str
    sources: tuple[tuple[str, str], ...] = ()

    @classmethod
    def find(cls, reference: str, folders: Sequence[Path]) -> "Plugin":
        """Look in `folders` first; a module found in none must be installed on every node."""
        if not re.fullmatch(r"\w+(\.\w+)*:\w+", reference):
            raise InputError(f"'{reference}' is not of the form module:Class")
        module = reference.partition(":")[0]
        if saved := cls.saved(reference):
            return saved
        folder = next((f for f in folders if (f / f"{module}.py").is_file()), None)
        sources: dict[str, str] = {}
        if folder is not None:
            if module in sys.stdlib_module_names:
                raise InputError(f"{folder / module}.py: rename it; Python has a module of that name")
            _gather(module, folder, sources)
        return cls(reference, tuple(sorted(sources.items())))

    @staticmethod
    def saved(reference: str) -> "Plugin | None":
        """What the caller has under that name, if it has no file."""
        saved = saved_class(reference)
        return _PickledPlugin(reference, *saved) if saved else None

    @property
    def identity(self) -> list[Any]:
        """What it adds to the key of a trial or a result."""
        return [self.reference, self.sources]

    def load(self, *, functions_too: bool = False) -> Any:
        """Import the module and return the class."""
        module_name, _, name = self.reference.partition(":")
        found = getattr(self.module(), name, None)
        if not (callable(found) if functions_too else isinstance(found, type)):
            hint = "; pass it to dtmec_ray.run where it is defined, or save it in a .py file"
            raise InputError(
                f"{self.reference}: {module_name} has no class {name}{hint if module_name == MAIN else ''}"
            )
        return found

    def module(self) -> ModuleType:
        name = self.reference.partition(":")[0]
        _CARRIED.carry(dict(self.sources))
        try:
            return importlib.import_module(name)
        except Exception as error:
            missing = isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}.")
            hint = "it is looked for beside the study, in the current folder and among installed packages"
            raise InputError(
                f"{self.reference}: cannot import {name.replace('.', '/')}.py ({type(error).__name__}: {error}); "
                f"{hint if missing else _place(error)}"
            ) from error


class _PickledPlugin(Plugin):
    """A class that has no source file. Its digest stands for the source in a job's key."""

    _payload: bytes

    def __init__(self, reference: str, digest: str, payload: bytes) -> None:
        super().__init__(reference, ((MAIN, digest),))
        object.__setattr__(self, "_payload", payload)

    def load(self, *, functions_too: bool = False) -> Any:
        return guarded(self.reference, pickle.loads, self._payload)


def _gather(module: str, folder: Path, sources: dict[str, str]) -> None:
    path = folder / f"{module}.py"
    if module in sources or module in sys.stdlib_module_names or not path.is_file():
        return
    sources[module] = read_text(path)
    try:
        tree = ast.parse(sources[module])
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}") from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                _gather(alias.name, folder, sources)
        elif isinstance(node, ast.ImportFrom) and node.module:
            _gather(node.module, folder, sources)


def identity_of(named: str | Plugin) -> Any:
    """Of a built-in name or of a user's class."""
    return named.identity if isinstance(named, Plugin) else named


def is_class_reference(text: str) -> bool:
    """Whether `text` has the form module:Class."""
    return ":" in text and "/" not in text and "\\" not in text


def guarded(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's code; whatever it raises is an `InputError` that says where."""
    try:
        return function(*arguments)
    except Exception as error:
        if isinstance(error, InputError):
            raise InputError(f"{name}: {error}") from error
        raise InputError(f"{name} raised {type(error).__name__}: {error} ({_place(error)})") from error


def _place(error: Exception) -> str:
    """The last line of the user's own code on the way to the error, or else the last line of all."""
    frames = traceback.extract_tb(error.__traceback__)
    libraries = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<frozen")
    own = [frame for frame in frames if frame.filename.endswith(">") or frame.filename.endswith(".py")]
    where = next((frame for frame in reversed(own) if not frame.filename.startswith(libraries)), frames[-1])
    return f"{where.filename}, line {where.lineno}"


def class_name(policy: Any) -> str:
    """What messages and tables call a user's class or object."""
    return str(getattr(policy, "__name__", type(policy).__name__))


def for_new_episode(name: str, policy: Any) -> Any:
    """A class built anew, or the object itself. Either is told by its `reset()`, if it has one."""
    ready = guarded(name, policy) if isinstance(policy, type) else policy
    if callable(reset := getattr(ready, "reset", None)) and _takes_no_argument(reset):
        guarded(f"{name}.reset", reset)
    return ready


def _takes_no_argument(function: Callable[..., Any]) -> bool:
    """A `reset` that needs arguments is the user's own business."""
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True
