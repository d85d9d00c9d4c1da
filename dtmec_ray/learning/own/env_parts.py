"""The objects of an env that a learner keeps, such as `self.model = env.unwrapped.model`.

A saved policy holds only the attribute path to each object. In evaluation it gets that object of the evaluated env.
"""

import dis
import functools
import random
import sys
from collections.abc import Iterator, Mapping
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from dtmec_ray.errors import InputError
from dtmec_ray.user_code.location import is_users_file

_MOST_PARTS = 20_000
# A learner gets its own copy of these. With the env's generator, its draws would change the episode.
_NO_PARTS = (
    str, bytes, int, float, complex, type(None), np.generic, type, ModuleType, FunctionType, BuiltinFunctionType,
    MethodType, gym.Space, np.random.Generator, np.random.RandomState, random.Random,
)  # fmt: skip
Global = tuple[str, str]  # A module's name, and that of a variable in it.
# A path from the env or from one of its globals. Each step is an attribute's name, or an item's key in a tuple.
Route = tuple[Global | None, tuple[Any, ...]]


class Part(NamedTuple):
    route: Route
    is_required: bool  # Whether the env has had it from the start. Other objects may be missing in evaluation.


def parts_of(env: Any, learner: Any = None) -> dict[Route, Any]:
    """The env and the objects within it, each under its shortest route."""
    waiting: list[tuple[Route, Any]] = [((None, ()), env)]
    waiting += [((name, ()), variables[name[1]]) for name, variables in globals_of(env).items()]
    seen = {id(learner)}
    parts = {}
    for route, thing in waiting:
        if id(thing) in seen or isinstance(thing, _NO_PARTS):
            continue
        seen.add(id(thing))
        if not isinstance(thing, tuple):
            parts[route] = thing
        root, steps = route
        if root is None and len(waiting) < _MOST_PARTS:
            waiting += [((root, (*steps, step)), inner) for step, inner in _within(thing)]
    return parts


def _within(thing: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(thing, dict):
        yield from (((key,), value) for key, value in thing.items() if isinstance(key, str | int))
    elif isinstance(thing, list | tuple):
        yield from (((index,), value) for index, value in enumerate(thing))
    elif isinstance(thing, SimpleNamespace) or hasattr(type(thing), "reset") or _is_users_class(type(thing)):
        yield from getattr(thing, "__dict__", {}).items()


def _is_users_class(kind: Any) -> bool:
    """Whether the user wrote the class. A class without methods is recognised by its module."""
    return (
        bool(_functions_of(kind)) or kind.__module__ == "__main__" or _is_users_module(sys.modules.get(kind.__module__))
    )


def part_at(env: Any, route: Route) -> Any:
    """The object at that path; None if the env has nothing there."""
    root, steps = route
    try:
        thing = env if root is None else globals_of(env)[root][root[1]]
        for step in steps:
            thing = thing[step[0]] if isinstance(step, tuple) else vars(thing)[step]
    except (LookupError, TypeError):
        return None
    return thing


def route_name(route: Route) -> str:
    root, steps = route
    shown = "".join(f"[{step[0]!r}]" if isinstance(step, tuple) else f".{step}" for step in steps)
    return ".".join(root or ["env"]) + shown


def globals_of(env: Any) -> dict[Global, dict[str, Any]]:
    """The global variables that the env's own code uses, each with the globals of its module."""
    kinds: dict[type, None] = {}
    while env is not None and type(env) not in kinds:  # Through its wrappers.
        kinds[type(env)] = None
        env = getattr(env, "__dict__", {}).get("env")
    found = _globals_used_by(tuple(kinds))
    return {name: variables for name, variables in found.items() if name[1] in variables}


@functools.lru_cache(maxsize=8)
def _globals_used_by(kinds: tuple[type, ...]) -> Mapping[Global, dict[str, Any]]:
    found = {}
    waiting = [function for kind in kinds for function in _functions_of(kind)]
    for function in waiting:
        for variables, name in _variables_in(function):
            value = variables.get(name)
            called = (
                [value] if isinstance(value, FunctionType) else _functions_of(value) if isinstance(value, type) else ()
            )
            waiting += [each for each in called if each not in waiting and is_users_file(each.__code__.co_filename)]
            if not isinstance(value, type | ModuleType | FunctionType | BuiltinFunctionType):
                found[variables["__name__"], name] = variables
    return found


def _variables_in(function: FunctionType) -> Iterator[tuple[dict[str, Any], str]]:
    """The globals that the function uses: its own, and those that it reaches as `module.NAME`."""
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        owner = None
        for instruction in dis.get_instructions(code):
            variables = None
            if instruction.opname in ("LOAD_GLOBAL", "STORE_GLOBAL"):
                variables = function.__globals__
            elif instruction.opname in ("LOAD_ATTR", "STORE_ATTR", "LOAD_METHOD") and _is_users_module(owner):
                variables = vars(owner)
            if variables is not None:
                yield variables, instruction.argval
            if instruction.opname != "COPY":
                owner = variables and variables.get(instruction.argval)


def _is_users_module(thing: Any) -> bool:
    return type(thing) is ModuleType and is_users_file(vars(thing).get("__file__") or "")


@functools.lru_cache(maxsize=256)
def _functions_of(kind: type) -> list[FunctionType]:
    """The methods of a class that the user wrote."""
    members = [member for base in kind.__mro__ for member in vars(base).values()]
    functions = [getattr(member, "fget", None) or getattr(member, "__func__", member) for member in members]
    return [each for each in functions if isinstance(each, FunctionType) and is_users_file(each.__code__.co_filename)]


class MissingPart:
    """A placeholder for an object that a policy cannot be given. Any use raises an error that names it."""

    def __init__(self, cause: str) -> None:
        self.__dict__["_cause"] = cause

    def _refuse(self, *arguments: Any, **keywords: Any) -> Any:
        raise InputError(self._cause)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and not name.startswith("__array"):
            raise AttributeError(name)
        self._refuse()

    __setattr__ = __getitem__ = __setitem__ = __iter__ = __len__ = __bool__ = __call__ = __float__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __matmul__ = __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _refuse


class PartFinder:
    """Finds the objects that belong to a trial's env. It is pickled with the env."""

    def __init__(self, env: Any) -> None:
        self._at_start = parts_of(env)
        self._before = self._at_start

    def find(self, env: Any, learner: Any, observation: Any) -> dict[int, tuple[Part, Any]]:
        """Each part with its object, by the object's id."""
        now = parts_of(env, learner)
        within = observation.values() if isinstance(observation, dict) else ()
        observed = set(map(id, (observation, *within)))
        found = {}
        for route, thing in now.items():
            is_from_the_start = self._at_start.get(route) is thing
            has_stayed = self._before.get(route) is thing
            # The learner has replaced the env's object, as with a network.
            is_the_learners = has_stayed and route in self._at_start
            if is_from_the_start or not (is_the_learners or (id(thing) in observed and not has_stayed)):
                found[id(thing)] = (Part(route, is_from_the_start and route[0] is None), thing)
        self._before = now
        return found
