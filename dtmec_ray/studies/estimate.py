"""The memory of a trial, and the order of magnitude of a refinement's time, by which the pool of refiners grows."""

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.studies.jobs import Cell, TrialJob
from dtmec_ray.studies.policies import BuiltInRule

_PROCESS_BYTES = 550e6  # With torch and RLlib imported.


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
