"""The Gymnasium environment `dtmec_ray/Fleet-v0`, and its vector form `dtmec_ray/FleetBatched-v0`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space

from dtmec_ray.arrays import Bools, Floats, Floats32
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.agent import OneAgent
from dtmec_ray.problems.fleet.envs.batch import AnyScenario, EpisodeSource, FleetBatch

ENV_ID = "dtmec_ray/Fleet-v0"


class FleetEnv(gym.Env[Floats32, np.ndarray]):
    """`FleetParallelEnv` with one agent for all, and the same arguments but for `reward`, which is the team's.

    The observation joins those of the U UAVs, one after another. An action is U moves, or with `actions="continuous"`
    2 U numbers: each UAV's velocity to the east and the north.

    With `agents="all"`, the users' observations and actions follow. A user's continuous action is a score for each
    option, of which the highest counts, and under `offloading: partial` its share.

    Args:
        scenario: A shipped name, a YAML file, or a mapping of scenario keys.
        render_mode: None, or "rgb_array".
        settings: `actions`, `observation`, `agents`, `savings`, `allocation` and `split`, as for `FleetParallelEnv`.

    >>> env = dtmec_ray.FleetEnv("fleet")
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step([0, 1, 3])  # stay, east, north
    >>> observation.shape, reward == -info["cost_j"]
    ((357,), True)
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 12}  # noqa: RUF012

    def __init__(self, scenario: AnyScenario = "fleet", render_mode: str | None = None, **settings: Any) -> None:
        self.source = EpisodeSource(scenario, render_mode, **settings)
        self.render_mode = self.source.render_mode
        self._agent = one_agent(self.source)
        self.observation_space = self._agent.observation_space
        self.action_space = self._agent.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        super().reset(seed=seed)
        episode = self.source.start(self.np_random, options)
        return self._agent.observe(episode.observer)[0], self._info(episode)

    def step(self, action: Any) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        episode = self.source.episode(open_=True)
        cost_j, rewards = episode.play(*self._agent.actions(action, 1))
        info = self._info(episode) | {"cost_j": float(cost_j[0])}
        return self._agent.observe(episode.observer)[0], float(rewards[0, 0]), episode.done, False, info

    def action_masks(self) -> Bools:
        """The masks of an action's parts, one after another: 9 for each UAV, and then those of any users."""
        masks: Bools = np.hstack(self._agent.masks(self.source.episode().observer))[0] > 0
        return masks

    def render(self) -> Any:
        return self.source.picture()

    def _info(self, episode: FleetBatch) -> dict[str, Any]:
        """A mask for each part of an action, as `MultiDiscrete.sample` takes them."""
        if episode.spaces.action_dims:
            return {}
        return {"action_mask": tuple(mask[0] for mask in self._agent.masks(episode.observer))}


def one_agent(source: EpisodeSource) -> OneAgent:
    if source.settings.reward != "team":
        raise InputError(f"{ENV_ID}: reward: one agent allows only team; FleetParallelEnv has the others")
    return OneAgent(source.spaces, with_users=source.settings.agents == "all")


def make_vector_env(
    num_envs: int = 1, scenario: AnyScenario = "fleet", render_mode: str | None = None, **settings: Any
) -> VectorEnv[Any, Any, Any]:
    """Build the vector env. Under `vary`, maps and lengths may differ, so each episode gets its own env."""
    if num_envs < 1:
        raise InputError(f"num_envs: must be 1 or above, not {num_envs}")
    source = EpisodeSource(scenario, render_mode, **settings)
    if source.world.scenario.vary:
        return SyncVectorEnv([lambda: FleetEnv(source.world, render_mode, **settings)] * num_envs)
    return FleetVectorEnv(num_envs, source)


class FleetVectorEnv(VectorEnv[Any, Any, Any]):
    """Copies of `FleetEnv` that are played as one batch. With the same seeds it gives what `SyncVectorEnv` gives."""

    metadata: dict[str, Any] = FleetEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, num_envs: int, source: EpisodeSource) -> None:
        self.num_envs = num_envs
        self.source = source
        self.render_mode = source.render_mode
        self._agent = one_agent(source)
        self.single_observation_space = self._agent.observation_space
        self.single_action_space = self._agent.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._rngs = [np.random.default_rng() for _ in range(num_envs)]
        self._batch: FleetBatch | None = None

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Reset all copies. A single seed is increased by 1 from copy to copy."""
        if "reset_mask" in (options or {}):
            raise InputError("reset_mask: the copies are reset together; use dtmec_ray/Fleet-v0 to reset some")
        if seed is not None:
            seeds = seed if isinstance(seed, Sequence) else range(seed, seed + self.num_envs)
            if len(seeds) != self.num_envs:
                raise InputError(f"seed: expected one, or one for each of {self.num_envs} envs, not {len(seeds)}")
            pairs = zip(seeds, self._rngs, strict=True)
            self._rngs = [rng if each is None else np.random.default_rng(each) for each, rng in pairs]
        instances, numbers = zip(*(self.source.next_instance(rng, options) for rng in self._rngs), strict=True)
        self._batch = self.source.batch(instances, numbers)
        return self._agent.observe(self._batch.observer), self._info(self._batch)

    def step(self, actions: Any) -> tuple[Floats32, Floats, Bools, Bools, dict[str, Any]]:
        batch = self._started()
        if batch.done:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), self._all(False), self._all(False), info
        cost_j, rewards = batch.play(*self._agent.actions(actions, self.num_envs))
        info = self._info(batch) | {"cost_j": cost_j, "_cost_j": self._all(True)}
        return self._agent.observe(batch.observer), rewards[:, 0], self._all(batch.done), self._all(False), info

    def action_masks(self) -> Bools:
        """A row for each copy, as `FleetEnv.action_masks` gives it."""
        return np.hstack(self._agent.masks(self._started().observer)) > 0

    def render(self) -> Any:
        return tuple(self.source.picture(self._started(), episode) for episode in range(self.num_envs))

    def _started(self) -> FleetBatch:
        if self._batch is None:
            raise gym.error.ResetNeeded("call reset() first")
        return self._batch

    def _all(self, value: bool) -> Bools:
        return np.full(self.num_envs, value)

    def _info(self, batch: FleetBatch) -> dict[str, Any]:
        if batch.spaces.action_dims:
            return {}
        masks = np.fromiter(zip(*self._agent.masks(batch.observer), strict=True), dtype=object)
        return {"action_mask": masks, "_action_mask": self._all(True)}
