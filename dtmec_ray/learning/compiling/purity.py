"""Whether a user's network depends on its tensors alone. A trace would freeze whatever else it reads or keeps."""

import copy
import inspect
import pickle
import random
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import nn

from dtmec_ray.user_code.pickling import names_in

_LIBRARIES = {"math", "torch", "typing"}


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
