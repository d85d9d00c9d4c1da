"""Core-seconds that work will take, from rates measured on the machine of docs/speed.md."""

from itertools import pairwise

from dtmec_ray.model.world import World
from dtmec_ray.problems.registry import problem_of
from dtmec_ray.studies.jobs import Cell, TrialJob
from dtmec_ray.studies.study import CURVE_EPISODES

_UPDATE_S = {"mlp": 1.4e-3, "twin": 2.6e-3}
_SECONDS_PER_MULTIPLY = 2.6e-10
_LOCKSTEP_S = 6e-4
_STOCK_TRANSITION_S = 2e-4
_STOCK_STEP_S = 3e-3
_CHECKPOINT_S = 0.15


def training_s(job: TrialJob) -> float:
    """One whole trial, with its validation and checkpoints."""
    scenario, training = job.world.scenario, job.training
    tasks = scenario.slots * scenario.users
    updates = training.episodes * tasks / (training.steps_per_update or scenario.users)
    twin = job.agent.network == "twin"
    widths = [3 * scenario.users + 6, *training.hidden, len(job.world.device_xy) + len(job.world.hover_xy)]
    multiplies = sum(a * b for a, b in pairwise(widths)) * (len(job.world.hover_xy) if twin else 1)
    seconds = updates * (
        _UPDATE_S["twin" if twin else "mlp"] + training.batch_size * multiplies * _SECONDS_PER_MULTIPLY
    )
    if training.sampler == "fast" and job.agent.algorithm in ("ddqn", "dqn"):
        seconds += training.episodes * tasks * _LOCKSTEP_S / training.parallel_episodes
    else:
        seconds += training.episodes * tasks * _STOCK_STEP_S
        seconds += updates * training.batch_size * _STOCK_TRANSITION_S * (job.agent.algorithm in ("ddqn", "dqn"))
    points = training.episodes / training.parallel_episodes
    seconds += points * min(job.evaluation.validation_episodes, CURVE_EPISODES) * episode_s(job.world)
    return seconds + len(training.stops) * (_CHECKPOINT_S + job.evaluation.validation_episodes * episode_s(job.world))


def refinement_s(cell: Cell) -> float:
    """One policy on the test episodes."""
    return cell.evaluation.test_episodes * episode_s(cell.world)


def episode_s(world: World) -> float:
    """One policy on one episode."""
    return world.options * problem_of(world.scenario).option_s
