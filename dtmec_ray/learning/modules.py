"""The RLModules that algorithms start from."""

from typing import Any

import numpy as np
import torch
from ray.rllib.core.columns import Columns
from ray.rllib.core.learner.utils import make_target_network
from ray.rllib.core.rl_module.apis import TargetNetworkAPI, ValueFunctionAPI
from ray.rllib.core.rl_module.apis.target_network_api import TARGET_NETWORK_ACTION_DIST_INPUTS
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor

from dtmec_ray.arrays import Floats32
from dtmec_ray.learning.networks import MaskedQ
from dtmec_ray.networks.layers import mlp

Batch = dict[str, Any]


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

    def explore(self, observation: Floats32, env_steps: int) -> np.ndarray:
        """On the fast path: an action for each row. Draws should depend on the seed and `env_steps` alone."""
        raise NotImplementedError

    def for_loss(self, batch: Batch) -> Batch:
        """On the fast path: the forward pass whose results the Learner's loss reads."""
        raise NotImplementedError

    def progress(self, env_steps: int) -> dict[str, float]:
        """Further values for the learning curve."""
        return {}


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
