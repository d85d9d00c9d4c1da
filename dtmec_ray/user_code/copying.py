"""Exact copies of a user's env."""

import copy
import gc
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from gymnasium import Space
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from dtmec_ray.errors import InputError
from dtmec_ray.user_code.generators import objects_in
from dtmec_ray.user_code.stand_ins import Recipe, stand_in

EnvT = TypeVar("EnvT")
# Objects of these packages only draw on a screen. They cannot be copied, so the copies share them.
_SHARED_PACKAGES = ("pygame", "pyglet", "matplotlib")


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
