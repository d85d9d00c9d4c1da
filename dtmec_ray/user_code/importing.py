"""Importing a user's modules from their real files, with the text that they had when the study was read."""

import ast
import contextlib
import importlib
import importlib.abc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.location import RUNNING, CodeContext, CodeLocation, on_the_driver, on_this_node
from dtmec_ray.user_code.reads import note_read
from dtmec_ray.user_code.sources import (
    OUR_PACKAGES,
    SourceFile,
    find_module,
    imported_names,
    is_installed,
    with_parents,
)

# Random numbers that a module draws on import, such as a map, are the same in every process.
_IMPORT_SEED = 1
_callers_modules: dict[str, ModuleType] = {}  # The caller's modules that ours have replaced in `sys.modules`.
# The names that `_Loader` has loaded. Searching all of `sys.modules` would take longer than a short training step.
_loaded_names: set[str] = set()


class _Loader(SourceFileLoader):
    """Loads a module from its recorded text, so a later edit has no effect. It writes no bytecode."""

    def __init__(self, name: str, file: SourceFile, path: str, folder: Path) -> None:
        super().__init__(name, path)
        self.file = file
        self.folder = folder
        _loaded_names.add(name)

    def get_code(self, fullname: str) -> CodeType:
        tree = ast.parse(self.file.content, self.path)
        # A saved learner holds its compiled classes. Docstrings may be private, so they are removed.
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef) and ast.get_docstring(node):
                node.body[0] = ast.Expr(ast.Constant(""))
        return compile(ast.fix_missing_locations(tree), self.path, "exec", dont_inherit=True)


class _Finder(importlib.abc.MetaPathFinder):
    """While a user's code runs, its folder is searched first, as for a script, but after Python's modules and ours."""

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        location = RUNNING.get()
        top = name.partition(".")[0]
        if location is None or location.folder is None or top in OUR_PACKAGES or top in sys.stdlib_module_names:
            return None
        folder = on_this_node(location.folder)
        if path is None and not PathFinder.find_spec(name, [str(folder), *sys.path]):
            return None
        spec = find_module(name, [folder]) if path is None else PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            return spec
        origin = Path(spec.origin).absolute()
        if is_installed(origin):
            return None
        if origin.suffix == ".py":
            spec.loader = _Loader(name, _source_file(name, origin, location), str(origin), location.folder)
        return spec


def _source_file(name: str, origin: Path, location: CodeLocation) -> SourceFile:
    path = on_the_driver(origin)
    for file in location.files:
        if file.path == path:
            return file
    note_read(origin)  # No import statement names it.
    return SourceFile(name, path, origin.read_bytes().replace(b"\r\n", b"\n"))


_FINDER = _Finder()


def import_from(location: CodeLocation, seed: int = _IMPORT_SEED) -> ModuleType:
    """Import the user's module. It is imported again if this process has other code under one of its names."""
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
    if any(_is_outdated(file) for file in location.files if location.folder):
        forget_modules(location)
    if module := sys.modules.get(location.module):
        return module
    importlib.invalidate_caches()
    with GlobalGenerators(seed, with_torch=may_use_torch(location)), CodeContext(location), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Overriding environment")  # It may have been imported before.
        return importlib.import_module(location.module)


def python_path() -> str:
    """The PYTHONPATH with which a new process finds what this one does."""
    return os.pathsep.join(os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))


def may_use_torch(location: CodeLocation) -> bool:
    return "torch" in sys.modules or any("torch" in imported_names(file) for file in location.files)


def forget_modules(location: CodeLocation) -> dict[str, ModuleType]:
    """Remove the user's modules from `sys.modules`, and return them. Existing objects keep their globals."""
    if location.folder is None:
        return {}
    own = {file.module for file in location.files if not is_installed(file.path)}
    own |= {parent for name in own for parent in with_parents(name)}
    forgotten = {}
    for name in sorted(name for name in own | _loaded_names if name in sys.modules):
        loader = _loader_of(sys.modules[name])
        if name in own or (loader is not None and loader.folder == location.folder):
            forgotten[name] = sys.modules.pop(name)
            if loader is None and _is_imported_by_the_caller(forgotten[name]):
                _callers_modules.setdefault(name, forgotten[name])
    return forgotten


def _is_imported_by_the_caller(module: ModuleType) -> bool:
    return getattr(module, "__spec__", None) is not None


def callers_module(name: str, path: Path) -> ModuleType | None:
    """The module of that file, if the program that calls us has imported it."""
    module = _callers_modules.get(name) or sys.modules.get(name)
    if module is None or _loader_of(module) or not _is_imported_by_the_caller(module):
        return None
    return module if Path(getattr(module, "__file__", None) or "").absolute() == path else None


class ModuleSet:
    """A separate import of the user's modules, with globals of its own. It is in `sys.modules` while it is entered."""

    def __init__(self, locations: Sequence[CodeLocation]) -> None:
        self._locations = locations
        self.modules: dict[str, ModuleType] = {}
        self._others: dict[str, ModuleType] | None = None

    def __enter__(self) -> None:
        if self._others is None:
            self._others = self._swapped_for(self.modules)

    def __exit__(self, *error: object) -> None:
        if self._others is not None:
            self.modules = self._swapped_for(self._others)
            self._others = None

    def names(self) -> list[str]:
        """The names of its modules. Call it inside the context."""
        present = self._swapped_for({})
        sys.modules.update(present)
        return list(present)

    def _swapped_for(self, modules: dict[str, ModuleType]) -> dict[str, ModuleType]:
        present = {name: module for location in self._locations for name, module in forget_modules(location).items()}
        sys.modules.update(modules)
        return present


@contextlib.contextmanager
def imports_undone() -> Iterator[None]:
    """Wrap a call of our API. Afterwards `sys.modules` has the caller's own modules again, and not our imports."""
    try:
        yield
    finally:
        if RUNNING.get() is None:
            if _FINDER in sys.meta_path:
                sys.meta_path.remove(_FINDER)
            for name in [name for name, module in sys.modules.items() if _loader_of(module)]:
                del sys.modules[name]
            sys.modules.update(_callers_modules)
            _callers_modules.clear()


def _loader_of(module: object) -> _Loader | None:
    # getattr would make a library's lazy module import something.
    loader = vars(module).get("__loader__") if type(module) is ModuleType else None
    return loader if isinstance(loader, _Loader) else None


def _is_outdated(file: SourceFile) -> bool:
    """Whether the module must be imported again. The caller's import of a package is kept, with its classes."""
    module = sys.modules.get(file.module)
    if module is None or not file.is_python or is_installed(file.path):
        return False
    if loader := _loader_of(module):
        return loader.file != file
    is_single_file = "." not in file.module and not file.is_package
    return is_single_file or Path(getattr(module, "__file__", None) or "").absolute() != on_this_node(file.path)
