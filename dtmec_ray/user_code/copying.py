"""Exact copies of a user's env or learner, and what replaces the parts that cannot be copied."""

import copy
import csv
import gc
import io
import logging
import sys
from collections.abc import Callable
from typing import Any, TypeVar
from unittest import mock

import numpy as np
from gymnasium import Space
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from dtmec_ray.errors import InputError
from dtmec_ray.user_code.generators import objects_in

EnvT = TypeVar("EnvT")
# Objects of these packages only draw on a screen. They cannot be copied, so the copies share them.
_SHARED_PACKAGES = ("pygame", "pyglet", "matplotlib")
# The result of `__reduce__`: a function, its arguments, and optionally the object's state.
Recipe = tuple[Any, ...]
_CSV_WRITER = type(csv.writer(io.StringIO()))
_EVENT_WRITERS = ("torch.utils.tensorboard.writer", "tensorboardX.writer")
_DISPLAYS = ("tqdm", "wandb")
_SCREEN_OBJECTS = ("Surface", "Font", "Clock")  # Classes of pygame.


def copier(env: EnvT, *, share_spaces: bool = True) -> Callable[[], EnvT]:
    """Return a function that makes exact copies of an unchanging env. Sharing its spaces saves most of the time."""
    shared = {}
    recipes: dict[int, Recipe] = {}
    for thing in objects_in(env):
        is_space = isinstance(thing, Space | EnvSpec)
        if str(type(thing).__module__).partition(".")[0] in _SHARED_PACKAGES or (share_spaces and is_space):
            shared[id(thing)] = thing
        elif isinstance(thing, EzPickle):  # EzPickle would rebuild the object, and lose its state.
            recipes[id(thing)] = (object.__new__, (type(thing),), vars(thing))
        elif recipe := stand_in(thing, goes_on=False):
            recipes[id(thing)] = recipe
        for inner in gc.get_referents(thing):  # `objects_in` leaves out arrays.
            if type(inner) is np.ndarray and (view := stand_in(inner, goes_on=False)):
                recipes[id(inner)] = view

    def new_copy() -> EnvT:
        copies: dict[int, Any] = dict(shared)
        try:
            # Inner objects come first, such as a writer's file.
            for key, (make, arguments, *_) in reversed(recipes.items()):
                copies[key] = make(*copy.deepcopy(arguments, copies))
            for key, (_, _, *states) in recipes.items():
                for state in states:
                    vars(copies[key]).update(copy.deepcopy(state, copies))
            return copy.deepcopy(env, copies)
        except Exception as error:
            raise InputError(f"fork: the env cannot be copied ({type(error).__name__}: {error})") from error

    return new_copy


def stand_in(thing: Any, *, goes_on: bool) -> Recipe | None:
    """How to copy a special object; None for an ordinary one. A copy writes no files, unless training resumes."""
    kind = type(thing)
    package = str(kind.__module__).partition(".")[0]
    if kind is np.ndarray:
        return _view(thing)
    if isinstance(thing, io.IOBase) and hasattr(thing, "name") and thing not in (sys.stdout, sys.stderr):
        return _file(thing, goes_on=goes_on)
    if kind is _CSV_WRITER:
        (file,) = (each.__self__ for each in gc.get_referents(thing) if getattr(each, "__name__", "") == "write")
        dialect = {name: getattr(thing.dialect, name) for name in ("delimiter", "lineterminator", "quoting")}
        return _csv_writer, (file, dialect)
    if kind.__module__ in _EVENT_WRITERS and kind.__name__ == "SummaryWriter":
        return (kind, (getattr(thing, "log_dir", None) or thing.logdir,)) if goes_on else (mock.MagicMock, ())
    if isinstance(thing, logging.FileHandler) and goes_on:
        return logging.FileHandler, (thing.baseFilename,), {"formatter": thing.formatter, "level": thing.level}
    if isinstance(thing, logging.Handler):
        return logging.NullHandler, ()
    if isinstance(thing, logging.Logger) and logging.getLogger(thing.name) is not thing:
        return logging.Logger, (thing.name,), {"level": thing.level, "handlers": thing.handlers}
    if package in _DISPLAYS or (package == "pygame" and kind.__name__ in _SCREEN_OBJECTS):
        return mock.MagicMock, ()
    if package == "cvxpy" and any(base.__name__ in ("Problem", "Leaf") for base in kind.__mro__):
        return _without_solver(thing, goes_on=goes_on)
    return None


def _view(array: np.ndarray) -> Recipe | None:
    """Keep a view as a view. A plain copy would no longer follow the array that it is part of."""
    base = array.base
    if type(base) is not np.ndarray or not base.flags.c_contiguous or array.dtype.hasobject or not array.size:
        return None
    return np.ndarray, (array.shape, array.dtype, base, array.ctypes.data - base.ctypes.data, array.strides)


def _file(file: Any, *, goes_on: bool) -> Recipe | None:
    is_text = isinstance(file, io.TextIOBase)
    if file.closed or (file.writable() and not goes_on):
        return io.StringIO if is_text else io.BytesIO, ()
    if not isinstance(file, io.TextIOWrapper | io.BufferedReader | io.BufferedWriter) or isinstance(file.name, int):
        return None
    encoding = getattr(file, "encoding", None)
    if file.writable():
        file.flush()
        return _opened, (file.name, "a" if is_text else "ab", encoding, None)
    return None if is_text else (_opened, (file.name, "rb", None, file.tell()))  # cloudpickle keeps a text's content.


def _opened(name: str, mode: str, encoding: str | None, position: int | None) -> Any:
    file = open(name, mode, encoding=encoding)  # noqa: SIM115
    if position is not None:
        file.seek(position)
    return file


def _csv_writer(file: Any, dialect: dict[str, Any]) -> Any:
    return csv.writer(file, **dialect)


def _without_solver(thing: Any, *, goes_on: bool) -> Recipe:
    """A CVXPY problem caches its solver and its compiled form. The copy makes both again when it is solved."""
    state = dict(vars(thing))
    if "_solver_cache" in state:
        if goes_on:  # The solver then starts from the same state, whether or not the trial was interrupted.
            thing._solver_cache = {}
        state |= {"_solver_cache": {}, "_cache": type(thing._cache)(), "_solution": None, "_solver_stats": None}
    return _cvxpy_object, (type(thing), sys.modules["cvxpy.lin_ops.lin_utils"].ID_COUNTER.count), state


def _cvxpy_object(kind: type, ids_in_use: int) -> Any:
    """CVXPY identifies variables by a counter, which restarts in each process. So the counter is advanced here."""
    counter = sys.modules["cvxpy.lin_ops.lin_utils"].ID_COUNTER
    counter.count = max(counter.count, ids_in_use)
    return object.__new__(kind)


def on_the_cpu(thing: Any) -> Recipe | None:
    """Move torch's storages and devices to the CPU, so that a saved policy loads without a GPU."""
    torch = sys.modules.get("torch")
    if torch and isinstance(thing, torch.device) and thing.type != "cpu":
        return torch.device, ("cpu",)
    if torch and isinstance(thing, torch.storage.TypedStorage) and thing._untyped_storage.device.type != "cpu":
        moved = torch.storage.TypedStorage(wrap_storage=thing._untyped_storage.cpu(), dtype=thing.dtype, _internal=True)
        return tuple(moved.__reduce__())
    return None
