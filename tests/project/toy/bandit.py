"""A toy algorithm: it fits each action's value to its immediate reward, and looks no further."""

from ray.rllib.algorithms.dqn import DQN, DQNConfig
from ray.rllib.core.columns import Columns
from ray.rllib.core.learner.torch.torch_learner import TorchLearner

from dtmec_ray.learning.algorithm import COMMON_KEYS, Algorithm
from dtmec_ray.learning.algorithms.ddqn import MaskedDQNModule
from dtmec_ray.learning.fast_path import FastLearner
from dtmec_ray.learning.off_policy import FastOffPolicy
from dtmec_ray.learning.replay import buffer_config


class BanditModule(MaskedDQNModule):
    def for_loss(self, batch):
        values = self.online.unmasked(batch[Columns.OBS])
        return {"value": values.gather(1, batch[Columns.ACTIONS][:, None])[:, 0]}


class BanditLearner(FastLearner, TorchLearner):
    def compute_loss_for_module(self, *, module_id, config, batch, fwd_out):
        return (fwd_out["value"] - batch[Columns.REWARDS]).square().mean()


class FastBandit(FastOffPolicy, DQN):
    pass


class Bandit(Algorithm):
    module = BanditModule
    rllib_keys = COMMON_KEYS - {"gamma"}
    unread_training = ("discount", "target_every", "loss")

    def new_config(self, setup):
        config = DQNConfig(algo_class=FastBandit).learners(learner_class=BanditLearner)
        config.replay_buffer_config = buffer_config({}, setup.training, setup.seed, fast=True)
        return config


ALGORITHM = Bandit()
