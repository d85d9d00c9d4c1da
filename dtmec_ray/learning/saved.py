"""Acting with a saved policy: safetensors plus JSON, no Ray and no pickle."""

import contextlib
from collections.abc import Callable, Iterator

import safetensors
import safetensors.torch
import torch

from dtmec_ray.arrays import Floats32, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.learning.networks import MaskedQ
from dtmec_ray.learning.policy_files import WEIGHTS_FILE, PolicyFiles
from dtmec_ray.problems.diten.envs.batch import agent_controller
from dtmec_ray.problems.diten.envs.shape import Shape
from dtmec_ray.problems.diten.episodes import Controller


def saved_controller(policy: PolicyFiles) -> Controller:
    """Takes the allowed action of highest value."""
    card = policy.card
    try:
        weights = safetensors.torch.load(policy.weights)
    except safetensors.SafetensorError as error:
        raise InputError(f"the policy's {WEIGHTS_FILE} is damaged: {error}") from error
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise InputError(f"the policy's {WEIGHTS_FILE} holds weights that are not finite")

    def make_agent(shape: Shape) -> Callable[[Floats32], Ints]:
        trained, given = (card.users, card.devices, card.points), (shape.users, shape.devices, shape.points)
        if card.observation == "paper" and trained != given:
            raise InputError(f"the policy was trained for (users, devices, hover points) = {trained}, not {given}")
        with torch.random.fork_rng(devices=[]):  # Scoring a policy must not disturb its training.
            network = MaskedQ(policy.network, shape, card.hidden).eval()
        try:
            network.load_state_dict(weights)
        except RuntimeError as error:
            raise InputError(f"the policy's weights do not fit its network on this instance: {error}") from error

        def act(observation: Floats32) -> Ints:
            with torch.inference_mode(), _one_thread():
                actions: Ints = network(torch.from_numpy(observation)).numpy().argmax(axis=1)
            return actions

        return act

    return agent_controller(make_agent, card.observation, card.actions)


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Act as a study's refiner does. On a busy machine, more threads would only wait for each other."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
