"""Estimating a built-in trainer's time by timing a short piece of real training."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.learning.algorithm import TrialSetup
from dtmec_ray.learning.off_policy import FastOffPolicy
from dtmec_ray.learning.registry import algorithm_for
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.learning.turns import Step

_PIECE_S = 0.25
_WARM_UP_UPDATES = 4  # The first ones compile.
_STOCK_STEPS = 60


@contextlib.contextmanager
def timed_trainer(world: BaseWorld, agent: AgentConfig, training: Training) -> Iterator[tuple[RllibTrainer, float]]:
    """Yield a trainer that has trained briefly, and the estimated core-seconds of its whole training."""
    learning = problem_of(world.scenario).learning
    algorithm = algorithm_for(agent, training, learning)
    spaces = agent.spaces(world)
    actions = training.total_episodes * learning.actions_per_episode(world, spaces)
    first_update = algorithm.first_update(TrialSetup(agent, training, 0, spaces))
    rllib = {key: value for key, value in training.rllib.items() if key != "num_steps_sampled_before_learning_starts"}
    if not algorithm.fast:
        rllib["min_sample_timesteps_per_iteration"] = _STOCK_STEPS
    at_once = training.model_copy(update={"learning_starts": 0, "checkpoints": 1, "continue_to": None, "rllib": rllib})
    with contextlib.closing(RllibTrainer(world, agent, at_once, 0)) as trainer:
        if isinstance(trainer.algorithm, FastOffPolicy):
            episode_s, action_s = _off_policy_s(trainer.algorithm, min(training.parallel_episodes, training.episodes))
            yield trainer, training.total_episodes * episode_s + max(0, actions - first_update) * action_s
        else:
            yield trainer, actions * _iterations_s(trainer)


def _iterations_s(trainer: RllibTrainer) -> float:
    """The time for one action, measured in the last of a few whole iterations."""
    began_s = time.process_time()
    while True:
        before = trainer.env_steps
        started_s = time.process_time()
        trainer.advance()
        now_s = time.process_time()
        if trainer.episodes >= trainer.training.episodes or now_s - began_s > (_PIECE_S if before else 8 * _PIECE_S):
            return (now_s - started_s) / max(1, trainer.env_steps - before)


def _off_policy_s(algorithm: Any, episodes: int) -> tuple[float, float]:
    """The time to begin an episode, and that of an action with its updates. A whole rollout may take a minute."""
    runner = algorithm.env_runner
    runner.start_normalising(episodes)
    stride = runner.module.settings.steps_per_update or runner.module.spaces.turns
    rollouts = runner.rollouts
    marks: list[tuple[float, int]] = []  # The time and the count of actions, after the warm-up.
    beginning_s = []

    def is_enough() -> bool:
        return bool(marks) and marks[-1][0] - marks[0][0] > _PIECE_S and marks[-1][1] - marks[0][1] >= 2 * stride

    def marked(steps: Iterator[Step]) -> Iterator[Step]:
        for step in steps:
            yield step
            if runner.env_steps > _WARM_UP_UPDATES * stride:
                marks.append((time.process_time(), runner.env_steps))
            if is_enough():
                return

    def shortened(count: int) -> Iterator[Iterator[Step]]:
        started_s = time.process_time()
        steps = next(rollouts(count))
        beginning_s.append((time.process_time() - started_s) / count)
        yield marked(steps)

    with mock.patch.object(runner, "rollouts", shortened):
        while not is_enough():
            algorithm.learn(episodes)
    action_s = (marks[-1][0] - marks[0][0]) / (marks[-1][1] - marks[0][1])
    # Where the piece spans several rollouts, their beginnings are in the actions' time.
    return (beginning_s[0] if len(beginning_s) == 1 else 0.0), action_s
