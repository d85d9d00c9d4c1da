"""Classes and functions without a source file, as in a notebook: hashing them, and sending them to other processes."""

import dis
import hashlib
import os
import pickle
import sys
import types
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dtmec_ray.errors import InputError
from dtmec_ray.user_code.pickling import names_in, pickled_whole, unpickled_apart

VARIABLE = "DTMEC_CLASSES"
_REMEMBERED: dict[str, Any] = {}
_generation = 0
_loaded: dict[bytes, Any] = {}
_modules: dict[str, types.ModuleType] = {}  # The classes of one generation share their globals, as in the notebook.
MAIN = "__main__"
_LONGEST_NAME = 200


class PackedClass(NamedTuple):
    digest: str  # The hash of its code and of all that it refers to.
    payload: bytes
    strings: tuple[str, ...]  # Its strings that could name a file.
    modules: tuple[str, ...]  # The modules that it uses.
    own: Any = None  # The caller's own object, if it is used in the same process.


def with_references(data: Any, classes: dict[str, Any]) -> Any:
    """Replace each class in `data` by `module:Class`. Those that cannot be imported are added to `classes`."""
    if isinstance(data, Mapping):
        return {key: with_references(value, classes) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [with_references(value, classes) for value in data]
    if not isinstance(data, type | types.FunctionType):
        return data
    if is_importable(data):
        return f"{data.__module__}:{data.__name__}"
    reference = f"{MAIN}:{data.__name__.strip('<>')}"
    if classes.setdefault(reference, data) is not data:
        raise InputError(f"two different classes are named {data.__name__}; rename one")
    return reference


def remembered(thing: Any) -> str:
    """The reference of a class or function, by which this process finds it again."""
    live: dict[str, Any] = {}
    reference = with_references(thing, live)
    if not isinstance(reference, str):
        raise ValueError(f"expected a class, a function or a name, not {thing!r:.60}")
    _REMEMBERED.update(live)
    return reference


def save_classes(references: Iterable[str], classes: dict[str, Any], path: Path) -> None:
    """Pickle by value each of the `references` that is in `classes` or in the caller's main module."""
    packed = {}
    for reference in references:
        module, _, name = reference.partition(":")
        thing = classes.get(reference, getattr(sys.modules[MAIN], name, None) if module == MAIN else None)
        if reference in classes or isinstance(thing, type | types.FunctionType):
            packed[reference] = _packed(thing, name or module)
    path.write_bytes(pickle.dumps(packed))


def saved_class(reference: str) -> PackedClass | None:
    """The class that the study's caller has sent, or else the one that this process remembers."""
    path = os.environ.get(VARIABLE)
    sent: dict[str, PackedClass] = pickle.loads(Path(path).read_bytes()) if path else {}
    if reference not in sent and reference in _REMEMBERED:
        own = _REMEMBERED[reference]
        return _packed(own, reference)._replace(own=own)
    return sent.get(reference)


def _packed(thing: Any, name: str) -> PackedClass:
    try:
        payload = pickled_whole(thing, [MAIN])
    except Exception as error:
        raise InputError(f"{name} cannot be sent to the study ({error}); save it in a .py file") from error
    content = ClassContent()
    return PackedClass(content.digest(thing), payload, tuple(sorted(content.strings)), tuple(sorted(content.modules)))


def unpacked(packed: PackedClass, fresh: bool) -> Any:
    """Unpickle the class. With `fresh`, it shares no state with a class that was unpickled before."""
    if packed.own is not None and not fresh:
        return packed.own
    if fresh:
        new_generation()
    if packed.payload not in _loaded:  # Loading it again would reset the globals.
        _loaded[packed.payload] = unpickled_apart(packed.payload, str(_generation), _modules)
    return _loaded[packed.payload]


def new_generation() -> None:
    """Classes that are unpacked from now on share no global or class variable with the earlier ones."""
    global _generation
    _generation += 1
    _modules.clear()
    _loaded.clear()


def is_importable(thing: Any) -> bool:
    """Whether another process can import this class or function by its name."""
    module = sys.modules.get(thing.__module__)
    return thing.__module__ != MAIN and hasattr(module, "__file__") and getattr(module, thing.__name__, None) is thing


class ClassContent:
    """Collects a class's code and all that it refers to, without docstrings and formatting, in order to hash it."""

    def __init__(self) -> None:
        self.strings: set[str] = set()  # The strings that could name a file.
        self.modules: set[str] = set()
        self._seen: dict[int, Any] = {}  # By id. The objects are kept, so that Python does not reuse an id.

    def digest(self, thing: Any) -> str:
        return hashlib.sha256(repr(self.of(thing)).encode()).hexdigest()

    def of(self, thing: Any) -> Any:
        if isinstance(thing, os.PathLike) and not isinstance(thing, type):
            thing = os.fspath(thing)
        if isinstance(thing, str) and 0 < len(thing) < _LONGEST_NAME and thing.isprintable():
            self.strings.add(thing)
        if isinstance(thing, str | bytes | int | float | complex | None):
            return thing
        if isinstance(thing, types.ModuleType):
            self.modules.add(thing.__name__)
            return thing.__name__
        if isinstance(thing, list | tuple):
            return [self.of(item) for item in thing]
        if isinstance(thing, set | frozenset):
            return sorted(map(repr, thing))
        if isinstance(thing, Mapping):
            return [(repr(key), self.of(value)) for key, value in thing.items()]
        if isinstance(thing, types.CodeType):
            return self.of_code(thing)
        if hasattr(thing, "tolist") and not isinstance(thing, type):
            return self.of_array(thing)
        if isinstance(thing, type | types.FunctionType) and (is_importable(thing) or thing.__module__ == "builtins"):
            self.modules.add(thing.__module__)
            is_ours = thing.__module__.startswith("dtmec_ray.")  # Our classes may move between modules.
            return f"{'dtmec_ray' if is_ours else thing.__module__}.{thing.__name__}"
        if id(thing) in self._seen:
            return None
        self._seen[id(thing)] = thing
        if isinstance(thing, type):
            own = {name: value for name, value in vars(thing).items() if not name.startswith("__") or callable(value)}
            return self.of([thing.__name__, thing.__bases__, own])
        if isinstance(thing, types.FunctionType):
            used = {name: thing.__globals__[name] for name in names_in(thing.__code__) if name in thing.__globals__}
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            return self.of([thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, cells])
        return self.of_object(thing)

    def of_code(self, code: types.CodeType) -> Any:
        # Only instructions are hashed, so docstrings do not count. A change of line breaks can add a NOP and shift all
        # jump targets. So NOPs are dropped, and each jump is stored as the index of its target.
        kept = [each for each in dis.get_instructions(code) if each.opname not in ("NOP", "EXTENDED_ARG")]
        offsets = [each.offset for each in kept]
        listed = []
        for each in kept:
            is_jump = each.opcode in dis.hasjrel or each.opcode in dis.hasjabs
            argument = int(np.searchsorted(offsets, each.argval)) if is_jump else self.of(each.argval)
            listed.append((each.opname, argument))
        return listed

    def of_array(self, array: Any) -> Any:
        labels = array.index if type(array).__name__ == "Series" else None
        return [self.of(array.tolist()), self.of(labels)]

    def of_object(self, thing: Any) -> Any:
        if type(thing).__name__ == "DataFrame":  # Its pickle shows how its columns happen to be stored.
            return self.of([thing.index, thing.columns, thing.to_numpy()])
        try:
            recipe = thing.__reduce_ex__(4)
        except Exception:  # For example a property, which only cloudpickle can pickle.
            wrapped = [getattr(thing, name, None) for name in ("__func__", "fget", "func", "args", "keywords")]
            return self.of([type(thing), wrapped, getattr(thing, "__dict__", None)])
        if isinstance(recipe, str):
            return recipe
        maker, arguments, *rest = recipe
        state = rest[:1]
        items = [list(iterator or ()) for iterator in rest[1:3]]
        return self.of([getattr(maker, "__name__", ""), arguments, state, items])
