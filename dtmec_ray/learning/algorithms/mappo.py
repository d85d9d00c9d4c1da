"""MAPPO on RLlib's PPO loss: one actor for all agents, and a critic that sees the global state."""

import math
from typing import Any

import numpy as np
import torch
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.algorithms.ppo.torch.ppo_torch_learner import PPOTorchLearner
from ray.rllib.core.columns import Columns
from ray.rllib.evaluation.postprocessing import Postprocessing
from torch import Tensor

from dtmec_ray.arrays import Floats32, Ints
from dtmec_ray.learning.algorithm import COMMON_KEYS, DQN_TRAINING, REPLAY_TRAINING, Algorithm, TrialSetup
from dtmec_ray.learning.lean import FastAlgorithm, Lean
from dtmec_ray.learning.modules import Batch, MaskedActorCriticModule
from dtmec_ray.learning.runner import STATE
from dtmec_ray.networks.layers import mlp

_EPOCHS = 10


class MappoModule(MaskedActorCriticModule):
    """The critic reads the state beside the agent's own observation, which says whose value it is."""

    centralised = True

    def setup(self) -> None:
        super().setup()
        self.critic = mlp([self.shape.features + self.shape.state_size, *self.settings.hidden, 1])

    def compute_values(self, batch: Batch, embeddings: Any = None) -> Tensor:
        inputs = torch.cat([batch[Columns.OBS][..., : self.shape.features], batch[STATE]], dim=-1)
        values: Tensor = self.critic(inputs).squeeze(-1)
        return values

    def explore(self, observation: Floats32, env_steps: int) -> Ints:
        """Draws from the policy, by the seed and step alone."""
        with torch.inference_mode():
            logits = self.online(torch.from_numpy(observation)).numpy()
        noise = np.random.default_rng((self.model_config["seed"], env_steps)).gumbel(size=logits.shape)
        actions: Ints = (logits + noise).argmax(axis=1)
        return actions

    def for_loss(self, batch: Batch) -> Batch:
        return self._forward(batch)


class MappoLearner(Lean, PPOTorchLearner):
    pass


class FastMappo(FastAlgorithm, PPO):
    def learn(self, episodes: int) -> list[float]:
        runner, config = self.env_runner, self.config
        rollouts = [self._with_advantages(list(steps)) for steps in runner.rollouts(episodes)]
        batch = {key: torch.cat([rollout[key] for rollout in rollouts]) for key in rollouts[0]}
        advantage = batch[Postprocessing.ADVANTAGES]
        batch[Postprocessing.ADVANTAGES] = (advantage - advantage.mean()) / (advantage.std(correction=0) + 1e-8)
        rng, losses = np.random.default_rng((config.seed, runner.env_steps, 1)), []
        for _ in range(config.num_epochs):
            order = torch.from_numpy(rng.permutation(len(advantage)))
            for rows in order.tensor_split(max(1, len(order) // runner.module.settings.batch_size)):
                losses.append(self.learner.update_on({key: v[rows] for key, v in batch.items()}, runner.env_steps))
        return losses

    @torch.no_grad()
    def _with_advantages(self, steps: list[dict[str, np.ndarray]]) -> dict[str, Tensor]:
        """Whole episodes side by side, with the policy's probabilities, the advantages and the value targets."""
        module, columns = self.env_runner.module, (Columns.OBS, STATE, Columns.ACTIONS)
        batch = {key: torch.from_numpy(np.concatenate([step[key] for step in steps])) for key in columns}
        batch |= module.for_loss(batch)
        chances = batch[Columns.ACTION_DIST_INPUTS].log_softmax(dim=1)
        batch[Columns.ACTION_LOGP] = chances.gather(1, batch[Columns.ACTIONS][:, None])[:, 0]
        values = module.compute_values(batch).numpy().reshape(len(steps), -1)
        rewards = np.array([step[Columns.REWARDS] for step in steps], dtype=np.float32)
        advantage = advantages(rewards, values, self.config.gamma, self.config.lambda_)
        batch[Postprocessing.ADVANTAGES] = torch.from_numpy(advantage.ravel())
        return batch | {Postprocessing.VALUE_TARGETS: torch.from_numpy((advantage + values).ravel())}


def advantages(rewards: Floats32, values: Floats32, discount: float, decay: float) -> Floats32:
    """[steps, rows] Generalised advantage estimates of episodes that end with the last step."""
    found = rewards - values
    found[:-1] += discount * values[1:]
    for step in reversed(range(len(found) - 1)):
        found[step] += discount * decay * found[step + 1]
    return found


class Mappo(Algorithm):
    module = MappoModule
    rllib_keys = COMMON_KEYS | {
        "num_epochs",
        "entropy_coeff",
        "vf_loss_coeff",
        "vf_clip_param",
        "clip_param",
        "lambda_",
    }
    unread_training = (*DQN_TRAINING, *REPLAY_TRAINING)
    centralised = True
    update_cost = 1.1

    def new_config(self, setup: TrialSetup) -> Any:
        config = PPOConfig(algo_class=FastMappo).learners(learner_class=MappoLearner)
        config.training(use_kl_loss=False, vf_clip_param=math.inf, clip_param=0.2, entropy_coeff=0.01, lambda_=0.8)
        return config.training(num_epochs=_EPOCHS, minibatch_size=setup.training.batch_size)

    def updates(self, setup: TrialSetup, steps: int) -> float:
        return _EPOCHS * steps / setup.training.batch_size


ALGORITHM = Mappo()
