"""What PPO and MAPPO share on the fast path: RLlib's loss, on whole episodes."""

import math
from typing import Any

import numpy as np
import torch
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.algorithms.ppo.torch.ppo_torch_learner import PPOTorchLearner
from ray.rllib.core.columns import Columns
from ray.rllib.core.distribution.torch.torch_distribution import TorchMultiCategorical
from ray.rllib.evaluation.postprocessing import Postprocessing
from torch import Tensor

from dtmec_ray.arrays import Bools, Floats32
from dtmec_ray.learning.algorithm import COMMON_KEYS, DQN_TRAINING, REPLAY_TRAINING, Algorithm, TrialSetup
from dtmec_ray.learning.fast_path import FastAlgorithm, LearnerWithoutConnectors
from dtmec_ray.learning.modules import Batch, MaskedActorCriticModule
from dtmec_ray.learning.runner import ENDED, NEXT_STATE, STATE, Step

_EPOCHS = 10
_FIRST_LOG_STD = -0.5
# Rewards of size 1 add up to values as large as the horizon, which a critic would take long to reach.
_LARGEST_VALUE = 10.0


class PpoModule(MaskedActorCriticModule):
    """A continuous action is a normal draw, which tanh squashes on its way to the env."""

    def setup(self) -> None:
        super().setup()
        if self.spaces.action_dims:
            # As a network's output, it would shrink within a few updates, and learning would then break down.
            self.log_std = torch.nn.Parameter(torch.full((self.spaces.action_dims,), _FIRST_LOG_STD))
        if len(self.spaces.branches) > 1:
            self.action_dist_cls = TorchMultiCategorical.get_partial_dist_cls(input_lens=list(self.spaces.branches))

    def explore(self, observation: Floats32, env_steps: int) -> np.ndarray:
        rng = np.random.default_rng((self.model_config["seed"], env_steps))
        with torch.inference_mode():
            batch = self.for_loss({Columns.OBS: torch.from_numpy(observation)})
        outputs: Floats32 = batch[Columns.ACTION_DIST_INPUTS].numpy()
        if self.spaces.action_dims:
            mean, log_std = np.split(outputs, 2, axis=1)
            return np.asarray(mean + np.exp(log_std) * rng.standard_normal(mean.shape, dtype=np.float32))
        return np.asarray(self.spaces.best_actions(outputs + rng.gumbel(size=outputs.shape)))

    def for_env(self, actions: np.ndarray) -> np.ndarray:
        return np.tanh(actions) if self.spaces.action_dims else actions

    def for_loss(self, batch: Batch) -> Batch:
        if not self.spaces.action_dims:
            return self._forward(batch)
        mean = self.online.unmasked(batch[Columns.OBS])
        return {Columns.ACTION_DIST_INPUTS: torch.cat([mean, self.log_std.expand_as(mean)], dim=1)}

    def log_probabilities(self, outputs: Tensor, actions: Tensor) -> Tensor:
        if len(self.spaces.branches) == 1:
            return outputs.log_softmax(dim=1).gather(1, actions[:, None])[:, 0]
        found: Tensor = self.get_train_action_dist_cls().from_logits(outputs).logp(actions)
        return found


class PpoLearner(LearnerWithoutConnectors, PPOTorchLearner):
    pass


class FastPpo(FastAlgorithm, PPO):
    def learn(self, episodes: int) -> list[float]:
        runner = self.env_runner
        config = self.config
        rollouts = [self._with_advantages(list(steps)) for steps in runner.rollouts(episodes)]
        batch = {key: torch.cat([rollout[key] for rollout in rollouts]) for key in rollouts[0]}
        advantage = batch[Postprocessing.ADVANTAGES]
        batch[Postprocessing.ADVANTAGES] = (advantage - advantage.mean()) / (advantage.std(correction=0) + 1e-8)
        rng = np.random.default_rng((config.seed, runner.env_steps, 1))
        losses = []
        for _ in range(config.num_epochs):
            order = torch.from_numpy(rng.permutation(len(advantage)))
            for rows in order.tensor_split(max(1, len(order) // runner.module.settings.batch_size)):
                losses.append(self.learner.update_on({key: v[rows] for key, v in batch.items()}, runner.env_steps))
        return losses

    @torch.no_grad()
    def _with_advantages(self, steps: list[Step]) -> Batch:
        """One batch's episodes, with the policy's probabilities, the advantages and the value targets."""
        module = self.env_runner.module
        discount = self.config.gamma
        whole = module.normalised({key: torch.from_numpy(np.concatenate([s[key] for s in steps])) for key in steps[0]})
        batch = {key: whole[key] for key in (Columns.OBS, STATE, Columns.ACTIONS) if key in whole}
        batch |= module.for_loss(batch)
        batch[Columns.ACTION_LOGP] = module.log_probabilities(batch[Columns.ACTION_DIST_INPUTS], batch[Columns.ACTIONS])
        values = module.compute_values(batch).numpy()
        rewards = whole[Columns.REWARDS].numpy().astype(np.float32)
        if module.spaces.raw_units:
            inverse_horizon = max(1 - discount, 1 / len(steps))
            rewards *= min(1.0, _LARGEST_VALUE * inverse_horizon)
        # A truncated episode would have gone on, so it earns the value of its last state.
        if (truncated := whole[ENDED] & ~whole[Columns.TERMINATEDS]).any():
            last = {Columns.OBS: whole[Columns.NEXT_OBS][truncated]}
            last |= {STATE: whole[NEXT_STATE][truncated]} if module.centralised else {}
            rewards[truncated.numpy()] += discount * module.compute_values(last).numpy()
        advantage = advantages(rewards, values, [step[ENDED] for step in steps], discount, self.config.lambda_)
        batch[Postprocessing.ADVANTAGES] = torch.from_numpy(advantage)
        return batch | {Postprocessing.VALUE_TARGETS: torch.from_numpy(advantage + values)}


def advantages(rewards: Floats32, values: Floats32, ended: list[Bools], discount: float, decay: float) -> Floats32:
    """Generalised advantage estimates, for the rows of one step after those of the one before.

    `ended` says for each step which of its rows have none in the next.
    """
    starts = np.cumsum([0, *map(len, ended)])
    found = rewards - values
    for step in reversed(range(len(ended) - 1)):
        going_on = starts[step] + np.flatnonzero(~ended[step])
        following = slice(starts[step + 1], starts[step + 2])
        found[going_on] += discount * values[following]
        found[going_on] += discount * decay * found[following]
    return found


class FastPpoAlgorithm(Algorithm):
    module = PpoModule
    rllib_keys = COMMON_KEYS | {
        "num_epochs",
        "entropy_coeff",
        "vf_loss_coeff",
        "vf_clip_param",
        "clip_param",
        "lambda_",
    }
    unread_training = (*DQN_TRAINING, *REPLAY_TRAINING)
    continuous = True
    update_cost = 1.1

    def new_config(self, setup: TrialSetup) -> Any:
        config = PPOConfig(algo_class=FastPpo).learners(learner_class=PpoLearner)
        config.training(use_kl_loss=False, vf_clip_param=math.inf, clip_param=0.2, entropy_coeff=0.0, lambda_=0.95)
        return config.training(num_epochs=_EPOCHS, minibatch_size=setup.training.batch_size)

    def apply_rllib(self, config: Any, keys: dict[str, Any], setup: TrialSetup) -> dict[str, Any]:
        return super().apply_rllib(config, keys, setup) | {"outputs": setup.spaces.action_dims or None}

    def updates(self, setup: TrialSetup, steps: int) -> float:
        return _EPOCHS * steps / setup.training.batch_size
