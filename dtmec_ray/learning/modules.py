"""Our RLModules: a masked Q-network for DQN, and a masked actor-critic for PPO and its kin."""

from typing import Any

import numpy as np
import torch
from ray.rllib.algorithms.dqn.dqn_learner import QF_NEXT_PREDS, QF_PREDS, QF_TARGET_NEXT_PREDS
from ray.rllib.core.columns import Columns
from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.apis import QNetAPI, TargetNetworkAPI, ValueFunctionAPI
from ray.rllib.core.rl_module.apis.target_network_api import TARGET_NETWORK_ACTION_DIST_INPUTS
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor

from dtmec_ray.arrays import Floats32, Ints
from dtmec_ray.learning.networks import MaskedQ, mlp
from dtmec_ray.problems.diten.baselines import pick_allowed

Batch = dict[str, Any]
# Under the twin observation, options this many typical tasks dearer than the best are not explored.
_EXPLORED_REGRET = 15.0


class MaskedModule(TorchRLModule, TargetNetworkAPI):
    """`model_config` holds `network`, `shape`, `training` and `seed`."""

    centralised = False  # Whether training reads a global state.

    def setup(self) -> None:
        self.shape, self.settings = self.model_config["shape"], self.model_config["training"]
        with torch.random.fork_rng(devices=[]):  # The same start however many copies RLlib builds.
            torch.manual_seed(self.model_config["seed"])
            self.online = MaskedQ(self.model_config["network"], self.shape, self.settings.hidden)

    def make_target_networks(self) -> None:
        self.target = make_target_network(self.online).eval()

    def get_target_network_pairs(self) -> list[tuple[Any, Any]]:
        return [(self.online, self.target)]


class MaskedDQNModule(MaskedModule, QNetAPI):
    """Masks hold in the greedy choice, in exploration and in both networks of the target."""

    def epsilon(self, env_steps: int) -> float:
        """The share of random actions after `env_steps`."""
        settings = self.settings
        return float(
            max(settings.epsilon_end, settings.epsilon_start - settings.epsilon_decay * env_steps / self.shape.turns)
        )

    def explore(self, observation: Floats32, env_steps: int) -> Ints:
        """Epsilon-greedy actions. The draws depend on the seed and step alone, so a resumed trial repeats them."""
        actions = self._greedy(torch.from_numpy(observation))
        coin, pick = np.random.default_rng((self.model_config["seed"], env_steps)).random((2, len(observation)))
        wild = coin < self.epsilon(env_steps)
        if wild.any():
            open_ = observation[:, self.shape.features :] > 0
            if self.shape.observation == "twin" and self.shape.action_set == "full":
                regret = np.where(open_, observation[:, : self.shape.options], np.inf)
                open_ &= regret <= regret.min(axis=1, keepdims=True) + _EXPLORED_REGRET
            actions = np.where(wild, pick_allowed(open_, pick), actions)
        return actions

    def compute_q_values(self, batch: Batch) -> dict[str, Tensor]:
        return {QF_PREDS: self.online(batch[Columns.OBS])}

    def forward_target(self, batch: Batch) -> dict[str, Tensor]:
        return {QF_PREDS: self.target(batch[Columns.OBS])}

    def _greedy(self, observation: Tensor) -> Ints:
        with torch.inference_mode():
            actions: Ints = self.online(observation).numpy().argmax(axis=1)
        return actions

    def _forward_inference(self, batch: Batch, **kwargs: Any) -> Batch:
        return {Columns.ACTIONS: torch.from_numpy(self._greedy(batch[Columns.OBS]))}

    def _forward_exploration(self, batch: Batch, **kwargs: Any) -> Batch:
        return {Columns.ACTIONS: torch.from_numpy(self.explore(batch[Columns.OBS].numpy(), int(kwargs["t"])))}

    def _forward_train(self, batch: Batch, **kwargs: Any) -> Batch:
        return self.for_loss(batch)

    def for_loss(self, batch: Batch) -> Batch:
        """What RLlib's DQN loss reads. The present state alone needs a gradient, and the next alone a mask."""
        following = batch[Columns.NEXT_OBS]
        with torch.no_grad():
            penalty = self.online.penalty(following)
            out = {QF_TARGET_NEXT_PREDS: self.target.unmasked(following) + penalty}
            if self.model_config["double_q"]:
                out[QF_NEXT_PREDS] = self.online.unmasked(following) + penalty
        return out | {QF_PREDS: self.online.unmasked(batch[Columns.OBS])}


class MaskedActorCriticModule(MaskedModule, ValueFunctionAPI):
    """The network's outputs are logits; a separate MLP is the critic."""

    def setup(self) -> None:
        super().setup()
        self.critic = mlp([self.shape.features, *self.settings.hidden, 1])

    def compute_values(self, batch: Batch, embeddings: Any = None) -> Tensor:
        values: Tensor = self.critic(batch[Columns.OBS][..., : self.shape.features]).squeeze(-1)
        return values

    def forward_target(self, batch: Batch) -> dict[str, Tensor]:
        return {TARGET_NETWORK_ACTION_DIST_INPUTS: _finite(self.target(batch[Columns.OBS]))}

    def _forward(self, batch: Batch, **kwargs: Any) -> Batch:
        return {Columns.ACTION_DIST_INPUTS: _finite(self.online(batch[Columns.OBS]))}


def _finite(logits: Tensor) -> Tensor:
    """Minus infinity would make entropy and KL divergence NaN."""
    return logits.clamp(min=-1e9)
