"""Core-seconds and memory that work will take, from rates measured on the machine of docs/speed.md."""

from collections.abc import Iterable

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.studies.jobs import Cell, TrialJob
from dtmec_ray.studies.policies import BuiltInRule
from dtmec_ray.studies.study import CURVE_EPISODES

_CHECKPOINT_S = 0.15
_COMPILING_S = 30.0
_TRACING_S = 2.0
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


def saved_by_compiling_s(jobs: Iterable[TrialJob]) -> float:
    """Core-seconds, if the trials that can be compiled were. A library serves all seeds and learning rates."""
    saved_s = 0.0
    libraries = set()
    for job in jobs:
        if (
            isinstance(job.agent, AgentConfig)
            and job.agent.is_fast(job.world, job.training)
            and not job.training.compile
        ):
            compiled = job.training.model_copy(update={"compile": True})
            saved_s += (
                job.agent.updates_s(job.world, job.training) - job.agent.updates_s(job.world, compiled) - _TRACING_S
            )
            libraries.add(repr((job.agent.identity, id(job.world), compiled.model_dump(exclude={"learning_rate"}))))
    return saved_s - len(libraries) * _COMPILING_S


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
