"""An RLlib env runner that plays a problem's vectorised envs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.columns import Columns
from ray.rllib.env import INPUT_ENV_SPACES
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils.checkpoints import Checkpointable

from dtmec_ray import migrations
from dtmec_ray.problems.registry import problem_of
from dtmec_ray.problems.training import EnvBatch, TrainingEnvs

STATE = "state"
Step = dict[str, np.ndarray]  # By RLlib's columns, with a row for each agent of each episode.


def envs_for(config: Any) -> TrainingEnvs:
    return problem_of(config.env_config["scenario"].scenario).learning.envs(config.env_config)


class RolloutRunner(EnvRunner, Checkpointable):
    """Acts with the Learner's own module, so no weights are copied.

    A rollout is whole episodes, so between rollouts its state is the count of episodes and of agents' actions.
    """

    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self.envs = envs_for(config)
        self.episodes_done = self.env_steps = 0
        self.scores: list[dict[str, float]] = []  # Of each finished episode, until the trainer takes them.
        # The algorithm swaps in the Learner's module once that exists.
        spec = config.get_multi_rl_module_spec(spaces=self.get_spaces())
        self.module: Any = spec.build()[DEFAULT_MODULE_ID]

    def rollouts(self, episodes: int) -> Iterator[Iterator[Step]]:
        """This seed's next training episodes: for each batch of them, its steps."""
        numbers = [(self.config.seed, self.episodes_done + n) for n in range(episodes)]
        return map(self._steps, self.envs.batches(numbers))

    def _steps(self, batch: EnvBatch) -> Iterator[Step]:
        following = batch.observe()
        while not batch.done:
            step = {Columns.OBS: following} | ({STATE: batch.states()} if self.module.centralised else {})
            actions = self.module.explore(following, self.env_steps)
            rewards = batch.step(actions)
            following = batch.observe()
            self.env_steps += len(actions)
            yield step | {
                Columns.NEXT_OBS: following,
                Columns.ACTIONS: actions,
                Columns.REWARDS: rewards + (1 - self.config.gamma) * batch.shaping(),
                Columns.TERMINATEDS: np.full(len(actions), batch.done),
            }
        scores = batch.scores()
        self.episodes_done += len(scores)
        self.scores += scores

    def sample(self, **kwargs: Any) -> list[Step]:
        """The steps of one episode."""
        return list(next(self.rollouts(1)))

    def assert_healthy(self) -> None:
        """There is no remote part that could fail."""

    def get_spaces(self) -> dict[str, Any]:
        spaces = self.envs.shape.spaces()
        return {INPUT_ENV_SPACES: spaces, DEFAULT_MODULE_ID: spaces}

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {"episodes_done": self.episodes_done, "env_steps": self.env_steps}

    def set_state(self, state: dict[str, Any]) -> None:
        if "episodes_done" in state:
            self.episodes_done = state["episodes_done"]
            self.env_steps = migrations.env_steps_in(state, self.config.env_config["scenario"].steps)

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {"config": self.config}
