"""MAPPO (Yu et al., 2022) on RLlib's PPO loss: one actor for all agents, and a critic that sees the global state."""

from typing import Any

import torch
from ray.rllib.core.columns import Columns
from torch import Tensor

from dtmec_ray.learning.algorithm import TrialSetup
from dtmec_ray.learning.modules import Batch
from dtmec_ray.learning.on_policy import FastPpoAlgorithm, PpoModule
from dtmec_ray.learning.runner import STATE


class MappoModule(PpoModule):
    """The critic reads the global state and the agent's own observation, which identifies the agent.

    A network's own critic reads only the observation, which must then show all agents.
    """

    centralised = True

    def setup(self) -> None:
        super().setup()
        self.critic = self.new_critic(self.spaces.features + self.spaces.state_size)

    def compute_values(self, batch: Batch, embeddings: Any = None) -> Tensor:
        inputs = batch[Columns.OBS][..., : self.spaces.features]
        values: Tensor = self.critic(inputs if self.own_critic else torch.cat([inputs, batch[STATE]], dim=-1))
        return values.squeeze(-1)


class Mappo(FastPpoAlgorithm):
    module = MappoModule
    centralised = True

    def new_config(self, setup: TrialSetup) -> Any:
        return super().new_config(setup).training(entropy_coeff=0.01, lambda_=0.8)


ALGORITHM = Mappo()
