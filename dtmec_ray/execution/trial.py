"""One trial: it trains, validates and checkpoints into the run folder, and resumes from it. It needs no Ray."""

import contextlib
import math
import time
from collections.abc import Collection, Iterator
from dataclasses import asdict, replace
from typing import Any

from dtmec_ray.core.policy import LivePolicy, Policy
from dtmec_ray.core.trainer import Trainer
from dtmec_ray.errors import BudgetError, InputError, StorageError, collected_warnings, describe
from dtmec_ray.learning.own.policies import only_actions_saved, recording_of
from dtmec_ray.runs.records import Checkpoint, TrialRecord, policy_digest
from dtmec_ray.runs.refine_job import StoredPolicy
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.user_files import LaterReads
from dtmec_ray.studies.jobs import TrialJob
from dtmec_ray.studies.scoring import curve_point, held_out, outcomes, validation_means
from dtmec_ray.studies.study import CURVE_EPISODES
from dtmec_ray.user_code.plugins import at_home_of, import_in_order

# Two, so that a damaged last checkpoint costs one interval and not the whole trial.
_KEPT_ARCHIVES = 2
_MOST_BUDGET_SHARE = 1.25
_SPARE_EPISODES = 2


class TrialRun:
    """A step lasts at least `step_s` unless a checkpoint is due, to spare Tune a flood of results."""

    def __init__(self, name: str, job: TrialJob, store: Store, reads: LaterReads, node: str, step_s: float) -> None:
        self._job = job
        self._store = store
        self._reads = reads
        self._node = node
        self._step_s = step_s
        self._trainer: Trainer | None = None
        self._record = TrialRecord(name)
        self._started = False
        self._sent = 0
        self._warnings: list[str] = []

    def step(self) -> dict[str, Any]:
        """A result for Tune. Its `news` are the record, and the curve's rows since the last result.

        An error in the code would only repeat, so it is a result too, with the keys `failure`, `in_code`
        and `refused`.
        """
        try:
            with at_home_of(self._job.agent.plugins):
                if not self._started:
                    self._start()
                checkpointed = self._trainer is not None and self._advance(self._trainer)
            return self._result(checkpointed=checkpointed)
        except StorageError:
            raise
        except Exception as error:
            kind = {"in_code": not isinstance(error, OSError | MemoryError), "refused": isinstance(error, BudgetError)}
            return {"done": True, "failure": describe(error)} | kind

    def close(self) -> None:
        if self._trainer is not None:
            self._trainer.close()
            self._trainer = None

    def _start(self) -> None:
        record = TrialRecord.load(self._store, self._record.name)
        self._record = record
        self._started = True
        import_in_order(self._job.world.plugins)
        if changed := record.changed_columns(self._job.measures):
            self._validate_again(changed)
        if not record.finished:  # Otherwise it is here only for that, or to give Tune its curve.
            record.error = ""
            record.logged = False
            if not record.checkpoints:
                record.take_measures(self._job.measures)
            record.nodes = sorted({*record.nodes, self._node})
            self._resume()

    def _validate_again(self, changed: set[str]) -> None:
        """The changed measures come from the saved policies. Between those, their curves are lost."""
        job = self._job
        record = self._record
        measures = job.measures
        lost = {f"{split}_{column}" for column in changed for split in ("train", "validation")}
        curve = {point["train_episodes"]: _without(point, lost) for point in record.curve}
        for checkpoint in record.checkpoints:
            policy = StoredPolicy(checkpoint.policy, checkpoint.sha256, job.agent).fetch(self._store)
            if learner := recording_of(policy):
                if measures.main.column in changed:
                    raise InputError(only_actions_saved(learner))
                unknown = dict.fromkeys(measures.definitions, math.nan)
                checkpoint.validation = unknown | _without(checkpoint.validation, changed)
                continue
            rows = self._validate(policy)
            checkpoint.validation = validation_means(rows, measures)
            point = curve.setdefault(checkpoint.episodes, {"train_episodes": checkpoint.episodes})
            point |= curve_point(rows, measures.in_validation)
        record.curve = [curve[episodes] for episodes in sorted(curve)]
        record.take_measures(measures)
        record.in_validation = [key for key in record.in_validation if key in record.checkpoints[0].validation]
        record.save(self._store)

    def _resume(self) -> None:
        job = self._job
        record = self._record
        store = self._store
        record.rewind(len(record.checkpoints))
        while True:
            self._trainer = job.agent.trainer(job.world, job.training, job.seed)
            # Training is deterministic, so going back to an older checkpoint gives the same policies again.
            while record.episodes and (archive := store.read(record.archive(record.episodes))) is None:
                record.rewind(len(record.checkpoints) - 1)
            if not record.episodes:
                return
            try:
                self._trainer.restore(archive or b"")
                return
            except Exception as error:
                if archive:  # An empty one is from a learner that cannot be pickled, which has had its warning.
                    cause = describe(error)
                    print(f"{record.name}: the checkpoint after {record.episodes} episodes is unusable: {cause}")
                record.rewind(len(record.checkpoints) - 1)
                self._trainer.close()

    def _advance(self, trainer: Trainer) -> bool:
        """Train for one step. Returns whether that reached a checkpoint."""
        record = self._record
        training = self._job.training
        checkpointed = False
        stops = record.stops_left(training.stops)
        if stops and not self._is_paused:
            if not record.episodes and not trainer.episodes:
                record.training_s = 0.0
            until_s = time.monotonic() + self._step_s
            with self._counted():
                while trainer.episodes < stops[0] and time.monotonic() < until_s:
                    started_s = time.process_time()
                    before = trainer.episodes
                    trainer.advance()
                    record.training_s += time.process_time() - started_s
                    _require_within_budget(before, trainer.episodes, training.episodes)
                    last = record.curve[-1]["train_episodes"] if record.curve else record.episodes
                    next_point = max(last, record.episodes) + training.parallel_episodes
                    if next_point <= trainer.episodes < stops[0]:
                        self._add_point(trainer, trainer.episodes, self._validate(trainer.policy({}), CURVE_EPISODES))
            checkpointed = trainer.episodes >= stops[0]
            if checkpointed:
                episodes = trainer.episodes if self._job.agent.may_overshoot and stops[0] else stops[0]
                self._checkpoint(trainer, episodes, last=episodes >= stops[-1])
        if not record.stops_left(training.stops):
            record.status = "done"
            record.save(self._store)
            record.prune(self._store, 1)
        return checkpointed

    @property
    def _is_paused(self) -> bool:
        return self._job.pause_at is not None and self._record.episodes >= self._job.pause_at

    def _result(self, *, checkpointed: bool) -> dict[str, Any]:
        record = self._record
        scores = {c.episodes: c.validation for c in record.checkpoints}
        blank = dict.fromkeys(record.checkpoints[0].validation, math.nan)
        rows = [
            point
            | scores.get(int(point["train_episodes"]), blank)
            # Before 0.4, a record had no steps.
            | {"timesteps_total": point.get("env_steps", point["train_episodes"] * self._job.world.steps)}
            for point in record.points()
        ]
        news = {"rows": rows[self._sent :], "record": asdict(replace(record, curve=[])), "warnings": self._warnings}
        self._sent = len(rows)
        latest = {key: value for key, value in rows[-1].items() if not math.isnan(value)}
        # ASHA reads the main measure, and must meet it only once for each checkpoint.
        asha_may_see_scores = checkpointed or record.finished
        if not asha_may_see_scores:
            latest = _without(latest, blank)
        return latest | {"done": record.finished or self._is_paused, "news": news}

    @contextlib.contextmanager
    def _counted(self) -> Iterator[None]:
        """Add to the CPU time that went to training and scoring, as against start-up and saving."""
        started_s = time.process_time()
        yield
        self._record.busy_s += time.process_time() - started_s

    def _validate(self, policy: Policy, episodes: int | None = None) -> list[dict[str, float]]:
        job = self._job
        cases = held_out(job.world, "validation", job.evaluation.validation_episodes)[:episodes]
        with collected_warnings():  # The refiners meet the same ones, and keep them for the report.
            solved = outcomes(cases, policy, job.agent.allocation, job.evaluation.tolerance)
            return [outcome.summary for outcome in solved]

    def _play_test_episodes(self, policy: Policy) -> None:
        """For the record of a policy that no refiner can load. Nothing here looks at the results."""
        job = self._job
        if job.is_for_tuning:
            return
        cases = held_out(job.world, "test", job.evaluation.test_episodes)
        list(outcomes(cases, policy, job.agent.allocation, job.evaluation.tolerance))

    def _add_point(self, trainer: Trainer, episodes: int, rows: list[dict[str, float]]) -> None:
        self._record.in_validation = [key for key in self._record.in_validation if key in rows[0]]  # A bound may lack.
        means = curve_point(rows, self._record.in_validation)
        self._record.curve.append({"train_episodes": episodes} | trainer.take_scores() | means)

    def _checkpoint(self, trainer: Trainer, episodes: int, *, last: bool) -> None:
        """Save the policy, then the archive, then the record that names them."""
        job = self._job
        record = self._record
        store = self._store
        origin = {"seed": job.seed, "train_episodes": episodes, "training": job.training.model_dump(mode="json")}
        policy = trainer.policy(origin)
        with self._counted():
            rows = self._validate(policy)
            if isinstance(policy, LivePolicy):
                policy = policy.recorded(self._play_test_episodes)
        self._add_point(trainer, episodes, rows)
        validation = validation_means(rows, job.measures)

        self._reads.save([*job.world.plugins, *job.agent.plugins])
        folder = f"policies/{record.name}_ep{episodes}"
        for name, content in policy.contents().items():
            store.write(f"{folder}/{name}", content)
        if episodes:
            with collected_warnings() as warnings:
                store.write(record.archive(episodes), trainer.checkpoint(last=last))
            self._warnings = warnings or self._warnings
        record.checkpoints.append(Checkpoint(episodes, folder, policy_digest(policy.contents().values()), validation))
        record.save(store)
        record.prune(store, _KEPT_ARCHIVES)


def _require_within_budget(before: int, after: int, budget: int) -> None:
    """A last rollout may end a little beyond the budget. Much more would be an edge over the other schemes."""
    if after > _MOST_BUDGET_SHARE * budget + _SPARE_EPISODES:
        raise BudgetError(
            f"one rollout played {after - before:,} episodes, and so went on to {after:,} where training.episodes is "
            f"{budget:,}; shorten the rollout, or raise training.episodes"
        )


def _without(values: dict[str, float], keys: Collection[str]) -> dict[str, float]:
    return {key: value for key, value in values.items() if key not in keys}
