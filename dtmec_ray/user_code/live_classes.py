"""Sending classes and functions that have no source file, as in a notebook, to a study's processes."""

import os
import pickle
import sys
import types
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from dtmec_ray.errors import InputError
from dtmec_ray.user_code.class_digests import MAIN, ClassContent, is_importable
from dtmec_ray.user_code.pickling import pickled_whole, unpickled_apart

VARIABLE = "DTMEC_CLASSES"
_REMEMBERED: dict[str, Any] = {}
_generation = 0
_loaded: dict[bytes, Any] = {}
_modules: dict[str, types.ModuleType] = {}  # The classes of one generation share their globals, as in the notebook.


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


def unpacked(packed: PackedClass, anew: bool) -> Any:
    """Unpickle the class. With `fresh`, it shares no state with a class that was unpickled before."""
    if packed.own is not None and not anew:
        return packed.own
    if anew:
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
