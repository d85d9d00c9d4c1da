"""Algorithms by name, and which of them fit a problem."""

import pkgutil
from importlib import import_module

from dtmec_ray.config.schema import suggestion
from dtmec_ray.core.learning import LearningSetup
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.core.training import Training
from dtmec_ray.errors import InputError
from dtmec_ray.learning import algorithms
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.learning.algorithm import Algorithm
from dtmec_ray.user_code.plugins import Plugin

NAMES = tuple(file.name for file in pkgutil.iter_modules(algorithms.__path__))
# Those whose RLlib config a user's class may extend. APPO's config is an IMPALA config too, so it comes first.
EXTENDABLE = {"DQNConfig": "ddqn", "PPOConfig": "ppo", "APPOConfig": "appo", "IMPALAConfig": "impala"}


def algorithm_named(name: str) -> Algorithm:
    """This imports RLlib."""
    if name.lower() not in NAMES:
        raise InputError(f"unknown algorithm '{name}'; {suggestion(name, NAMES)}")
    algorithm: Algorithm = import_module(f"{algorithms.__name__}.{name.lower()}").ALGORITHM
    return algorithm


def algorithm_for(agent: AgentConfig, training: Training, learning: LearningSetup) -> Algorithm:
    """The built-in one of that name, or the one that a user's config class extends."""
    if not isinstance(agent.algorithm, Plugin):
        return _named_for(agent.algorithm, learning).for_sampler(training.sampler)
    bases = {base.__name__ for base in agent.algorithm.load().__mro__ if base.__module__.startswith("ray.rllib.")}
    for config, name in EXTENDABLE.items():
        if config in bases:
            return algorithm_named(name).for_sampler("stock")
    raise InputError(
        f"{agent.algorithm.reference} does not fit our modules, which need an RLlib AlgorithmConfig that extends "
        + ", ".join(EXTENDABLE)
    )


def require_fit(name: str, algorithm: Algorithm, learning: LearningSetup, spaces: Spaces) -> None:
    """Raise `InputError`, naming the algorithms that do fit."""
    if cause := _fit_error(algorithm, learning, spaces):
        fitting = [other for other in NAMES if not _fit_error(_named_for(other, learning), learning, spaces)]
        raise InputError(f"algorithm: {name} {cause}; these fit: {', '.join(fitting) or 'none'}")


def _named_for(name: str, learning: LearningSetup) -> Algorithm:
    algorithm = algorithm_named(name)
    return algorithm if learning.stock_env else algorithm.without_stock_env()


def _fit_error(algorithm: Algorithm, learning: LearningSetup, spaces: Spaces) -> str:
    if not algorithm.fast and learning.stock_env is None:
        return "needs RLlib's stock sampler, and this problem trains on the fast path alone"
    if spaces.is_mixed and not algorithm.mixed:
        return f"needs actions that are all {'discrete' if algorithm.discrete else 'continuous'}"
    if not (algorithm.continuous if spaces.action_dims else algorithm.discrete):
        return f"needs {'discrete' if spaces.action_dims else 'continuous'} actions"
    if algorithm.centralised and not spaces.state_size:
        return "needs several agents with a global state"
    return ""
