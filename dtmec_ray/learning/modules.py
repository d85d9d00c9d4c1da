"""The RLModules that algorithms start from."""

import pkgutil
from collections.abc import Callable, Sequence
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
from dtmec_ray.core.learning import Network
from dtmec_ray.learning.compiling.engine import Engine
from dtmec_ray.learning.networks import mlp
from dtmec_ray.learning.normaliser import OBSERVATION_SCALE, REWARD_SCALE, ObservationScale, RewardScale
from dtmec_ray.learning.policy_network import LOG_STD, PolicyNetwork
from dtmec_ray.learning.runner import ACTED, STATE

Batch = dict[str, Any]


class MaskedModule(TorchRLModule, TargetNetworkAPI):
    """`model_config` holds `network`, `spaces`, `training` and `seed`."""

    centralised = False  # Whether training reads a global state.
    episodes_done = 0  # The episodes before the present rollout. The runner sets it.
    engine: Engine | None = None  # The Learner's engine, on the fast path.

    def setup(self) -> None:
        self.spaces = self.model_config["spaces"]
        self.settings = self.model_config["training"]
        with torch.random.fork_rng(devices=[]):  # The initial weights do not depend on how many copies RLlib builds.
            torch.manual_seed(self.model_config["seed"])
            self.online = PolicyNetwork(
                self.model_config["network"], self.spaces, self.settings.hidden, self.outputs_wanted
            )
        if self.spaces.raw_units:
            self.observation_scale = ObservationScale(self.spaces.features, self.settings.normalise)
            # A stored n-step return is a sum of a varying number of rewards, so no one mean can be taken off it.
            may_centre = self.settings.rllib.get("n_step", 1) == 1
            self.reward_scale = RewardScale(may_centre=may_centre, limit=self.settings.reward_limit)
            if self.centralised:
                self.state_scale = ObservationScale(self.spaces.state_size, self.settings.normalise)

    @property
    def outputs_wanted(self) -> int | None:
        """The number of the network's outputs, if it differs from `spaces.actions`."""
        outputs: int | None = self.model_config.get("outputs")
        return outputs

    @property
    def own_critic(self) -> str | None:
        """The critic that comes with the problem's network, if any does."""
        network = self.model_config["network"]
        return network.critic if isinstance(network, Network) else None

    def new_critic(self, inputs: int) -> torch.nn.Module:
        """A new critic for one agent's features and, if `inputs` is larger, its action."""
        if self.own_critic:
            critic: torch.nn.Module = pkgutil.resolve_name(self.own_critic)(self.spaces, self.settings.hidden)
            return critic
        return mlp([inputs, *self.settings.hidden, 1])

    def critic_parameters(self) -> list[Tensor]:
        return [each for name, each in self.named_parameters() if name.startswith(("critic.", "critics."))]

    def measure(self, rows: dict[str, np.ndarray], lengths: list[int]) -> None:
        """Add whole episodes with these lengths to the running statistics of observations and rewards."""
        acted = rows.get(ACTED, slice(None))
        self.observation_scale.add(rows[Columns.OBS][acted])
        self.reward_scale.add_episodes(rows[Columns.REWARDS][acted], lengths)
        if self.centralised:
            self.state_scale.add(rows[STATE])

    def normalised(self, batch: Batch) -> Batch:
        """The transitions, normalised for the networks. The buffer keeps raw values, since the statistics change."""
        if not self.spaces.raw_units:
            return batch
        scaled = {key: self.observation_scale(batch[key]) for key in (Columns.OBS, Columns.NEXT_OBS) if key in batch}
        if STATE in batch:
            scaled[STATE] = self.state_scale(batch[STATE])
        if Columns.REWARDS in batch:
            scaled[Columns.REWARDS] = self.reward_scale(batch[Columns.REWARDS])
        return batch | scaled

    def act(self, observation: Floats32, env_steps: int) -> np.ndarray:
        """`explore` for observations as the env gives them."""
        if self.spaces.raw_units:
            observation = self.observation_scale.of(observation)
        return self.explore(observation, env_steps)

    def computed(self, function: Callable[[Tensor], Sequence[Tensor]], observation: Floats32) -> list[np.ndarray]:
        """Compute `function` without gradients. It must always be the same function. Only a full batch is compiled."""

        def without_gradient(batch: Batch) -> Sequence[Tensor]:
            with torch.no_grad():
                return function(batch[Columns.OBS])

        batch = {Columns.OBS: torch.from_numpy(observation)}
        if self.engine and len(observation) == self.settings.parallel_episodes * self.spaces.agents:
            return [each.numpy().copy() for each in self.engine.run("acting", without_gradient, batch)]
        return [each.numpy() for each in without_gradient(batch)]

    def for_env(self, actions: np.ndarray) -> np.ndarray:
        """Convert the actions of `explore`, which learning stores, into those that the env gets."""
        return actions

    def saved_weights(self, *, is_sampled: bool = False) -> dict[str, Tensor]:
        """The weights of a saved policy: the network, and the statistics of observations and rewards."""
        weights = dict(self.online.state_dict())
        if is_sampled and LOG_STD in self._parameters:
            weights[LOG_STD] = self.get_parameter(LOG_STD).detach()
        if self.spaces.raw_units:
            if self.settings.normalise != "none":
                weights |= self.observation_scale.state_dict(prefix=OBSERVATION_SCALE)
            weights |= self.reward_scale.state_dict(prefix=REWARD_SCALE)
        return {name: tensor.clone().contiguous() for name, tensor in weights.items()}

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        # RLlib rounds the running statistics to float32 both ways, which would make a resumed trial differ.
        exact = {name: buffer.numpy().copy() for name, buffer in self.named_buffers() if buffer.dtype == torch.float64}
        return {**super().get_state(*args, **kwargs), **exact}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        exact = {name: torch.tensor(value) for name, value in state.items() if value.dtype == np.float64}
        self.load_state_dict(exact, strict=False)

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
    """The network's outputs are logits; a separate network is the critic."""

    def setup(self) -> None:
        super().setup()
        self.critic = self.new_critic(self.spaces.features)

    def compute_values(self, batch: Batch, embeddings: Any = None) -> Tensor:
        values: Tensor = self.critic(batch[Columns.OBS][..., : self.spaces.features]).squeeze(-1)
        return values

    def forward_target(self, batch: Batch) -> dict[str, Tensor]:
        return {TARGET_NETWORK_ACTION_DIST_INPUTS: finite(self.target(batch[Columns.OBS]))}

    def _forward(self, batch: Batch, **kwargs: Any) -> Batch:
        return {Columns.ACTION_DIST_INPUTS: finite(self.online(batch[Columns.OBS]))}


def finite(logits: Tensor) -> Tensor:
    """Clamp masked logits. Minus infinity would make the entropy and the KL divergence NaN."""
    return logits.clamp(min=-1e9)
