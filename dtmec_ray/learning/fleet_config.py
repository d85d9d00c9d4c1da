"""The algorithms that fly a fleet, and the settings with which each starts."""

import math
from typing import Any

from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.algorithms.sac import SACConfig

from dtmec_ray.errors import InputError, warn
from dtmec_ray.learning.fast import FastDQN
from dtmec_ray.learning.mappo import FastMappo, MappoLearner, MappoModule
from dtmec_ray.learning.runner import RolloutRunner
from dtmec_ray.learning.sac import FastSac, SacLearner, SacModule
from dtmec_ray.learning.settings import Agent, Training

MODULES = {"mappo": MappoModule, "sac": SacModule}
_FOR_DQN = ("epsilon_start", "epsilon_decay", "epsilon_end", "target_every", "loss")
_UNREAD = {"dqn": (), "sac": _FOR_DQN, "mappo": (*_FOR_DQN, "replay_size", "learning_starts", "steps_per_update")}


def fleet_config(agent: Agent, training: Training) -> tuple[Any, str]:
    """The config, and the family of algorithms that it belongs to."""
    name = getattr(agent.algorithm, "reference", str(agent.algorithm))
    family = {"ddqn": "dqn"}.get(name, name)
    if family not in _UNREAD:
        raise InputError(
            f"algorithm: a fleet trains with ddqn, dqn, mappo or sac, not {name}; others can train on its envs"
        )
    if training.sampler != "fast":
        raise InputError("training.sampler: a fleet trains on the fast path alone")
    if agent.actions != (needed := "continuous" if family == "sac" else "discrete"):
        raise InputError(f"actions: {name} needs {needed}")
    for key in (*_UNREAD[family], "soft_clip_j"):
        if getattr(training, key) != Training.model_fields[key].default:
            warn(f"training.{key}: has no effect on the fleet's {name}")
    if family == "dqn":
        return DQNConfig(algo_class=FastDQN), family
    if family == "mappo":
        config = PPOConfig(algo_class=FastMappo).learners(learner_class=MappoLearner)
        config.training(use_kl_loss=False, vf_clip_param=math.inf, clip_param=0.2, entropy_coeff=0.01, lambda_=0.8)
        config.training(num_epochs=10, minibatch_size=training.batch_size)
    else:
        config = SACConfig(algo_class=FastSac).learners(learner_class=SacLearner)
        config.training(initial_alpha=0.1, replay_buffer_config={"type": "EpisodeReplayBuffer", "capacity": 1})
    return config.env_runners(env_runner_cls=RolloutRunner), family
