"""The memory of a trial, and the order of magnitude of an evaluation's time, by which the pool of evaluators grows."""

from dtmec_ray.core.policy import Policy
from dtmec_ray.core.registry import problem_of
from dtmec_ray.studies.jobs import Scoring, TrialJob
from dtmec_ray.studies.policies import BuiltInRule

_PROCESS_BYTES = 550e6  # A process that has imported torch and RLlib.


def memory_bytes(job: TrialJob) -> float:
    """The peak memory of a trial's process, without what the user's own code holds."""
    return _PROCESS_BYTES + job.agent.memory_bytes(job.world, job.training)


def evaluation_s(scoring: Scoring, policy: TrialJob | Policy | None) -> float:
    """A rough estimate of an evaluation's time. Without a policy, it is the time to compute the bounds."""
    episodes = 1 if scoring.trace is not None and not scoring.distributions else len(scoring.episodes)
    if isinstance(policy, TrialJob):
        return episodes * policy.agent.episode_s(scoring.world)
    work = policy.args.work if isinstance(policy, BuiltInRule) and policy.args else 1.0
    return episodes * work * problem_of(scoring.world.scenario).episode_s(scoring.world)
