"""The network of an agent, with the action mask around it, and acting with a saved one. Nothing here needs Ray."""

import contextlib
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from dtmec_ray.arrays import Floats32
from dtmec_ray.core.learning import Act, Network
from dtmec_ray.core.registry import problem_named
from dtmec_ray.core.spaces import Spaces, joined_actions
from dtmec_ray.errors import InputError
from dtmec_ray.learning.networks import mlp
from dtmec_ray.learning.normaliser import OBSERVATION_SCALE, REWARD_SCALE, ObservationScale
from dtmec_ray.learning.policy_files import DUELING, WEIGHTS_FILE, PolicyFiles
from dtmec_ray.user_code.plugins import Plugin

LOG_STD = "log_std"  # PPO's parameter. The other stochastic policies have it among the network's outputs.
LOG_STD_LIMITS = (-5, 2)  # The limits of those outputs.
_SAMPLING_SEED = 5


class DuelingMlp(nn.Module):
    """Q = V + A - mean A (Wang et al., 2016). Each of the two streams has a last hidden layer of its own."""

    def __init__(self, features: int, hidden: Sequence[int], actions: int) -> None:
        super().__init__()
        widths = [features, *hidden]
        self.shared = nn.Sequential(mlp(widths[:-1]), nn.ReLU()) if len(hidden) > 1 else nn.Identity()
        self.value = mlp([*widths[-2:], 1])
        self.advantage = mlp([*widths[-2:], actions])

    def forward(self, features: Tensor) -> Tensor:
        shared = self.shared(features)
        advantage = self.advantage(shared)
        q: Tensor = self.value(shared) + advantage - advantage.mean(dim=1, keepdim=True)
        return q


class PolicyNetwork(nn.Module):
    """Splits an observation into features and mask, and gives masked actions a value of minus infinity."""

    def __init__(
        self, network: str | Plugin | Network, spaces: Spaces, hidden: Sequence[int], outputs: int | None = None
    ) -> None:
        super().__init__()
        self.features = spaces.features
        self._choices = sum(spaces.branches)
        self._dims = spaces.action_dims
        outputs = outputs or spaces.actions
        self._first = outputs if isinstance(network, Network) and outputs < spaces.actions else None
        self.body: nn.Module
        if isinstance(network, Plugin):
            self.body = _users_network(network, spaces.features, outputs)
        elif isinstance(network, Network):
            self.body = pkgutil.resolve_name(network.reference)(spaces, hidden)
        elif network == DUELING:
            self.body = DuelingMlp(spaces.features, hidden, outputs)
        else:
            self.body = mlp([spaces.features, *hidden, outputs])

    def forward(self, observation: Tensor) -> Tensor:
        return self.unmasked(observation) + self.penalty(observation)

    def heads(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """The values of the discrete choices under their mask, and the continuous numbers before tanh."""
        outputs = self.unmasked(observation)
        if not self._dims:
            return outputs + self.penalty(observation), outputs[:, :0]
        numbers = outputs[:, self._choices : self._choices + self._dims]
        if not self._choices:
            return outputs[:, :0], numbers
        return outputs[:, : self._choices] + self.penalty(observation), numbers

    def log_std(self, observation: Tensor) -> Tensor:
        """The log standard deviations of a continuous action, for a network that outputs them after the means."""
        return self.unmasked(observation)[:, -self._dims :].clamp(*LOG_STD_LIMITS)

    def unmasked(self, observation: Tensor) -> Tensor:
        q: Tensor = self.body(observation[:, : self.features])
        # A problem's network always gives the standard deviations too, which some algorithms do not read.
        return q if self._first is None else q[:, : self._first]

    def penalty(self, observation: Tensor) -> Tensor:
        """0 for an allowed action and minus infinity for a masked one; adding it is faster than masked_fill."""
        allowed = observation[:, self.features :] > 0
        return torch.where(allowed, 0.0, -torch.inf)


def _users_network(plugin: Plugin, features: int, outputs: int) -> nn.Module:
    cls = plugin.load()
    if not issubclass(cls, nn.Module):
        raise InputError(f"{plugin.reference} is not a torch.nn.Module")
    try:
        network: nn.Module = cls(features, outputs)
        with torch.no_grad():
            got = tuple(network.eval()(torch.zeros(2, features)).shape)
    except Exception as error:
        raise InputError(f"{plugin.reference}(features, actions) raised {type(error).__name__}: {error}") from error
    if got != (2, outputs):
        raise InputError(
            f"{plugin.reference}: forward must return [batch, {outputs}], not {list(got)} for a batch of 2"
        )
    return network.train()


def act_maker(policy: PolicyFiles) -> Callable[[Spaces], Act]:
    """Return a function that builds the policy's `act` for given spaces.

    `act` takes the allowed action of highest value, or the mean of a continuous action. Under `act: sampled` it samples
    the action, starting from the same seed in each evaluation.
    """
    metadata = policy.metadata
    body = problem_named(metadata.problem).learning.networks.get(metadata.network) or policy.network
    scale_weights = {}
    network_weights = {}
    weights = _weights(policy)
    saved_log_std = weights.pop(LOG_STD, None)
    rng = np.random.default_rng(_SAMPLING_SEED)
    for name, tensor in weights.items():
        if name.startswith(OBSERVATION_SCALE):
            scale_weights[name.removeprefix(OBSERVATION_SCALE)] = tensor
        elif not name.startswith(REWARD_SCALE):
            network_weights[name] = tensor

    def make_act(spaces: Spaces) -> Act:
        spaces.require_trained_for(metadata.as_keys())
        # Evaluating a policy must not change the random numbers of its training.
        with torch.random.fork_rng(devices=[]):
            network = PolicyNetwork(body, spaces, metadata.hidden, metadata.outputs)
        scale = ObservationScale(spaces.features) if scale_weights else None
        try:
            if scale is not None:
                scale.load_state_dict(scale_weights)
            network.eval().load_state_dict(network_weights)
        except RuntimeError as error:
            raise InputError(f"the policy's weights do not fit its network on this instance: {error}") from error

        def act(observation: Floats32) -> Any:
            with torch.inference_mode(), _one_thread():
                seen = torch.from_numpy(observation if scale is None else scale.of(observation))
                logits, means = network.heads(seen)
                if metadata.act == "sampled":
                    logits = logits + torch.from_numpy(rng.gumbel(size=logits.shape))
                if metadata.act == "sampled" and spaces.action_dims:
                    log_std = network.log_std(seen) if saved_log_std is None else saved_log_std
                    means = means + log_std.exp() * torch.from_numpy(rng.standard_normal(means.shape, dtype=np.float32))
                choices = spaces.best_actions(logits.numpy()) if spaces.branches else None
                return joined_actions(choices, means.tanh().numpy() if spaces.action_dims else None)

        return act

    return make_act


def _weights(policy: PolicyFiles) -> dict[str, torch.Tensor]:
    try:
        weights = safetensors.torch.load(policy.weights)
    except safetensors.SafetensorError as error:
        raise InputError(f"the policy's {WEIGHTS_FILE} is damaged: {error}") from error
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise InputError(f"the policy's {WEIGHTS_FILE} holds weights that are not finite")
    return weights


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Use one thread, as a study's evaluator does. On a busy machine, more threads only wait for each other."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
