"""Estimating the core-seconds of the pending work, by timing a short piece of each kind. Nothing is saved."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

from dtmec_ray.core.trainer import Policy, Trainer
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.errors import DtmecError, collected_warnings, describe
from dtmec_ray.execution.workers import as_in_a_worker
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.runs.pending_work import PendingWork, StoredPolicy
from dtmec_ray.studies.jobs import Scoring, TrialJob
from dtmec_ray.studies.policies import held_out, outcomes
from dtmec_ray.user_code.plugins import context_of

_OWN_LEARNER_S = 3.0  # Most learners fill their replay buffer and start to learn within this time.
_SLOWEST_TIMED_EPISODE_S = 2.0


class TrialTimes(NamedTuple):
    whole_s: float
    episode_s: float  # The time in which its policy plays one evaluation episode.


class Times(NamedTuple):
    trials_s: dict[str, float]  # The remaining time of each trial; NaN if it could not be timed.
    evaluations_s: float
    causes: list[str]  # Why those trials could not be timed.


def time_pending_work(pending: PendingWork) -> Times:
    """Time the pending work. Only training and validation episodes are played."""
    kinds: dict[str, TrialTimes] = {}
    trials_s = {}
    evaluations_s = 0.0
    causes = []
    with as_in_a_worker({}), collected_warnings():
        for name, task in pending.trials.items():
            job = task.job
            try:
                if job.kind not in kinds:
                    kinds[job.kind] = _timed_trial(job)
            except Exception as error:  # As in the run itself, the others go on.
                trials_s[name] = math.nan
                causes.append(f"{name} was not timed: {describe(error)}")
                continue
            whole_s, episode_s = kinds[job.kind]
            trials_s[name] = whole_s * pending.episodes_left(name) / max(1, job.training.total_episodes)
            tests = sum(len(each.episodes) for each in task.scorings if each.split == "test" and each.trace is None)
            evaluations_s += sum(stop >= task.first_stop for stop in job.stops) * tests * episode_s
        rules_s: dict[tuple[str, int], float] = {}
        for piece in pending.evaluations:
            scoring = piece.scoring
            rough_s = piece.seconds / len(scoring.episodes)
            if piece.policy is None or isinstance(piece.policy, StoredPolicy) or scoring.trace is not None:
                evaluations_s += piece.seconds
                continue
            key = (piece.policy_key, id(scoring.world))
            if key not in rules_s:
                rules_s[key] = _rule_s(scoring, piece.policy, rough_s)
            evaluations_s += len(scoring.episodes) * rules_s[key]
    return Times(trials_s, evaluations_s, causes)


def _timed_trial(job: TrialJob) -> TrialTimes:
    training = job.training
    validated = job.evaluation.validation_episodes
    on_curve = job.curve_episodes
    with context_of(job.agent.plugins), _after_a_piece(job) as (trainer, training_s):
        started_s = time.process_time()
        policy = trainer.policy({})
        saving_s = time.process_time() - started_s
        episode_s = _episode_s(job.world, policy, job.agent.allocation, on_curve)
    curve_s = training.total_episodes / training.parallel_episodes * (saving_s + on_curve * episode_s)
    return TrialTimes(training_s + curve_s + len(training.stops) * validated * episode_s, episode_s)


@contextlib.contextmanager
def _after_a_piece(job: TrialJob) -> Iterator[tuple[Trainer, float]]:
    """Yield a trainer that has trained briefly, and the estimated time of its whole training."""
    if not (isinstance(job.agent, AgentConfig) and job.training.episodes):
        with contextlib.closing(job.agent.trainer(job.world, job.training, job.seed)) as trainer:
            yield trainer, _any_trainers_s(trainer, job.training.total_episodes)
        return
    from dtmec_ray.learning.rllib_trainer import timed_trainer

    with timed_trainer(job.world, job.agent, job.training) as timed:
        yield timed


def _any_trainers_s(trainer: Trainer, episodes: int) -> float:
    """Extrapolate from the last third of a short piece, since the first episodes often have no updates."""
    started_s = time.process_time()
    marks = [(0.0, 0)]
    while trainer.episodes < episodes and (marks[-1][0] < _OWN_LEARNER_S or not trainer.episodes):
        trainer.advance()
        if trainer.episodes > marks[-1][1]:
            marks.append((time.process_time() - started_s, trainer.episodes))
    piece_s, played = marks[-1]
    if played >= episodes:
        return piece_s
    earlier_s, earlier = next(mark for mark in reversed(marks) if mark[0] <= 2 / 3 * piece_s)
    return piece_s + (episodes - played) * (piece_s - earlier_s) / (played - earlier)


def _rule_s(scoring: Scoring, policy: Policy, rough_s: float) -> float:
    """The time of one episode of a rule. For a slow search or after an error, it is the rough estimate."""
    if rough_s < _SLOWEST_TIMED_EPISODE_S:
        with contextlib.suppress(DtmecError):
            return _episode_s(scoring.world, policy, scoring.allocation, 1)
    return rough_s


def _episode_s(world: BaseWorld, policy: Policy, allocation: str, count: int) -> float:
    """The time of one episode. The episodes are played twice, so that imports and compiling do not count."""
    cases = held_out(world, "validation", count)
    for _ in range(2):
        started_s = time.process_time()
        list(outcomes(cases, policy, allocation))
        taken_s = time.process_time() - started_s
    return taken_s / count
