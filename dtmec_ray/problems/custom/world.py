"""A user's env as a world: a short trial of it before Ray starts, and the seeds of its episodes."""

import hashlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from dtmec_ray.config.schema import suggestion
from dtmec_ray.core.world import SPLITS, BaseWorld, Split, stream
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.custom.episode import Episode
from dtmec_ray.problems.custom.maker import EnvMaker
from dtmec_ray.problems.custom.scenario import CustomScenario
from dtmec_ray.problems.custom.spaces import EnvSpaces
from dtmec_ray.user_code.plugins import Plugin

_COMPARED_STEPS = 200


@dataclass(frozen=True, eq=False)
class EnvWorld(BaseWorld):
    scenario: CustomScenario
    maker: EnvMaker
    spaces: EnvSpaces
    tried_steps: int  # Of one episode with random actions.
    draws_from_torch: bool
    has_bound: bool = False

    @cached_property
    def fingerprint(self) -> str:
        code = repr([plugin.sources for plugin in self.plugins])
        return hashlib.sha256((super().fingerprint + code).encode()).hexdigest()

    @property
    def steps(self) -> int:
        return self.tried_steps

    @property
    def plugins(self) -> list[Plugin]:
        return [self.maker.plugin] if self.maker.plugin else []

    def draw(self, split: Split, *number: int) -> "EnvInstance":
        return EnvInstance(self, split, episode_seed(split, number))


@dataclass(frozen=True, eq=False)
class EnvInstance:
    """All that an episode depends on is its seed."""

    problem = "custom"

    world: EnvWorld
    split: Split
    seed: int

    def start(self) -> Episode:
        return Episode(self.world.maker, self.seed, self.world.spaces, with_torch=self.world.draws_from_torch)


def episode_seed(split: Split, number: tuple[int, ...]) -> int:
    """Below 2^31, which every generator takes. Its remainder tells its split, so no two splits share a seed."""
    return len(SPLITS) * int(stream(split, number, 0).integers(2**31 // len(SPLITS))) + SPLITS.index(split)


def try_env(scenario: CustomScenario, folders: Sequence[Path]) -> EnvWorld:
    """Play the env briefly, and name what is wrong with it."""
    try:
        return _tried(EnvMaker.find(scenario, folders))
    except InputError as error:
        message = str(error)
        raise InputError(
            f"env: {message}" if message.startswith(scenario.env) else f"env: {scenario.env}: {message}"
        ) from None


def _tried(maker: EnvMaker) -> EnvWorld:
    scenario = maker.scenario
    seed = episode_seed("train", (0,))
    other_seed = episode_seed("train", (1,))
    maker.make()  # Its module may import torch.
    before = _torch_state()
    episode = Episode(maker, seed)
    for _ in _random_steps(episode):
        _require_within_spaces(episode)
    with_torch = _torch_state() != before
    for metric in scenario.metrics:
        if metric not in episode.info_keys:
            known = sorted(map(str, episode.info_keys))
            hint = suggestion(metric, known) if known else "info is empty"
            raise InputError(f"the metric '{metric}' was in no step's info; {hint}")
    has_bound = bool(episode.bound())
    episode.close()

    def history(of_seed: int) -> list[bytes]:
        replayed = Episode(maker, of_seed, episode.spaces, with_torch=with_torch)
        seen = list(islice(_random_steps(replayed), _COMPARED_STEPS))
        replayed.close()
        return seen

    if (first := history(seed)) != history(seed):
        warn(
            f"{scenario.env}: the same seed gave two different episodes, so schemes do not meet the same test "
            "episodes, and a run does not repeat. Draw only from self.np_random, np.random or random"
        )
    elif first == history(other_seed):
        warn(
            f"{scenario.env}: two seeds gave the same episode, so the test episodes are the training episode again, "
            "and intervals over episodes mean nothing. Let reset(seed=...) decide what is drawn"
        )
    return EnvWorld(scenario, maker, episode.spaces, episode.steps, with_torch, has_bound)


def _torch_state() -> bytes | None:
    return bytes(sys.modules["torch"].get_rng_state().numpy()) if "torch" in sys.modules else None


def _random_steps(episode: Episode) -> Iterator[bytes]:
    """What is seen and paid at the start and after each step, under the same random actions for every seed."""
    rng = np.random.default_rng(0)
    yield episode.rows.tobytes()
    while not episode.ended:
        rewards, _ = episode.step_rows(episode.spaces.random_actions(episode.rows, rng))
        yield episode.rows.tobytes() + rewards.tobytes()


def _require_within_spaces(episode: Episode) -> None:
    for name, space in zip(episode.agents, episode.spaces.observation_spaces, strict=True):
        if name in episode.observations and (fault := _outside(space, episode.observations[name], "")):
            whose = f" of {name}" if episode.parallel else ""
            raise InputError(f"the observation{whose} after step {episode.steps} is outside its space: {fault}")


def _outside(space: spaces.Space[Any], value: Any, place: str) -> str:
    """Empty if it is inside. A Box may hold another type of float than it states, and be off by its rounding."""
    if isinstance(space, spaces.Dict) and isinstance(value, Mapping):
        return next(
            filter(None, (_outside(inner, value[key], f"{place}['{key}']") for key, inner in space.items())), ""
        )
    if not isinstance(space, spaces.Box):
        return "" if space.contains(value) else f"observation{place} is {value!r:.60}, and its space {space}"
    flat = np.ravel(value).astype(np.float64)
    low = space.low.ravel()
    high = space.high.ravel()
    slack = 1e-6 * np.maximum(np.abs(flat), 1)
    if not (wrong := (flat < low - slack) | (flat > high + slack)).any():
        return ""
    at = int(wrong.argmax())
    return f"observation{place}[{at}] is {flat[at]:g}, and its bounds are {low[at]:g} and {high[at]:g}"
