"""Pickles that carry a user's classes with them, and the globals that those use."""

import contextlib
import io
import pickle
import sys
from collections.abc import Collection
from types import CodeType, FunctionType, ModuleType, NoneType
from typing import Any

import cloudpickle

_NOT_A_MODULES_OWN = ("__builtins__", "__loader__", "__spec__", "__doc__")


def pickled_whole(thing: Any, modules: Collection[str], left_out: Collection[FunctionType] = ()) -> bytes:
    """What comes from these modules is saved by its content. A network in a global is then saved as it is now.

    The functions in `left_out` become None, and the globals that only they use are not saved.
    """

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, inner: Any) -> Any:
            if type(inner) is FunctionType and inner in left_out:
                return NoneType, ()
            if type(inner) is ModuleType and inner.__name__ in modules:
                content = {name: value for name, value in vars(inner).items() if name not in _NOT_A_MODULES_OWN}
                return ModuleType, (inner.__name__,), content
            return super().reducer_override(inner)

    data = io.BytesIO()
    with contextlib.ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for name in [name for name in modules if name in sys.modules and name not in registered]:
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        Pickler(data, protocol=5).dump(thing)
    return data.getvalue()


def methods_for_training(learner: Any) -> list[FunctionType]:
    """Its constructor and `train`, unless another of its methods may call them. A saved policy only acts."""
    kind = type(learner)
    methods = [each for base in kind.__mro__ for each in vars(base).items() if type(each[1]) is FunctionType]
    used_in = {name: _names_in(method.__code__) for name, method in reversed(methods)}
    for_acting = set[str]().union(*(names for name, names in used_in.items() if name not in ("__init__", "train")))
    unused = []
    if for_acting.isdisjoint(("__init__", "type", "__class__", kind.__name__)):
        unused.append("__init__")
    # A library's class, such as a torch module, may call `train` itself.
    if kind.__bases__ == (object,) and "train" not in for_acting | used_in.get("__init__", set()):
        unused.append("train")
    return [vars(kind)[name] for name in unused if type(vars(kind).get(name)) is FunctionType]


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def unpickled_apart(data: bytes, tag: str) -> Any:
    """Its classes share nothing with those that were pickled, nor with any that were loaded under another `tag`.

    cloudpickle would find a class again by an id, and overwrite its attributes and methods.
    """

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            if name != "_make_skeleton_class":
                return found

            def make_class(maker: Any, title: str, bases: Any, keywords: Any, class_id: str, extra: Any) -> Any:
                return found(maker, title, bases, keywords, f"{class_id}-{tag}", extra)

            return make_class

    return Unpickler(io.BytesIO(data)).load()
