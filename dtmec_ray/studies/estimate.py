"""Core-seconds that work will take, from rates measured on the machine of docs/speed.md."""

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.studies.jobs import Cell, TrialJob
from dtmec_ray.studies.study import CURVE_EPISODES

_CHECKPOINT_S = 0.15


def training_s(job: TrialJob) -> float:
    """One whole trial, with its validation and checkpoints."""
    training = job.training
    validated = job.evaluation.validation_episodes
    checkpoints = len(training.stops)
    curve_points = training.episodes / training.parallel_episodes
    episodes = training.episodes + curve_points * min(validated, CURVE_EPISODES) + checkpoints * validated
    playing_s = episodes * job.agent.episode_s(job.world)
    return job.agent.updates_s(job.world, training) + playing_s + checkpoints * _CHECKPOINT_S


def refinement_s(cell: Cell) -> float:
    """One policy on the test episodes."""
    return cell.evaluation.test_episodes * playing_s(cell)


def playing_s(cell: Cell) -> float:
    """Its policy on one episode."""
    return cell.trial.agent.episode_s(cell.world) if cell.trial else episode_s(cell.world)


def episode_s(world: BaseWorld) -> float:
    """One rule on one episode."""
    return problem_of(world.scenario).episode_s(world)
