"""One trial: it trains, validates and checkpoints into the run folder, and reports to the driver. It needs no Ray."""

import contextlib
import json
import re
import time
from collections.abc import Iterator
from typing import Any

from dtmec_ray.core.measures import TOTALS
from dtmec_ray.core.problem import Outcome
from dtmec_ray.core.trainer import Policy, SavedPolicy, Trainer
from dtmec_ray.errors import BudgetError, DtmecError, Failure, StorageError, collected_warnings, describe
from dtmec_ray.execution.evaluator import evaluated, validation_result
from dtmec_ray.files import PARTIAL_SUFFIX
from dtmec_ray.limits import MAX_FINAL_STATE_BYTES
from dtmec_ray.runs.inventory import Evaluated
from dtmec_ray.runs.pending_work import PendingWork, TrialTask
from dtmec_ray.runs.records import (
    Checkpoint,
    Episodes,
    Point,
    TrialRecord,
    data_suffix,
    evaluation_key,
    point_scores,
    policy_digest,
    save_evaluation,
    save_totals,
    stops_left,
)
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import slug
from dtmec_ray.studies.policies import held_out, outcomes
from dtmec_ray.user_code.data_files import data_files, import_again, overwritten_files
from dtmec_ray.user_code.plugins import context_of, import_in_order

_MOST_BUDGET_SHARE = 1.25
_SPARE_EPISODES = 2
_ARCHIVE = re.compile(r".*/checkpoint_\d+\.zip")
# Tune's loop takes one result at a time, so many trials report less often.
_RESULTS_PER_S = 10
_MIN_STEP_S = 2.0


class TrialRun:
    """One running trial. A step lasts at least `step_s` unless a checkpoint is due, so Tune gets few results."""

    def __init__(self, task: TrialTask, store: Store, node: str, step_s: float) -> None:
        self._task = task
        self._job = task.job
        self._store = store
        self._node = node
        self._step_s = step_s
        self._trainer: Trainer | None = None
        self._record = TrialRecord(task.folder)
        self._path: list[Checkpoint] = []  # The checkpoints up to where the trainer is.
        self._episodes: list[Episodes] = []  # The episodes of each of the record's `latest_points`.
        self._training_s = 0.0
        self._warnings: list[str] = []

    def step(self) -> dict[str, Any]:
        """Train for one step, and return a result for Tune.

        After a checkpoint, the result has the record and the new evaluations under `checkpoint`. An error in the code
        would only repeat after a restart, so it is returned too, under `failure`.
        """
        try:
            with context_of(self._job.agent.plugins):
                if self._trainer is None:
                    self._start()
                assert self._trainer
                return self._advance(self._trainer)
        except StorageError:
            raise
        except Exception as error:
            return {"done": True, "failure": Failure.of(error)}

    def close(self) -> None:
        if self._trainer is not None:
            self._trainer.close()
            self._trainer = None

    def _start(self) -> None:
        """Resume from the latest usable archive. Training is deterministic, so an older one gives the same policies."""
        job = self._job
        record = TrialRecord.load(self._store, self._task.folder)
        record.error = ""
        record.latest_points = []
        record.nodes = sorted({*record.nodes, self._node})
        self._record = record
        self._path = record.path_to(job.stops)
        if self._task.is_repair:
            self._path = [checkpoint for checkpoint in self._path if checkpoint.stop < self._task.first_stop]
        import_again(job.plugins)
        import_in_order(job.world.plugins)
        while True:
            self._trainer = job.agent.trainer(job.world, job.training, job.seed)
            archive = None
            while self._path and not (archive := self._store.read(record.archive(self._path[-1].stop))):
                self._path.pop()
            if not archive:
                return
            try:
                self._trainer.restore(archive)
                self._training_s = self._path[-1].training_s
                return
            except Exception as error:
                lost = self._path.pop()
                print(f"{job.name}: the checkpoint after {lost.episodes} episodes is unusable: {describe(error)}")
                self._trainer.close()

    def _advance(self, trainer: Trainer) -> dict[str, Any]:
        """Train for one step."""
        result: dict[str, Any] = {}
        started_s = time.process_time()
        before = trainer.episodes
        if stops := stops_left(self._job.stops, self._path):
            self._train_towards(trainer, stops[0])
            steps = (trainer.episodes - before) * self._job.world.steps
            result["step_s"] = (time.process_time() - started_s) / steps if steps else 0.0
            evaluations = self._checkpoint(trainer, stops[0]) if trainer.episodes >= stops[0] else None
            self._record.busy_s += time.process_time() - started_s
            self._record.save(self._store)
            if evaluations is not None:
                result["checkpoint"] = (self._record.summary(), stops[0], evaluations)
        is_done = not stops_left(self._job.stops, self._path)
        if "checkpoint" in result or is_done:
            self._delete_old_archives(is_done=is_done)
        return result | {"done": is_done, "train_episodes": trainer.episodes, "warnings": self._warnings}

    def _train_towards(self, trainer: Trainer, stop: int) -> None:
        training = self._job.training
        points = self._record.latest_points
        until_s = time.monotonic() + self._step_s
        while trainer.episodes < stop and time.monotonic() < until_s:
            before = trainer.episodes
            with self._counted():
                trainer.advance()
            _require_within_budget(before, trainer.episodes, training.total_episodes)
            last = points[-1]["train_episodes"] if points else self._path[-1].episodes
            if last + training.parallel_episodes <= trainer.episodes < stop:
                self._add_point(trainer, trainer.episodes, self._validate(trainer.policy({}), self._job.curve_episodes))

    @contextlib.contextmanager
    def _counted(self) -> Iterator[None]:
        started_s = time.process_time()
        yield
        self._training_s += time.process_time() - started_s

    def _validate(self, policy: Policy, episodes: int | None = None) -> list[Outcome]:
        scoring = self._job.validation
        cases = held_out(scoring.world, "validation", len(scoring.episodes))[:episodes]
        with collected_warnings():  # The evaluators get the same warnings, and store them for the report.
            return list(outcomes(cases, policy, scoring.allocation, scoring.tolerance))

    def _add_point(self, trainer: Trainer, episodes: int, validated: list[Outcome]) -> None:
        on_curve = [each.summary | {TOTALS: each.totals} for each in validated[: self._job.curve_episodes]]
        played = {"train": trainer.take_episodes(), "validation": on_curve}
        scores = point_scores(self._job.validation.measures, played)
        self._record.latest_points.append({"train_episodes": episodes, "scores": scores} | trainer.take_scores())
        self._episodes.append(played)

    def _checkpoint(self, trainer: Trainer, stop: int) -> dict[str, Evaluated]:
        """Save the policy, its evaluations and the archive. The record, which names them, is saved afterwards."""
        job = self._job
        record = self._record
        episodes = trainer.episodes if job.agent.may_overshoot and stop else stop
        training = job.training.model_dump(mode="json", exclude={"continue_to"})
        policy = trainer.policy({"seed": job.seed, "train_episodes": episodes, "training": training})
        validated = self._validate(policy)
        self._add_point(trainer, episodes, validated)
        results = {job.validation.key: validation_result(job.validation, validated)}
        if not policy.contents():  # No evaluator could load it.
            others = [scoring for scoring in self._task.scorings if scoring.key not in results]
            results |= {scoring.key: evaluated(scoring, policy, self._store) for scoring in others}

        record.outputs = sorted({*record.outputs, *overwritten_files(job.agent.plugins)})
        reads = [file for file in data_files(job.plugins) if file.name not in record.outputs]
        record.reads = sorted({*record.reads, *reads})
        checkpoint = Checkpoint(stop, episodes, "", "", record.latest_points, self._training_s)
        self._add_to_record(checkpoint, policy)
        save_totals(self._store, record.totals_file(stop), self._episodes)
        record.latest_points = []
        self._episodes = []
        evaluations = {}
        for scoring_key, result in results.items():
            key = evaluation_key(scoring_key, job.key, checkpoint)
            evaluations[key] = Evaluated(save_evaluation(self._store, key, result, reads), result.get("means", {}))
        if stop and stop in job.training.regular_stops:
            with collected_warnings() as warnings:
                if archive := trainer.checkpoint():
                    self._store.write(record.archive(stop), archive)
            self._warnings = warnings or self._warnings
        return evaluations

    def _add_to_record(self, checkpoint: Checkpoint, policy: SavedPolicy) -> None:
        """Add a checkpoint. If it differs from a stored one, as on another kind of CPU, the later ones are dropped."""
        job = self._job
        record = self._record
        stored = next((each for each in record.checkpoints if each.stop == checkpoint.stop), None)
        if stored and _is_same_curve(stored.curve, checkpoint.curve):
            record.checkpoints.remove(stored)
            for point, earlier in zip(checkpoint.curve, stored.curve, strict=True):
                point["scores"] = earlier["scores"] | point["scores"]
            if checkpoint.stop < self._task.first_stop:  # Its evaluations stay valid.
                checkpoint.policy = stored.policy
                checkpoint.sha256 = stored.sha256
        elif stored:
            record.checkpoints = [each for each in record.checkpoints if each.stop < checkpoint.stop]
        if not checkpoint.policy and (contents := policy.contents()):
            # A file that the learner's code only names may turn out to be its output.
            named = {plugin.name_of(path) for plugin in job.agent.plugins for path in plugin.unseen_reads}
            version = data_suffix([file for file in record.reads if file.name not in named])
            name = f"{slug(job.agent.name)}_seed{job.seed}_{job.key[:12]}{version}"
            checkpoint.policy = f"policies/{name}_ep{checkpoint.stop}"
            checkpoint.sha256 = policy_digest(contents.values())
            for file, content in contents.items():
                self._store.write(f"{checkpoint.policy}/{file}", content)
        record.checkpoints = sorted([*record.checkpoints, checkpoint], key=lambda each: each.stop)
        self._path.append(checkpoint)

    def _delete_old_archives(self, *, is_done: bool) -> None:
        """Keep the latest archive for `continue_to`. During training keep two, in case the last is damaged."""
        record = self._record
        sizes = {file: entry.size for file, entry in self._store.listing(record.folder).items()}
        archives = [record.archive(each.stop) for each in record.checkpoints if record.archive(each.stop) in sizes]
        kept = set(archives[-1:])
        if not is_done:
            kept |= {record.archive(checkpoint.stop) for checkpoint in self._path[-2:]}
        elif self._job.pause_at is None:
            kept = {file for file in kept if sizes[file] <= MAX_FINAL_STATE_BYTES}
        for file in sizes.keys() - kept:
            if _ARCHIVE.fullmatch(file) or file.endswith(PARTIAL_SUFFIX) or file == record.stalled_file:
                self._store.delete(file)


def _is_same_curve(stored: list[Point], new: list[Point]) -> bool:
    """Compare two curves on the measures that both have. They are compared as JSON, so that NaN equals NaN."""
    if [point["train_episodes"] for point in stored] != [point["train_episodes"] for point in new]:
        return False
    for before, now in zip(stored, new, strict=True):
        shared = sorted(before["scores"].keys() & now["scores"].keys())
        expected = json.dumps([before.get("loss"), *(before["scores"][key] for key in shared)])
        found = json.dumps([now.get("loss"), *(now["scores"][key] for key in shared)])
        if found != expected:
            return False
    return True


def _require_within_budget(before: int, after: int, budget: int) -> None:
    """The last rollout may end a little beyond the budget. Much more would be unfair to the other schemes."""
    if after > _MOST_BUDGET_SHARE * budget + _SPARE_EPISODES:
        raise BudgetError(
            f"one rollout played {after - before:,} episodes, and so went on to {after:,} where training.episodes is "
            f"{budget:,}; shorten the rollout, or raise training.episodes"
        )


def step_s(trials: int) -> float:
    """How long a trial trains between two results, if this many trials can run at once."""
    return max(_MIN_STEP_S, trials / _RESULTS_PER_S)


def note_result(pending: PendingWork, store: Store, name: str, result: dict[str, Any]) -> None:
    """Record a result of `TrialRun.step`. Its large entries are removed, or Tune would keep them in each snapshot."""
    task = pending.trials[name]
    with contextlib.suppress(OSError, DtmecError):  # If the storage fails, the next round sees what is missing.
        if failure := result.pop("failure", None):
            pending.failures.add(task.job.key, f"trial {name}", failure)
            record = TrialRecord.load(store, task.folder)
            record.error = failure.cause
            record.save(store)
        else:
            pending.note_episodes(name, result["train_episodes"], result.get("step_s", 0.0))
            pending.notices += [f"warning: {warning}" for warning in result.pop("warnings")]
        if checkpoint := result.pop("checkpoint", None):
            summary, stop, evaluations = checkpoint
            pending.note_checkpoint(name, TrialRecord.parse(summary) or TrialRecord(task.folder), stop, evaluations)
    if result["done"]:
        pending.close_trial(name)
