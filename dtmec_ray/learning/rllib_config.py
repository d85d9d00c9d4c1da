"""From our settings to an RLlib `AlgorithmConfig`."""

import logging
from typing import Any

import numpy as np
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.registry import ALGORITHMS
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.utils.replay_buffers.episode_replay_buffer import EpisodeReplayBuffer

from dtmec_ray.errors import InputError
from dtmec_ray.inputs.plugins import Plugin
from dtmec_ray.inputs.schema import suggestion
from dtmec_ray.learning.fast import FastDQN, LeanLearner
from dtmec_ray.learning.modules import MaskedActorCriticModule, MaskedDQNModule
from dtmec_ray.learning.networks import MaskedQ
from dtmec_ray.learning.runner import WaveRunner
from dtmec_ray.learning.settings import Agent, Training
from dtmec_ray.model.world import World
from dtmec_ray.problems.diten.envs.single import ScoredDitenEnv

_ON_POLICY = ("PPO", "APPO", "IMPALA")


class SeededEpisodeReplay(EpisodeReplayBuffer):
    """RLlib's uniform buffer, which the config's seed does not reach by itself."""

    def __init__(self, capacity: int, *, seed: int, **kwargs: Any) -> None:
        super().__init__(capacity, **kwargs)
        self.rng = np.random.default_rng(seed)


def algorithm_config(world: World, agent: Agent, training: Training, seed: int) -> Any:
    """The config of one trial: one process and one thread, with sampling and learning in turn."""
    env_config = {
        "scenario": world,
        "actions": agent.actions,
        "observation": agent.observation,
        "allocation": agent.allocation,
        "reward": "shaped",
        "soft_clip_j": training.soft_clip_j,
    }
    shape = ScoredDitenEnv(env_config).shape
    tasks = world.scenario.slots * world.scenario.users
    config = _blank_config(agent.algorithm, training)
    config.environment(ScoredDitenEnv, env_config=env_config, disable_env_checking=True)
    config.env_runners(num_env_runners=0).learners(num_learners=0).debugging(seed=seed, log_sys_usage=False)
    config.training(
        lr=training.learning_rate, gamma=training.discount, train_batch_size_per_learner=training.batch_size
    )
    config.reporting(min_sample_timesteps_per_iteration=tasks, min_time_s_per_iteration=None)
    if isinstance(config, DQNConfig):
        _configure_dqn(config, agent, training, seed, training.steps_per_update or shape.users)
    for key in training.rllib:
        if not hasattr(config, key):
            raise InputError(f"training.rllib.{key}: unknown key; {suggestion(key, vars(config))}")
    config.update_from_dict(training.rllib)
    if config.algo_class is FastDQN and config.n_step != 1:
        raise InputError(
            "training.rllib.n_step: the fast sampler takes one-step returns; set training.sampler to stock"
        )
    model_config = {"network": agent.network, "shape": shape, "training": training, "seed": seed}
    # The learner reads `double_q` from the config and the module from here: they must agree.
    model_config["double_q"] = getattr(config, "double_q", False)
    module = MaskedDQNModule if isinstance(config, DQNConfig) else MaskedActorCriticModule
    return config.rl_module(rl_module_spec=RLModuleSpec(module_class=module, model_config=model_config))


def rehearse(world: World, agent: Agent, training: Training) -> None:
    """Raise `InputError` for a network or settings with which a trial could not start. Needs no running Ray."""
    logging.disable(logging.WARNING)  # The trials repeat RLlib's notices, into the run's log.
    try:
        config = algorithm_config(world, agent, training, 0)
        MaskedQ(agent.network, config.rl_module_spec.model_config["shape"], training.hidden)
        config.validate()
    except InputError:
        raise
    except (ValueError, TypeError, AssertionError) as error:
        raise InputError(f"RLlib refuses these settings: {error}") from error
    finally:
        logging.disable(logging.NOTSET)


def _blank_config(algorithm: str | Plugin, training: Training) -> Any:
    if isinstance(algorithm, Plugin):
        cls = algorithm.load()
        if not issubclass(cls, AlgorithmConfig):
            raise InputError(f"{algorithm.reference} is not an RLlib AlgorithmConfig")
        return cls()
    if algorithm in ("ddqn", "dqn"):
        return DQNConfig(algo_class=FastDQN if training.sampler == "fast" else None)
    if algorithm.upper() not in _ON_POLICY:
        raise InputError(
            f"unknown algorithm '{algorithm}'; {suggestion(algorithm, ['ddqn', 'dqn', *map(str.lower, _ON_POLICY)])}"
        )
    config = ALGORITHMS[algorithm.upper()]()[1]
    config.minibatch_size = config.minibatch_size and min(config.minibatch_size, training.batch_size)
    return config


def _configure_dqn(config: Any, agent: Agent, training: Training, seed: int, stride: int) -> None:
    fast = config.algo_class is FastDQN
    buffer = "dtmec_ray.learning.replay.ArrayReplay" if fast else f"{__name__}.SeededEpisodeReplay"
    config.replay_buffer_config = {"type": buffer, "capacity": training.replay_size, "seed": seed}
    config.training(
        double_q=agent.algorithm != "dqn",
        dueling=False,
        n_step=1,
        grad_clip=None,
        td_error_loss_fn=training.loss,
        target_network_update_freq=training.target_every * stride,
        num_steps_sampled_before_learning_starts=training.learning_starts,
    )
    config.env_runners(rollout_fragment_length=stride)
    if fast:
        config.env_runners(env_runner_cls=WaveRunner).learners(learner_class=LeanLearner)
