"""Users' classes, named `module:Class`: finding them, loading them on any node, and detecting changes."""

import copy
import inspect
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from dtmec_ray.errors import InputError
from dtmec_ray.user_code.constants import require_unchanged_constants
from dtmec_ray.user_code.importing import forget_modules, import_from
from dtmec_ray.user_code.live_classes import MAIN, PackedClass, saved_class, unpacked
from dtmec_ray.user_code.location import (
    CodeContext,
    CodeLocation,
    guarded,
    lacking_on_this_node,
    named_paths,
    place_of,
    working_folder_for,
)
from dtmec_ray.user_code.reads import digest_of, files_read, forget_changed_reads, watch_reads
from dtmec_ray.user_code.sources import (
    code_hash,
    find_module,
    imported_files,
    is_installed,
    short_strings,
)

# Libraries open these files without Python's `open`, so the read cannot be seen. Code that names such a file is assumed
# to read it.
_READ_NATIVELY = {
    ".arrow", ".db", ".dll", ".dylib", ".feather", ".gpkg", ".h5", ".hdf5", ".mat", ".nc", ".onnx", ".parquet", ".pt",
    ".pth", ".safetensors", ".shp", ".so", ".sqlite", ".sumocfg", ".tif", ".xml",
}  # fmt: skip
_LOADED_BY: WeakKeyDictionary[type, tuple["Plugin", Mapping[str, Any]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Plugin:
    """A user's class by its reference, with all that another process needs to load it."""

    reference: str
    code: tuple[tuple[str, str], ...]  # The name and the hash of each of its source files.
    location: CodeLocation = field(compare=False, repr=False)
    packed: PackedClass | None = field(default=None, compare=False, repr=False)  # Set if it has no source file.
    # The hashes of the files that it names, and may read without Python's `open`.
    unseen_reads: Mapping[Path, str] = field(default_factory=dict, compare=False)

    @classmethod
    def find(cls, reference: str, folders: Sequence[Path], arguments: Any = None) -> "Plugin":
        """Find a class, first in `folders`. Strings in `arguments` may name files that it reads."""
        if not re.fullmatch(r"\w+(\.\w+)*:\w+", reference):
            raise InputError(f"'{reference}' is not of the form module:Class")
        if saved := cls.saved(reference, arguments):
            return saved
        module = reference.partition(":")[0]
        folders = [folder.resolve() for folder in folders]
        beside = next((folder for folder in folders if (folder / f"{module}.py").is_file()), None)
        if beside and module in sys.stdlib_module_names:
            raise InputError(f"{beside / module}.py: rename it; Python has a module of that name")
        folder = beside or _folder_of(module, folders)
        location = CodeLocation(module, folder, Path.cwd(), imported_files(module, [folder] if folder else []))
        require_unchanged_constants(location)
        strings = [text for file in location.files if not is_installed(file.path) for text in short_strings(file)]
        return cls(reference, _code_of(location), location)._with_named_files(strings, arguments)

    @classmethod
    def saved(cls, reference: str, arguments: Any = None) -> "Plugin | None":
        """The caller's class of that name, if it has no source file."""
        packed = saved_class(reference)
        if packed is None:
            return None
        location = CodeLocation(reference, None, Path.cwd())
        code = {reference: packed.digest}
        for module in packed.modules:
            if module != MAIN and (folder := _folder_of(module, [Path.cwd()])):
                used = CodeLocation(module, folder, Path.cwd(), imported_files(module, [folder]))
                require_unchanged_constants(used)
                code.update(_code_of(used))
        plugin = cls(reference, tuple(code.items()), location, packed)
        return plugin._with_named_files(list(packed.strings), arguments)

    def _with_named_files(self, strings: list[str], arguments: Any) -> "Plugin":
        """A copy that lists the files which the strings in its code and its arguments name."""
        given = list(strings_in(arguments))
        strings = list(dict.fromkeys([*strings, *given]))
        working_folder = working_folder_for(strings, self.location.folder)
        starts = dict.fromkeys((working_folder, self.location.base))
        relative = [text for text in strings if not os.path.isabs(text)]
        named = tuple(path for start in starts for path in named_paths(relative, start))
        exact = [text for text in strings if "*" not in text and (text in given or Path(text).suffix in _READ_NATIVELY)]
        unseen = {path: digest_of(path) for start in starts for path in named_paths(exact, start) if path.is_file()}
        location = replace(self.location, working_folder=working_folder, named=named)
        watch_reads()
        if forget_changed_reads(location):
            forget_modules(location)
        return replace(self, location=location, unseen_reads=unseen)

    @property
    def identity(self) -> list[Any]:
        """What it adds to the hash of a trial or an evaluation. Its data files are known only once it has run."""
        return [self.reference, self.code]

    def without_defaults(self, args: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that differ from the defaults in its signature."""
        try:
            parameters = inspect.signature(self.load(functions_too=True)).parameters
        except ValueError:  # A class in C may have no signature.
            return dict(args)
        defaults = {name: repr(parameter.default) for name, parameter in parameters.items()}
        return {name: value for name, value in args.items() if repr(value) != defaults.get(name)}

    def load(self, *, functions_too: bool = False, fresh: bool = False) -> Any:
        """Load the class. With `fresh`, it shares no global or class variable with earlier loads."""
        if self.packed:
            with CodeContext(self.location):
                return guarded(self.reference, unpacked, self.packed, fresh)
        module_name, _, name = self.reference.partition(":")
        found = getattr(self.module(fresh=fresh), name, None)
        if not (callable(found) if functions_too else isinstance(found, type)):
            hint = "; pass it to dtmec_ray.run where it is defined, or save it in a .py file"
            raise InputError(
                f"{self.reference}: {module_name} has no class {name}{hint if module_name == MAIN else ''}"
            )
        return found

    def load_with(self, args: Mapping[str, Any]) -> type:
        """A subclass whose constructor takes no arguments, and passes `args` to the user's class."""
        found: type = self.load()
        if args:
            found = _with_arguments(found, args)
        _LOADED_BY[found] = (self, args)
        return found

    def module(self, *, fresh: bool = False) -> ModuleType:
        name = self.location.module
        if fresh:
            forget_modules(self.location)
        try:
            return import_from(self.location)
        except (Exception, SystemExit) as error:
            missing = isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}.")
            hint = "it is looked for beside the study, in the current folder and among installed packages"
            raise InputError(
                f"{self.reference}: cannot import {name.replace('.', '/')}.py ({type(error).__name__}: {error}); "
                f"{hint if missing else place_of(error)}{lacking_on_this_node(error)}"
            ) from error

    def data_files(self) -> dict[Path, str]:
        """The digest of each file that it is known to read."""
        return files_read(self.location, self.unseen_reads)

    def name_of(self, path: Path) -> str:
        try:
            return Path(os.path.relpath(path, self.location.base)).as_posix()
        except ValueError:  # On another drive.
            return path.as_posix()

    def path_of(self, name: str) -> Path:
        return Path(os.path.normpath(self.location.base / name))


def context_of(plugins: Sequence[Plugin]) -> CodeContext:
    """The context for calls into the code of the first plugin, if there is one."""
    return CodeContext(plugins[0].location if plugins else None)


def import_in_order(plugins: Sequence[Plugin]) -> None:
    """Import in a fixed order. Otherwise modules that import each other could draw different random numbers."""
    for plugin in plugins:
        if not plugin.packed:
            plugin.module()


def loaded_again(thing: Any) -> Any:
    """The present version of a plugin's class, whose module may have been imported again. Other objects pass."""
    if not isinstance(thing, type) or thing not in _LOADED_BY:
        return thing
    plugin, args = _LOADED_BY[thing]
    return plugin.load_with(args)


def _with_arguments(kind: Any, args: Mapping[str, Any]) -> type:
    class WithArguments(kind):
        def __init__(self) -> None:
            super().__init__(**copy.deepcopy(dict(args)))

    WithArguments.__name__ = kind.__name__
    return WithArguments


def _code_of(location: CodeLocation) -> tuple[tuple[str, str], ...]:
    return tuple(
        (file.name, code_hash(file.content) if file.is_python else digest_of(file.path)) for file in location.files
    )


def _folder_of(module: str, folders: Sequence[Path]) -> Path | None:
    """The folder that holds the module's package; None for a library's."""
    spec = find_module(module, folders)
    if spec is None or spec.origin is None or not spec.has_location or is_installed(Path(spec.origin)):
        return None
    if module.partition(".")[0] in (*sys.stdlib_module_names, "dtmec_ray"):
        return None
    depth = module.count(".") + (spec.submodule_search_locations is not None)
    return Path(spec.origin).absolute().parents[depth]


def strings_in(value: Any) -> Iterable[str]:
    """The strings in nested data that could name a file."""
    if isinstance(value, str) and value.isprintable():
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from strings_in(inner)


def identity_of(named: str | Plugin) -> Any:
    """What a built-in name or a user's class adds to a hash."""
    return named.identity if isinstance(named, Plugin) else named


def is_class_reference(text: str) -> bool:
    """Whether `text` has the form module:Class."""
    return ":" in text and "/" not in text and "\\" not in text
