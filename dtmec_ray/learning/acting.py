"""Acting with a saved policy: safetensors plus JSON, no Ray and no pickle."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch

from dtmec_ray.arrays import Floats32
from dtmec_ray.core.learning import Act
from dtmec_ray.core.registry import problem_named
from dtmec_ray.core.spaces import Spaces, joined_actions
from dtmec_ray.errors import InputError
from dtmec_ray.learning.normaliser import OBSERVATION_SCALE, REWARD_SCALE, ObservationScale
from dtmec_ray.learning.policy_files import WEIGHTS_FILE, PolicyFiles
from dtmec_ray.learning.policy_network import LOG_STD, PolicyNetwork

_SAMPLING_SEED = 5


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
