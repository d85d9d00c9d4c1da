"""What `gymnasium.make_vec` gives for `dtmec_ray/FleetBatched-v0`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space

from dtmec_ray.arrays import Bools, Floats, Floats32
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.batch import FleetBatch
from dtmec_ray.problems.fleet.envs.single import FleetEnv, one_agent
from dtmec_ray.problems.fleet.envs.source import AnyScenario, EpisodeSource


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
