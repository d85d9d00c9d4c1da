"""Pickles that include a user's classes and the globals that those use."""

import contextlib
import copyreg
import io
import operator
import pickle
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from enum import EnumMeta
from types import CodeType, FunctionType, ModuleType, NoneType
from typing import Any

import cloudpickle
from gymnasium.utils import EzPickle

from dtmec_ray.user_code.copying import on_the_cpu, stand_in

_NOT_A_MODULES_OWN = ("__builtins__", "__loader__", "__spec__", "__doc__")


@dataclass(eq=False)
class _Module:
    """A placeholder for a new, empty module. Unpickled functions fill it with the globals that they use."""

    name: str
    package: str | None


@dataclass(eq=False)
class _Globals:
    module: _Module


class _WholePickler(cloudpickle.Pickler):
    def __init__(self, file: Any, modules: Collection[str], left_out: Collection[FunctionType], goes_on: bool) -> None:
        super().__init__(file, protocol=4)  # With protocol 5, each array would be loaded as a view.
        self._names = modules
        self._left_out = left_out
        self._goes_on = goes_on
        self._modules: dict[str, _Module] = {}

    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is FunctionType:
            if thing in self._left_out:
                return NoneType, ()
            if thing.__globals__.get("__name__") in self._names:
                self.globals_ref.setdefault(id(thing.__globals__), _Globals(self._module_of(thing.__globals__)))
        elif type(thing) is ModuleType and thing.__name__ in self._names and not self._goes_on:
            content = {name: value for name, value in vars(thing).items() if name not in _NOT_A_MODULES_OWN}
            return operator.getitem, ([self._module_of(vars(thing))], 0), content
        elif type(thing) is _Module:
            return empty_module, (thing.name, thing.package)
        elif type(thing) is _Globals:
            return vars, (thing.module,)
        elif isinstance(thing, EzPickle):  # EzPickle would rebuild the object, and lose its state.
            return copyreg.__newobj__, (type(thing),), vars(thing), None, None, _set_attributes  # type: ignore[attr-defined]
        elif recipe := stand_in(thing, goes_on=self._goes_on) or (None if self._goes_on else on_the_cpu(thing)):
            return recipe
        return super().reducer_override(thing)

    def _module_of(self, variables: dict[str, Any]) -> _Module:
        name = variables["__name__"]
        return self._modules.setdefault(name, _Module(name, variables.get("__package__")))


def empty_module(name: str, package: str | None) -> ModuleType:
    module = ModuleType(name)
    module.__package__ = package
    return module


def _set_attributes(thing: Any, attributes: dict[str, Any]) -> None:
    vars(thing).update(attributes)


def pickled_whole(
    thing: Any,
    modules: Collection[str],
    left_out: Collection[FunctionType] = (),
    *,
    outside: Callable[[Any], Any] | None = None,
    goes_on: bool = False,
) -> bytes:
    """Pickle an object with the code and the globals that it uses. A network in a global is saved as it is now.

    Args:
        thing: What to pickle.
        modules: The names of the user's modules.
        left_out: Functions that become None. The globals that only they use are not saved.
        outside: Gives a name for each object that stays out of the pickle, and None for any other.
        goes_on: Whether training will resume from the pickle. It then keeps its log files and its GPU, and names the
            user's classes without holding their code.
    """
    data = io.BytesIO()
    with contextlib.ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for name in [name for name in modules if name in sys.modules and name not in registered and not goes_on]:
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        kind = type("Pickler", (_WholePickler,), {"persistent_id": staticmethod(outside)} if outside else {})
        kind(data, modules, left_out, goes_on).dump(thing)
    return data.getvalue()


def variables_of(modules: Mapping[str, ModuleType]) -> dict[tuple[Any, str], Any]:
    """The values of the modules' global variables and of their classes' variables, by their owner and their name."""
    owners: list[Any] = list(modules.values())
    for module in modules.values():
        owners += [
            each for each in vars(module).values() if isinstance(each, type) and each.__module__ == module.__name__
        ]
    found = {}
    for owner in (owner for owner in owners if not isinstance(owner, EnumMeta)):
        for name, value in vars(owner).items():
            is_code = isinstance(value, type | ModuleType) or hasattr(type(value), "__get__")
            if not (is_code or name.startswith("__") or name == "_abc_impl" or type(value).__module__ == "typing"):
                found[owner, name] = value
    return found


def methods_for_training(learner: Any) -> list[FunctionType]:
    """The constructor and `train`, unless another method may call them. A saved policy needs neither."""
    kind = type(learner)
    methods = [each for base in kind.__mro__ for each in vars(base).items() if type(each[1]) is FunctionType]
    used_in = {name: names_in(method.__code__) for name, method in reversed(methods)}
    for_acting = set[str]().union(*(names for name, names in used_in.items() if name not in ("__init__", "train")))
    unused = []
    if for_acting.isdisjoint(("__init__", "type", "__class__", kind.__name__)):
        unused.append("__init__")
    # A library's class, such as a torch module, may call `train` itself.
    if kind.__bases__ == (object,) and "train" not in for_acting.union(used_in.get("__init__", ())):
        unused.append("train")
    return [vars(kind)[name] for name in unused if type(vars(kind).get(name)) is FunctionType]


def names_in(code: CodeType) -> list[str]:
    """The global names and attributes that the code uses, also in its inner functions."""
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in names_in(each))
    return [*code.co_names, *inner]


def unpickled_apart(
    data: bytes,
    tag: str,
    modules: dict[str, ModuleType] | None = None,
    outside: Callable[[Any], Any] | None = None,
) -> Any:
    """Load a pickle so that its classes share nothing with the originals, nor with those loaded under another tag.

    Args:
        data: From `pickled_whole`.
        tag: cloudpickle would otherwise find a class again by its id, and overwrite its attributes and methods.
        modules: Gets the copies of the user's modules. Pickles that are loaded with the same dict share them.
        outside: Gives the object for each name that stands in the pickle in place of one.
    """
    copies = {} if modules is None else modules

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            if found is empty_module:
                return lambda title, package: copies.setdefault(title, empty_module(title, package))
            if name != "_make_skeleton_class":
                return found

            def make_class(maker: Any, title: str, bases: Any, keywords: Any, class_id: str, extra: Any) -> Any:
                return found(maker, title, bases, keywords, f"{class_id}-{tag}", extra)

            return make_class

        def persistent_load(self, name: Any) -> Any:
            assert outside
            return outside(name)

    return Unpickler(io.BytesIO(data)).load()
