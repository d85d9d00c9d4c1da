"""Acting with a saved policy: safetensors plus JSON, no Ray and no pickle."""

import contextlib
from collections.abc import Iterator
from typing import Any

import safetensors
import safetensors.torch
import torch

from dtmec_ray.arrays import Floats32
from dtmec_ray.errors import InputError
from dtmec_ray.learning.networks import MaskedQ
from dtmec_ray.learning.normaliser import OBSERVATION_SCALE, REWARD_SCALE, ObservationScale
from dtmec_ray.learning.policy_files import WEIGHTS_FILE, PolicyFiles
from dtmec_ray.problems.registry import problem_named
from dtmec_ray.problems.training import Act, Controller, Shape


def saved_controller(policy: PolicyFiles) -> Controller:
    """Takes the allowed action of highest value, or the mean of a continuous one."""
    card, learning = policy.card, problem_named(policy.card.problem).learning
    try:
        weights = safetensors.torch.load(policy.weights)
    except safetensors.SafetensorError as error:
        raise InputError(f"the policy's {WEIGHTS_FILE} is damaged: {error}") from error
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise InputError(f"the policy's {WEIGHTS_FILE} holds weights that are not finite")

    def make_act(shape: Shape) -> Act:
        shape.require_trained_for(dict(card))
        with torch.random.fork_rng(devices=[]):  # Scoring a policy must not disturb its training.
            network = MaskedQ(learning.networks.get(card.network) or policy.network, shape, card.hidden, card.outputs)
        scale = ObservationScale(shape.features) if shape.raw_units else torch.nn.Identity()
        try:
            scale.load_state_dict(
                {k.removeprefix(OBSERVATION_SCALE): v for k, v in weights.items() if k.startswith(OBSERVATION_SCALE)}
            )
            network.eval().load_state_dict(
                {k: v for k, v in weights.items() if not k.startswith((OBSERVATION_SCALE, REWARD_SCALE))}
            )
        except RuntimeError as error:
            raise InputError(f"the policy's weights do not fit its network on this instance: {error}") from error

        def act(observation: Floats32) -> Any:
            with torch.inference_mode(), _one_thread():
                seen = scale(torch.from_numpy(observation))
                if shape.axes:
                    return network.unmasked(seen)[:, : shape.axes].tanh().numpy()
                return shape.best_actions(network(seen).numpy())

        return act

    return learning.controller(make_act, dict(card))


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Act as a study's refiner does. On a busy machine, more threads would only wait for each other."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
