"""Copies of an env that know its model but not its future."""

from typing import TypeVar

import numpy as np

from dtmec_ray.learning.own.envs import LearnerEnv
from dtmec_ray.user_code.copying import copier
from dtmec_ray.user_code.generators import generators_in, reseed

EnvT = TypeVar("EnvT")


def fork(env: EnvT) -> EnvT:
    """Copy an env in its present state, so that a rule can try actions on the copy.

    The copy's later random draws are fresh ones. With `copy.deepcopy` they would be those of the env itself, and the
    rule would see the future. The env is untouched, and a study still repeats. Numbers that were sampled in advance
    are copied, so a copy does know a future that was sampled in `reset`.

    Args:
        env: The env that a rule's `act` receives.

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
