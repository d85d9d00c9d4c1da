"""Core-seconds that work will take, from rates measured on the machine of docs/speed.md."""

from itertools import pairwise

from dtmec_ray.learning.algorithm import TrialSetup
from dtmec_ray.learning.registry import algorithm_for
from dtmec_ray.model.base import BaseWorld
from dtmec_ray.problems.registry import problem_of
from dtmec_ray.studies.jobs import Cell, TrialJob
from dtmec_ray.studies.study import CURVE_EPISODES

# A DQN update of an MLP: a fixed part, and one for each multiplication in a forward pass.
_UPDATE_S, _MULTIPLICATION_S = 1.4e-3, 2.6e-10
_STOCK_STEP_S = 3e-3
_CHECKPOINT_S = 0.15


def training_s(job: TrialJob) -> float:
    """One whole trial, with its validation and checkpoints."""
    training, shape, validated = job.training, job.shape, job.evaluation.validation_episodes
    learning = problem_of(job.world.scenario).learning
    algorithm = algorithm_for(job.agent, training, learning)
    steps = training.episodes * learning.actions_per_episode(job.world, shape)
    updates = algorithm.updates(TrialSetup(job.agent, training, job.seed, shape), steps)
    curve = training.episodes / training.parallel_episodes * min(validated, CURVE_EPISODES)
    episodes = training.episodes + curve + len(training.stops) * validated
    return (
        updates * algorithm.update_cost * _update_s(job)
        + episodes * episode_s(job.world, job.agent.observation)
        + (0.0 if algorithm.fast else steps * _STOCK_STEP_S)
        + len(training.stops) * _CHECKPOINT_S
    )


def _update_s(job: TrialJob) -> float:
    if network := problem_of(job.world.scenario).learning.networks.get(str(job.agent.network)):
        return network.update_s
    widths = [job.shape.features, *job.training.hidden, job.shape.actions]
    return _UPDATE_S + job.training.batch_size * sum(a * b for a, b in pairwise(widths)) * _MULTIPLICATION_S


def refinement_s(cell: Cell) -> float:
    """One policy on the test episodes."""
    return cell.evaluation.test_episodes * episode_s(cell.world, cell.trial.agent.observation if cell.trial else None)


def episode_s(world: BaseWorld, observation: str | None = None) -> float:
    """One policy on one episode."""
    return problem_of(world.scenario).episode_s(world, observation)
