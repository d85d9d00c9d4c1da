"""Copies of an env that know its model but not its future."""

import copy
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from gymnasium import Space
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from dtmec_ray.errors import InputError
from dtmec_ray.learning.own.envs import LearnerEnv
from dtmec_ray.user_code.generators import generators_in, objects_in, reseed

EnvT = TypeVar("EnvT")
# What these packages' objects do is draw on a screen. They cannot be copied, and need not be.
_SHARED_PACKAGES = ("pygame", "pyglet", "matplotlib")


def fork(env: EnvT) -> EnvT:
    """Copy an env in its present state, so that a rule can try actions on the copy.

    The copy's later random draws are fresh ones. With `copy.deepcopy` they would be those of the env itself, and the
    rule would see the future. The env is untouched, and a study still repeats. What an env has drawn already stays as
    it is, so a copy does know a future that was drawn in `reset`.

    Args:
        env: The one that a rule's `act` gets.

    Returns:
        The copy.

    >>> import gymnasium
    >>> env = gymnasium.make("CartPole-v1")
    >>> _ = env.reset(seed=0)
    >>> _ = dtmec_ray.fork(env).step(1)
    >>> round(float(env.unwrapped.state[1]), 3)
    -0.023
    """
    if isinstance(env, LearnerEnv):
        env = env.present_env()
    forked = copier(env, share_spaces=False)()
    originals = generators_in(env)
    own = [generator for generator in generators_in(forked) if not any(generator is each for each in originals)]
    reseed(own, np.random.default_rng())  # In a study, this seed follows from the episode's.
    return forked


def copier(env: EnvT, *, share_spaces: bool = True) -> Callable[[], EnvT]:
    """A function that makes exact copies of an env that stays as it is. Its spaces take most of the time of a copy."""
    shared = {}
    built_again = []  # EzPickle would copy these by building them again, without their state.
    for thing in objects_in(env):
        is_space = isinstance(thing, Space | EnvSpec)
        if type(thing).__module__.partition(".")[0] in _SHARED_PACKAGES or (share_spaces and is_space):
            shared[id(thing)] = thing
        elif isinstance(thing, EzPickle):
            built_again.append(thing)

    def new_copy() -> EnvT:
        copies = shared | {id(thing): object.__new__(type(thing)) for thing in built_again}
        try:
            for thing in built_again:
                vars(copies[id(thing)]).update(copy.deepcopy(vars(thing), copies))
            return copy.deepcopy(env, copies)
        except Exception as error:
            raise InputError(f"fork: the env cannot be copied ({type(error).__name__}: {error})") from error

    return new_copy
