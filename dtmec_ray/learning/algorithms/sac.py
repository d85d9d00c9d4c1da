"""Soft actor-critic on RLlib's loss. All agents share one actor, and its critics see what it sees."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from ray.rllib.algorithms.sac import SAC, SACConfig
from ray.rllib.algorithms.sac.sac_learner import (
    LOGPS_KEY,
    QF_LOSS_KEY,
    QF_MEAN_KEY,
    QF_PREDS,
    QF_TARGET_NEXT,
    QF_TWIN_PREDS,
)
from ray.rllib.algorithms.sac.torch.sac_torch_learner import SACTorchLearner
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.columns import Columns
from ray.rllib.core.learner.learner import DEFAULT_OPTIMIZER
from ray.rllib.core.learner.utils import make_target_network
from torch import Tensor, nn

from dtmec_ray.arrays import Floats32
from dtmec_ray.errors import InputError
from dtmec_ray.learning.algorithm import COMMON_KEYS, DQN_TRAINING, PLACE, Algorithm, TrialSetup
from dtmec_ray.learning.fast_path import OnBatch
from dtmec_ray.learning.modules import Batch, MaskedModule
from dtmec_ray.learning.off_policy import FastOffPolicy, FastTargetLearner, SoftUpdate, require_n_step, require_rates
from dtmec_ray.learning.policy_network import LOG_STD_LIMITS
from dtmec_ray.learning.replay import ArrayReplay


class SacModule(MaskedModule):
    """The network gives the mean and the log standard deviation of a normal action, which tanh squashes."""

    def setup(self) -> None:
        super().setup()
        self.critics = nn.ModuleList(self.new_critic(self.spaces.features + self.spaces.action_dims) for _ in range(2))
        # It is in the module and not in the Learner, so that RLlib's checkpoints include it.
        self.log_alpha = nn.Parameter(torch.tensor([math.log(self.model_config["initial_alpha"])]))

    def make_target_networks(self) -> None:
        self.target = make_target_network(self.critics)

    def get_target_network_pairs(self) -> list[tuple[Any, Any]]:
        return [(self.critics, self.target)]

    def forward_target(self, batch: Batch) -> Batch:
        return {QF_PREDS: torch.minimum(*self._values(self.target, batch[Columns.OBS], batch[Columns.ACTIONS]))}

    def explore(self, observation: Floats32, env_steps: int) -> Floats32:
        if self.settings.random_start and env_steps < self.settings.learning_starts:
            rng = np.random.default_rng((self.model_config["seed"], env_steps))
            return np.asarray(self.spaces.random_actions(observation, rng))
        actions, _, _ = self.computed(self._sample, observation)
        return actions

    def for_loss(self, batch: Batch) -> Batch:
        """The inputs of RLlib's SAC loss. Each term depends only on its own weights, so one backward pass is enough."""
        observation = batch[Columns.OBS]
        following = batch[Columns.NEXT_OBS]
        out = dict(
            zip((QF_PREDS, QF_TWIN_PREDS), self._values(self.critics, observation, batch[Columns.ACTIONS]), strict=True)
        )
        with torch.no_grad():
            actions, out["logp_next_resampled"] = self._draw(following)
            out[QF_TARGET_NEXT] = torch.minimum(*self._values(self.target, following, actions))
        actions, out["logp_resampled"] = self._draw(observation)
        self.critics.requires_grad_(False)
        try:
            out["q_curr"] = torch.minimum(*self._values(self.critics, observation, actions))
        finally:  # Tracing may fail here.
            self.critics.requires_grad_(True)
        return out

    def _sample(self, observation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Actions, the standard normal noise behind them, and the logarithm of its scale."""
        mean, log_std = self.online.unmasked(observation).chunk(2, dim=1)
        log_std = log_std.clamp(*LOG_STD_LIMITS)
        noise = torch.randn_like(mean)
        return (mean + log_std.exp() * noise).tanh(), noise, log_std

    def _draw(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """Actions, and the logarithm of their density."""
        actions, noise, log_std = self._sample(observation)
        density = -0.5 * (noise**2 + np.log(2 * np.pi)) - log_std - (1 + 1e-6 - actions**2).log()
        return actions, density.sum(dim=1)

    def _values(self, critics: Any, observation: Tensor, actions: Tensor) -> list[Tensor]:
        inputs = torch.cat([observation[:, : self.spaces.features], actions], dim=1)
        return [critic(inputs)[:, 0] for critic in critics]


class SacLearner(FastTargetLearner, SACTorchLearner):
    logged_as: ClassVar = {"q": QF_MEAN_KEY, "critic_loss": QF_LOSS_KEY, "entropy": LOGPS_KEY, "alpha": "alpha_value"}

    def build(self) -> None:
        super().build()
        self._move_target = SoftUpdate(self.module[DEFAULT_MODULE_ID].get_target_network_pairs(), self.config.tau)

    def update_on(self, batch: Batch, env_steps: int, prepared: OnBatch = dict) -> dict[str, float]:
        learned = self.descend(DEFAULT_OPTIMIZER, self.loss_on, batch, prepared)
        self._move_target()
        return learned | {"entropy": -learned["entropy"]}  # RLlib logs the mean logarithm of the density.

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        self.curr_log_alpha[module_id] = self.module[module_id].log_alpha
        super().configure_optimizers_for_module(module_id, config)


class FastSac(FastOffPolicy, SAC):
    def setup(self, config: Any) -> None:
        super().setup(config)
        # SAC's config accepts only RLlib's own buffers by name.
        module = self.env_runner.module
        self.local_replay_buffer = ArrayReplay(module.settings.replay_size, config.seed, module.spaces.action_dims)


class Sac(Algorithm):
    module = SacModule
    rllib_keys = COMMON_KEYS - {"lr", "grad_clip", "grad_clip_by"} | {
        "actor_lr",
        "critic_lr",
        "tau",
        "initial_alpha",
        "target_entropy",
        "n_step",
    }
    unread_training = DQN_TRAINING
    discrete = False
    continuous = True
    stochastic = True
    diagnostics = ("q", "critic_loss", "entropy", "alpha")

    def new_config(self, setup: TrialSetup) -> Any:
        config = SACConfig(algo_class=FastSac).learners(learner_class=SacLearner)
        return config.training(initial_alpha=0.1, replay_buffer_config={"type": "EpisodeReplayBuffer", "capacity": 1})

    def apply_training(self, config: Any, setup: TrialSetup) -> None:
        config.lr = None
        config.actor_lr = setup.training.learning_rate

    def apply_rllib(self, config: Any, keys: dict[str, Any], setup: TrialSetup) -> dict[str, Any]:
        config.update_from_dict(keys)
        require_n_step(config)
        require_rates(keys)
        if not (type(config.initial_alpha) in (int, float) and config.initial_alpha > 0):
            raise InputError(f"{PLACE}initial_alpha: expected a number above 0, not {config.initial_alpha!r:.40}")
        return {"initial_alpha": config.initial_alpha}


ALGORITHM = Sac()
