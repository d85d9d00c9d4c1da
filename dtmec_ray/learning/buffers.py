"""Choosing a replay buffer: ours on the fast path, and RLlib's own, seeded, on the stock one."""

from typing import Any

import numpy as np
from ray.rllib.utils.replay_buffers.episode_replay_buffer import EpisodeReplayBuffer
from ray.rllib.utils.replay_buffers.prioritized_episode_buffer import PrioritizedEpisodeReplayBuffer

from dtmec_ray.core.training import Training
from dtmec_ray.errors import InputError
from dtmec_ray.learning.algorithm import PLACE
from dtmec_ray.learning.replay import ArrayReplay, PrioritisedReplay
from dtmec_ray.learning.rllib_keys import check_inner

_UNIFORM = "EpisodeReplayBuffer"
_PRIORITISED = "PrioritizedEpisodeReplayBuffer"


class _Seeded:
    """A mixin that seeds RLlib's buffers. The config's seed does not reach them."""

    def __init__(self, capacity: int, *, seed: int, **kwargs: Any) -> None:
        super().__init__(capacity, **kwargs)  # type: ignore[call-arg]
        self.rng = np.random.default_rng(seed)


class SeededEpisodeReplay(_Seeded, EpisodeReplayBuffer):
    pass


class SeededPrioritisedReplay(_Seeded, PrioritizedEpisodeReplayBuffer):
    pass


def buffer_config(given: Any, training: Training, seed: int, *, fast: bool) -> dict[str, Any]:
    """RLlib's `replay_buffer_config`, from what the user gave under that key."""
    key = "replay_buffer_config"
    kind = given.get("type", _UNIFORM) if isinstance(given, dict) else _UNIFORM
    kind = getattr(kind, "__name__", str(kind)).rpartition(".")[2]
    if kind not in (_UNIFORM, _PRIORITISED) and not fast:
        return {"capacity": training.replay_size, **given}  # The user's own buffer may take any keys.
    check_inner(key, given, {"type", "capacity", "alpha", "beta"})
    if kind not in (_UNIFORM, _PRIORITISED):
        raise InputError(
            f"{PLACE}{key}.type: expected {_UNIFORM} or {_PRIORITISED}, not {kind}; others need sampler: stock"
        )
    if kind == _UNIFORM and (extra := {"alpha", "beta"} & set(given)):
        raise InputError(f"{PLACE}{key}.{min(extra)}: has no effect without type: {_PRIORITISED}")
    keys: dict[str, Any] = {"capacity": training.replay_size}
    keys |= {"alpha": 0.6, "beta": 0.4} if kind == _PRIORITISED else {}
    for name in keys:
        value = given.get(name, keys[name])
        keys[name] = value
        sound = (
            type(value) is int and value > 0 if name == "capacity" else type(value) in (int, float) and 0 <= value <= 1
        )
        if not sound:
            wanted = "an integer above 0" if name == "capacity" else "a number from 0 to 1"
            raise InputError(f"{PLACE}{key}.{name}: expected {wanted}, not {value!r:.40}")
    classes = (ArrayReplay, PrioritisedReplay) if fast else (SeededEpisodeReplay, SeededPrioritisedReplay)
    cls = classes[kind == _PRIORITISED]
    return {"type": f"{cls.__module__}.{cls.__name__}", "seed": seed} | keys
