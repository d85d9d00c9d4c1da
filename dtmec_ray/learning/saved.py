"""Acting with a saved policy: safetensors plus JSON, no Ray and no pickle."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, cast

import safetensors
import safetensors.torch
import torch

from dtmec_ray.arrays import Floats32
from dtmec_ray.errors import InputError
from dtmec_ray.learning.networks import AnyShape, MaskedQ
from dtmec_ray.learning.policy_files import WEIGHTS_FILE, PolicyFiles
from dtmec_ray.problems.diten.envs.batch import agent_controller
from dtmec_ray.problems.fleet.envs.agent import fleet_controller
from dtmec_ray.problems.interface import Controller


def saved_controller(policy: PolicyFiles) -> Controller:
    """Takes the allowed action of highest value, or the mean velocity."""
    card = policy.card
    try:
        weights = safetensors.torch.load(policy.weights)
    except safetensors.SafetensorError as error:
        raise InputError(f"the policy's {WEIGHTS_FILE} is damaged: {error}") from error
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise InputError(f"the policy's {WEIGHTS_FILE} holds weights that are not finite")

    def make_agent(shape: AnyShape) -> Callable[[Floats32], Any]:
        sized = {"paper": ("users", "devices", "points"), "raw": ("users", "uavs")}.get(card.observation, ())
        trained, given = (tuple(getattr(each, key) for key in sized) for each in (card, shape))
        if trained != given:
            names = ", ".join(sized).replace("points", "hover points")
            raise InputError(f"the policy was trained for ({names}) = {trained}, not {given}")
        with torch.random.fork_rng(devices=[]):  # Scoring a policy must not disturb its training.
            network = MaskedQ(policy.network, shape, card.hidden).eval()
        try:
            network.load_state_dict(weights)
        except RuntimeError as error:
            raise InputError(f"the policy's weights do not fit its network on this instance: {error}") from error

        def act(observation: Floats32) -> Any:
            with torch.inference_mode(), _one_thread():
                if card.actions == "continuous":
                    return network.unmasked(torch.from_numpy(observation))[:, :2].tanh().numpy()
                return network(torch.from_numpy(observation)).numpy().argmax(axis=1)

        return act

    if card.problem == "fleet":
        return fleet_controller(make_agent, card.observation, card.actions, card.belief)
    return agent_controller(make_agent, cast(Any, card.observation), cast(Any, card.actions), card.belief)


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Act as a study's refiner does. On a busy machine, more threads would only wait for each other."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
