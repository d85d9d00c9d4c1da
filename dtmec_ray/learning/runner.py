"""An RLlib env runner that plays a wave of episodes in lockstep."""

from typing import Any

import numpy as np
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.columns import Columns
from ray.rllib.env import INPUT_ENV_SPACES
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils.checkpoints import Checkpointable

from dtmec_ray.learning.modules import MaskedDQNModule
from dtmec_ray.problems.diten.envs.single import DitenEnv


class WaveRunner(EnvRunner, Checkpointable):
    """Acts with the Learner's own module, so no weights are copied.

    Waves end together, so between them its whole state is the count of episodes.
    """

    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self.diten = DitenEnv(**config.env_config)
        self.episodes_done = 0
        self.scores: list[tuple[float, int]] = []  # Objective and misses of each finished episode.
        # `FastDQN` swaps in the Learner's module once that exists.
        spec = config.get_multi_rl_module_spec(spaces=self.get_spaces())
        self.module: MaskedDQNModule = spec.build()[DEFAULT_MODULE_ID]

    def start_wave(self, size: int) -> None:
        """Begin the next `size` training episodes of this seed."""
        numbers = range(self.episodes_done, self.episodes_done + size)
        self.wave = self.diten.batch([self.diten.draw("train", self.config.seed, number) for number in numbers])
        self.wave_cost_j = np.zeros(size)
        self._observation = self.wave.observe()

    @property
    def env_steps(self) -> int:
        """Steps taken in all episodes so far."""
        episodes = self.wave.episodes
        return self.episodes_done * episodes.layout.tasks + (0 if episodes.done else episodes.task * episodes.size)

    def sample(self, **kwargs: Any) -> dict[str, np.ndarray]:
        """One step of every episode in the wave."""
        observation, episodes = self._observation, self.wave.episodes
        actions = self.module.explore(observation, self.env_steps)
        cost_j, rewards = self.wave.step(actions, self.diten.settings.soft_clip_j)
        self._observation = self.wave.observe()
        self.wave_cost_j += cost_j
        if episodes.done:
            self.episodes_done += episodes.size
            self.scores += zip(self.wave_cost_j, episodes.misses(), strict=True)
        return {
            Columns.OBS: observation,
            Columns.NEXT_OBS: self._observation,
            Columns.ACTIONS: actions,
            Columns.REWARDS: rewards,
            Columns.TERMINATEDS: np.full(episodes.size, episodes.done),
        }

    def assert_healthy(self) -> None:
        """There is no remote part that could fail."""

    def get_spaces(self) -> dict[str, Any]:
        spaces = (self.diten.observation_space, self.diten.action_space)
        return {INPUT_ENV_SPACES: spaces, DEFAULT_MODULE_ID: spaces}

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {"episodes_done": self.episodes_done}

    def set_state(self, state: dict[str, Any]) -> None:
        self.episodes_done = state.get("episodes_done", self.episodes_done)

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {"config": self.config}
