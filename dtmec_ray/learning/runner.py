"""An RLlib env runner that plays a wave of episodes side by side."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.columns import Columns
from ray.rllib.env import INPUT_ENV_SPACES
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils.checkpoints import Checkpointable

from dtmec_ray.problems.diten.envs.single import DitenEnv
from dtmec_ray.problems.fleet.envs.source import EpisodeSource
from dtmec_ray.problems.fleet.envs.single import FleetEnv
from dtmec_ray.problems.interface import batches

STATE = "state"


def arena_for(config: Any) -> Any:
    """What the episodes of a trial come from: the paper's env, or what stands behind the fleet's."""
    if config.env is FleetEnv:
        return EpisodeSource(**config.env_config)
    return DitenEnv(**config.env_config)


class RolloutRunner(EnvRunner, Checkpointable):
    """Acts with the Learner's own module, so no weights are copied.

    Waves end together, so between them its whole state is the count of episodes and of agents' actions.
    """

    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self.episodes = arena_for(config)
        self.episodes_done = self.env_steps = 0
        self.scores: list[tuple[float, float]] = []  # Objective and misses of each finished episode.
        # The algorithm swaps in the Learner's module once that exists.
        spec = config.get_multi_rl_module_spec(spaces=self.get_spaces())
        self.module: Any = spec.build()[DEFAULT_MODULE_ID]

    def play(self, episodes: int) -> Iterator[dict[str, np.ndarray]]:
        """Each step of this seed's next training episodes, with a row for each agent of those side by side."""
        numbers = [(self.config.seed, self.episodes_done + n) for n in range(episodes)]
        instances = [self.episodes.draw("train", *number) for number in numbers]
        for rows in batches(instances, episodes):
            wave = self.episodes.batch(instances[rows], numbers[rows])
            following, total_j = wave.observe(), np.zeros(len(numbers[rows]))
            while not wave.done:
                observation = following
                state = wave.states() if self.module.centralised else None
                actions = self.module.explore(observation, self.env_steps)
                cost_j, rewards = wave.step(actions)
                following = wave.observe()
                # What the discount cuts off is made up from the twin's own estimate.
                rewards = rewards + (1 - self.config.gamma) * wave.guide()
                total_j += cost_j
                self.env_steps += len(actions)
                yield {
                    Columns.OBS: observation,
                    Columns.NEXT_OBS: following,
                    Columns.ACTIONS: actions,
                    Columns.REWARDS: rewards,
                    Columns.TERMINATEDS: np.full(len(actions), wave.done),
                } | ({} if state is None else {STATE: state})
            self.episodes_done += len(total_j)
            self.scores += zip(total_j, wave.misses(), strict=True)

    def sample(self, **kwargs: Any) -> list[dict[str, np.ndarray]]:
        """The steps of one episode."""
        return list(self.play(1))

    def assert_healthy(self) -> None:
        """There is no remote part that could fail."""

    def get_spaces(self) -> dict[str, Any]:
        spaces = self.episodes.spaces()
        return {INPUT_ENV_SPACES: spaces, DEFAULT_MODULE_ID: spaces}

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {"episodes_done": self.episodes_done, "env_steps": self.env_steps}

    def set_state(self, state: dict[str, Any]) -> None:
        if "episodes_done" in state:
            scenario, self.episodes_done = self.episodes.world.scenario, state["episodes_done"]
            self.env_steps = state.get("env_steps", self.episodes_done * scenario.slots * scenario.users)

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {"config": self.config}
