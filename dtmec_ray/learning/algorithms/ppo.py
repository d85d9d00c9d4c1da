"""PPO (Schulman et al., 2017): RLlib's stock one where a problem has an env for that, and else on the fast path."""

import math
from typing import Any

from ray.rllib.algorithms.ppo import PPOConfig

from dtmec_ray.learning.algorithm import DQN_TRAINING, REPLAY_TRAINING, STOCK_KEYS, Algorithm, TrialSetup
from dtmec_ray.learning.modules import MaskedActorCriticModule
from dtmec_ray.learning.on_policy import FastPpoAlgorithm

KL_KEYS = {"clip_param", "use_kl_loss", "kl_coeff", "kl_target"}


class StockActorCritic(Algorithm):
    """What PPO, APPO and IMPALA share."""

    module = MaskedActorCriticModule
    rllib_keys = STOCK_KEYS | {
        "num_epochs",
        "minibatch_size",
        "shuffle_batch_per_epoch",
        "entropy_coeff",
        "vf_loss_coeff",
    }
    unread_training = (*DQN_TRAINING, *REPLAY_TRAINING, "critic_learning_rate")
    stochastic = True
    fast = False

    def fitted(self, config: Any, setup: TrialSetup) -> Any:
        """The config with its minibatch limited to the batch size."""
        if config.minibatch_size:
            config.minibatch_size = min(config.minibatch_size, setup.training.batch_size)
        return config


class Ppo(StockActorCritic):
    rllib_keys = StockActorCritic.rllib_keys | KL_KEYS | {"lambda_", "use_critic", "vf_clip_param"}

    def without_stock_env(self) -> Algorithm:
        return FastPpoAlgorithm()

    def new_config(self, setup: TrialSetup) -> Any:
        # RLlib caps the squared error at 10, so a critic that is more than 3.2 off gets no gradient.
        return self.fitted(PPOConfig().training(vf_clip_param=math.inf), setup)


ALGORITHM = Ppo()
