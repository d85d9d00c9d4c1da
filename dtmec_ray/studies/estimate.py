"""Core-seconds that work will take, from rates measured on the machine of docs/speed.md."""

from itertools import pairwise

import numpy as np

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
_LEAN_UPDATE_S = {"mappo": 6e-3, "sac": 8e-3}
_TASK_S = {"raw": 5e-5, "forecast": 4e-4}  # Observations whose cost does not follow the options.


def training_s(job: TrialJob) -> float:
    """One whole trial, with its validation and checkpoints."""
    training = job.training
    curve = training.episodes / training.parallel_episodes * min(job.evaluation.validation_episodes, CURVE_EPISODES)
    validated = curve + len(training.stops) * job.evaluation.validation_episodes
    learning_s = _learning_s(job) if job.agent.actions in ("paper", "full") else _lean_learning_s(job)
    return learning_s + validated * _acting_s(job) + len(training.stops) * _CHECKPOINT_S


def _learning_s(job: TrialJob) -> float:
    """With an output for each of the paper's options."""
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
        return seconds + training.episodes * tasks * _LOCKSTEP_S / training.parallel_episodes
    seconds += training.episodes * tasks * _STOCK_STEP_S
    return seconds + updates * training.batch_size * _STOCK_TRANSITION_S * (job.agent.algorithm in ("ddqn", "dqn"))


def _lean_learning_s(job: TrialJob) -> float:
    """With a few candidates or moves, at about the default batch and widths."""
    scenario, training = job.world.scenario, job.training
    turns = scenario.users if job.agent.actions == "shortlist" else np.size(scenario.start)
    stride = training.batch_size / 10 if job.agent.algorithm == "mappo" else training.steps_per_update or turns
    update_s = _LEAN_UPDATE_S.get(str(job.agent.algorithm), _UPDATE_S["mlp"])
    return training.episodes * (scenario.slots * turns / stride * update_s + _acting_s(job) / 2)


def _acting_s(job: TrialJob) -> float:
    """Its policy on one episode."""
    tasks = job.world.scenario.slots * job.world.scenario.users
    per_task_s = _TASK_S.get(job.agent.observation)
    return episode_s(job.world) if per_task_s is None else tasks * per_task_s


def refinement_s(cell: Cell) -> float:
    """One policy on the test episodes."""
    return cell.evaluation.test_episodes * (_acting_s(cell.trial) if cell.trial else episode_s(cell.world))


def episode_s(world: World) -> float:
    """One policy on one episode."""
    return world.options * problem_of(world.scenario).option_s
