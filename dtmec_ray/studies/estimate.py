"""Core-seconds and memory that work will take, from rates measured on the machine of docs/speed.md."""

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.studies.jobs import Cell, TrialJob
from dtmec_ray.studies.policies import BuiltInRule
from dtmec_ray.studies.study import CURVE_EPISODES

_CHECKPOINT_S = 0.15
_PROCESS_BYTES = 550e6  # With torch and RLlib imported.


def training_s(job: TrialJob) -> float:
    """One whole trial, with its validation and checkpoints."""
    training = job.training
    validated = job.evaluation.validation_episodes
    checkpoints = len(training.stops)
    curve_points = training.episodes / training.parallel_episodes
    episodes = training.episodes + curve_points * min(validated, CURVE_EPISODES) + checkpoints * validated
    playing_s = episodes * job.agent.episode_s(job.world)
    return job.agent.updates_s(job.world, training) + playing_s + checkpoints * _CHECKPOINT_S


def memory_bytes(job: TrialJob) -> float:
    """The most that a trial's process takes, without what the user's own code holds."""
    return _PROCESS_BYTES + job.agent.memory_bytes(job.world, job.training)


def refinement_s(cell: Cell) -> float:
    """One policy on the test episodes."""
    return cell.evaluation.test_episodes * playing_s(cell)


def playing_s(cell: Cell) -> float:
    """Its policy on one episode."""
    policy = cell.policy
    if isinstance(policy, TrialJob):
        return policy.agent.episode_s(cell.world)
    work = policy.args.work if isinstance(policy, BuiltInRule) and policy.args else 1.0
    return work * episode_s(cell.world)


def episode_s(world: BaseWorld) -> float:
    """One rule on one episode."""
    return problem_of(world.scenario).episode_s(world)
