"""The choice between ONNX Runtime and plain torch. A resumed trial must make the same one."""

import copy
import inspect
import logging
import pickle
import random
from collections.abc import Callable
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor, nn

from dtmec_ray.user_code.pickling import names_in

OnTensors = Callable[[dict[str, Tensor]], Any]
# Graphs for this many batch sizes are cached. PPO's batch sizes vary with the lengths of its episodes.
_MOST_KEPT = 32
_MOST_KEPT_NUMBERS = 20_000_000
_LIBRARIES = {"math", "torch", "typing"}


class Engine:
    """Runs functions of a batch, compiled or in plain torch. `numbers` estimates the floats in one compiled graph."""

    def __init__(self, *, may_compile: bool, numbers: int) -> None:
        self._may_compile = may_compile
        self._untraceable: set[str] = set()
        self.would_pay = False  # Whether enough updates remain for compiling to pay. Set for each rollout.
        self._most_kept = min(_MOST_KEPT, 2 + _MOST_KEPT_NUMBERS // numbers)
        self._compiled: dict[tuple[str, int], OnTensors] = {}

    def run(self, name: str, function: OnTensors, batch: dict[str, Tensor]) -> Any:
        """Call `function`. One name must always mean the same function. The result is valid until the next call."""
        if not (self._may_compile and self.would_pay) or name in self._untraceable:
            return function(batch)
        key = (name, next(iter(batch.values())).shape[0])
        compiled = self._compiled.pop(key, None) or self._compile(name, function, batch)
        self._compiled[key] = compiled
        if len(self._compiled) > self._most_kept:
            del self._compiled[next(iter(self._compiled))]
        return compiled(batch)

    def forget(self) -> None:
        """Drop the compiled graphs, after a tensor that they read has been replaced."""
        self._compiled.clear()

    def _compile(self, name: str, function: OnTensors, batch: dict[str, Tensor]) -> OnTensors:
        from dtmec_ray.learning.compiling.session import CompiledFunction

        try:
            return CompiledFunction(function, batch)
        except Exception as error:  # Any fault of the function itself is raised again by its plain call.
            logging.getLogger(__name__).info("%s runs in plain torch: %s", name, error)
            self._untraceable.add(name)
            return function


def is_pure(network: nn.Module, features: int) -> bool:
    """Whether the network reads no global variable and a forward pass changes no state. A copy is tested."""
    classes = {cls for layer in network.modules() for cls in type(layer).__mro__[:-1] if not _is_of_a_library(cls)}
    methods = [each for cls in classes for name, each in vars(cls).items() if name != "__init__"]
    kept = [each for layer in network.modules() for each in vars(layer).values()]
    functions = [getattr(each, "fget", getattr(each, "__func__", each)) for each in (*methods, *kept)]
    seen: set[FunctionType] = set()
    if any(_reads_a_global(each, seen) for each in functions if isinstance(each, FunctionType)):
        return False
    generators = (random.getstate(), np.random.get_state())  # noqa: NPY002
    try:
        tried = copy.deepcopy(network)
        before = _state(tried, classes)
        with torch.random.fork_rng(devices=[]):
            tried(torch.ones(2, features))
        return _state(tried, classes) == before
    except (TypeError, RuntimeError, pickle.PicklingError):  # It holds what cannot be copied.
        return False
    finally:
        random.setstate(generators[0])
        np.random.set_state(generators[1])  # noqa: NPY002


def _state(network: nn.Module, classes: set[type]) -> bytes:
    of_classes = [repr(vars(cls)) for cls in classes]
    state: bytes = cloudpickle.dumps((network, of_classes, random.getstate(), np.random.get_state()))  # noqa: NPY002
    return state


def _reads_a_global(function: FunctionType, seen: set[FunctionType]) -> bool:
    if function in seen or _is_of_a_library(function):
        return False
    seen.add(function)
    read = [function.__globals__[name] for name in names_in(function.__code__) if name in function.__globals__]
    read += inspect.getclosurevars(function).nonlocals.values()
    for value in read:
        if isinstance(value, FunctionType):
            if _reads_a_global(value, seen):
                return True
        elif not (_is_of_a_library(value) or (isinstance(value, type) and issubclass(value, nn.Module))):
            return True
    return False


def _is_of_a_library(value: Any) -> bool:
    if inspect.ismodule(value):
        module = value.__name__
    elif inspect.isroutine(value) or inspect.isclass(value):
        module = str(value.__module__)
    else:
        return False
    return module.partition(".")[0] in _LIBRARIES
