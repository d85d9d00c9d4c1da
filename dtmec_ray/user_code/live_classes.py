"""Classes and functions that exist only in the caller's process, as in a notebook, on their way to a study's."""

import hashlib
import os
import pickle
import sys
import types
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from dtmec_ray.errors import InputError
from dtmec_ray.migrations import hashed_name

VARIABLE = "DTMEC_CLASSES"
MAIN = "__main__"
_REMEMBERED: dict[str, Any] = {}


def with_references(data: Any, classes: dict[str, Any]) -> Any:
    """`data` with `module:Class` for each class in it. Those that no other process can import go into `classes`."""
    if isinstance(data, Mapping):
        return {key: with_references(value, classes) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [with_references(value, classes) for value in data]
    if not isinstance(data, type | types.FunctionType):
        return data
    if _importable(data):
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
    """Pickle by value those of `references` that are in `classes`, or name something in the caller's main module."""
    packed = {}
    for reference in references:
        module, _, name = reference.partition(":")
        thing = classes.get(reference, getattr(sys.modules[MAIN], name, None) if module == MAIN else None)
        if reference in classes or isinstance(thing, type | types.FunctionType):
            packed[reference] = _packed(thing, name or module)
    path.write_bytes(pickle.dumps(packed))


def saved_class(reference: str) -> tuple[str, bytes] | None:
    """The digest and the pickle of what this process remembers, or the one that started it has sent along."""
    if reference in _REMEMBERED:
        return _packed(_REMEMBERED[reference], reference)
    path = os.environ.get(VARIABLE)
    found: dict[str, tuple[str, bytes]] = pickle.loads(Path(path).read_bytes()) if path else {}
    return found.get(reference)


def _packed(thing: Any, name: str) -> tuple[str, bytes]:
    import cloudpickle

    try:
        payload = cloudpickle.dumps(thing)
    except Exception as error:
        raise InputError(f"{name} cannot be sent to the study ({error}); save it in a .py file") from error
    return hashlib.sha256(repr(_content(thing, set())).encode()).hexdigest(), payload


def _importable(thing: Any) -> bool:
    module = sys.modules.get(thing.__module__)
    return thing.__module__ != MAIN and hasattr(module, "__file__") and getattr(module, thing.__name__, None) is thing


def _content(thing: Any, seen: set[int]) -> Any:
    """What a class does, without what changes when a notebook's cell runs again: so a study can resume."""
    if isinstance(thing, str | bytes | int | float | complex | None):
        return thing
    if isinstance(thing, types.ModuleType):
        return thing.__name__
    if isinstance(thing, list | tuple):
        return [_content(item, seen) for item in thing]
    if isinstance(thing, set | frozenset):
        return sorted(map(repr, thing))
    if isinstance(thing, Mapping):
        return [(repr(key), _content(value, seen)) for key, value in thing.items()]
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_names, _content(thing.co_consts, seen)]
    if hasattr(thing, "tolist") and not isinstance(thing, type):
        return thing.tolist()
    if isinstance(thing, type | types.FunctionType) and (_importable(thing) or thing.__module__ == "builtins"):
        return hashed_name(thing.__module__, thing.__name__)
    if id(thing) in seen:
        return None
    seen.add(id(thing))
    if isinstance(thing, type):
        own = {k: v for k, v in vars(thing).items() if not k.startswith("__") or callable(v)}
        return _content([thing.__name__, thing.__bases__, own], seen)
    if isinstance(thing, types.FunctionType):
        used = {name: thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__}
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return _content([thing.__code__, thing.__defaults__, thing.__kwdefaults__, used, cells], seen)
    wrapped = [getattr(thing, name, None) for name in ("__func__", "fget", "func", "args", "keywords")]
    return _content([type(thing), wrapped, getattr(thing, "__dict__", None)], seen)


def _names(code: types.CodeType) -> list[str]:
    inner = (name for const in code.co_consts if isinstance(const, types.CodeType) for name in _names(const))
    return [*code.co_names, *inner]
