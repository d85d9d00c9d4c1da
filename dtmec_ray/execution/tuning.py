"""A backlog's trials as one run of Tune."""

import contextlib
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import ray
from ray import tune
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler

from dtmec_ray.errors import DtmecError, RunError, describe
from dtmec_ray.execution.background import repeated
from dtmec_ray.execution.console import LOG, QUIET_S, no_progress
from dtmec_ray.execution.nodes import MOST_DEMANDED, Attempt
from dtmec_ray.execution.trainable import Assignment, Trial
from dtmec_ray.execution.tune_logs import TuneLogs
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.records import TrialRecord
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import TrialJob

# Spot nodes come and go, and a restart loses only the time since the last checkpoint.
_RESTARTS = 10
# Tune's loop takes one result at a time, so many trials report less often and send several points at once.
_RESULTS_PER_S = 10
_MIN_STEP_S = 2.0
_USUAL_PENDING = 200
_LONGER = 5  # A trial that was named for its silence is named again after this many times as long.


def step_s(trials: int) -> float:
    """How long a trial trains between results, when that many could run at once."""
    return max(_MIN_STEP_S, trials / _RESULTS_PER_S)


def tune_trials(backlog: Backlog, attempt: Attempt, pump: Callable[[int], None], most_at_once: int) -> None:
    """Run the trials, calling `pump` with the count of unfinished ones between Tune's steps."""
    # Each snapshot covers every trial, so a fixed period would cost quadratic time.
    snapshot_s = max(10, len(backlog.trials) // 4)
    os.environ.update(
        TUNE_DISABLE_SIGINT_HANDLER="1",
        TUNE_DISABLE_STRICT_METRIC_CHECKING="1",
        TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1",
        # A cluster grows by the trials that wait for a core, and Tune would let only 200 wait.
        TUNE_MAX_PENDING_TRIALS_PG=str(max(_USUAL_PENDING, min(most_at_once, MOST_DEMANDED))),
        TUNE_GLOBAL_CHECKPOINT_S=str(snapshot_s),
        TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S="0",
    )
    jobs = {name: ray.put(job) for name, job in backlog.trials.items()}
    assignment = Assignment(attempt, jobs, step_s(min(len(jobs), most_at_once)), QUIET_S)
    trainable = tune.with_parameters(Trial, assignment=assignment)  # Tune gives each one CPU.
    trainable.__qualname__ = Trial.__name__  # What Ray's dashboard and `ps` show.
    fitting = backlog.most_at_once
    if fitting and fitting < min(most_at_once, len(jobs)):
        backlog.notices.append(f"memory allows only {fitting} of these trials at once")
    logs = TuneLogs(attempt.store)
    watcher = Watcher(backlog, attempt.store, logs, pump)
    with tempfile.TemporaryDirectory() as scratch, repeated(logs.copy, snapshot_s):
        tuner = tune.Tuner(
            trainable,
            param_space=_space({name: backlog.hyperparameters[name] for name in jobs}),
            tune_config=tune.TuneConfig(
                scheduler=AshaByGroup(backlog.trials),
                reuse_actors=True,
                max_concurrent_trials=fitting if fitting and fitting < most_at_once else None,
                trial_name_creator=lambda trial: trial.config["trial"],
                trial_dirname_creator=lambda trial: trial.config["trial"],
            ),
            run_config=tune.RunConfig(
                name="tune",
                storage_path=scratch,
                callbacks=[watcher],
                failure_config=tune.FailureConfig(max_failures=_RESTARTS),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                verbose=0,
            ),
        )
        try:
            tuner.fit()
        except tune.TuneError as error:
            raise RunError(f"Tune failed ({describe(error)}); see {LOG}, and run the same command to resume") from error


def _space(values: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """A grid over the trials' names, by which the other values are looked up."""

    def looked_up(key: str) -> Any:
        return tune.sample_from(lambda config: values[config["trial"]][key])

    return {"trial": tune.grid_search(list(values))} | {key: looked_up(key) for key in next(iter(values.values()))}


class Watcher(tune.Callback):
    """An error in a callback ends the whole study. So a fault in keeping one trial's books fails that trial alone."""

    def __init__(self, backlog: Backlog, store: Store, logs: TuneLogs, pump: Callable[[int], None]) -> None:
        self._backlog = backlog
        self._store = store
        self._logs = logs
        self._pump = pump
        self._open = len(backlog.trials)
        self._records: dict[str, TrialRecord] = {}
        self._heard_s: dict[str, float] = {}  # When each running trial last gave a result.
        # Our own problems do not hang, but a large one's first bounds take minutes.
        self._patience_s = {
            name: QUIET_S if job.world.plugins or job.agent.plugins else _LONGER * QUIET_S
            for name, job in backlog.trials.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its callbacks for a restore of its own, which is never used."""
        return {}

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        for name, heard_s in self._heard_s.items():
            if (quiet_s := time.monotonic() - heard_s) > self._patience_s[name]:
                self._patience_s[name] = _LONGER * quiet_s
                self._backlog.notices.append(no_progress(f"trial {name}", quiet_s, self._place_of(name)))
        self._pump(self._open)

    def on_trial_start(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._heard_s[trial.config["trial"]] = time.monotonic()

    def on_trial_recover(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        name = trial.config["trial"]
        self._heard_s.pop(name, None)
        self._backlog.notices.append(f"trial {name} lost its process or its storage, and starts again")

    def on_trial_result(
        self, iteration: int, trials: list[Any], trial: Any, result: dict[str, Any], **info: Any
    ) -> None:
        name = trial.config["trial"]
        self._heard_s[name] = time.monotonic()
        if "failure" in result:
            if result.get("in_code"):
                self._backlog.faulty.add(name)
            self._backlog.is_refused |= result.get("refused", False)
            self._fail(name, result["failure"])
            return
        # Taken out, or Tune would keep them in every snapshot.
        rows = result["news"].pop("rows")
        data = result["news"].pop("record")
        for warning in set(result["news"].pop("warnings")) - self._backlog.warned:
            self._backlog.warned.add(warning)
            self._backlog.notices.append(f"warning: {warning}")
        record = TrialRecord.parse(name, data)
        self._backlog.note_progress(record, result["train_episodes"])
        if record != self._records.get(name):
            self._records[name] = record
            self._backlog.queue_refinements(record)
        with contextlib.suppress(OSError):  # The driver's own disk may be full; the curve is in the record.
            self._logs.log(trial, rows, done=record.finished)

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        name = trial.config["trial"]
        backlog = self._backlog
        self._open -= 1
        self._heard_s.pop(name, None)
        record = self._records.pop(name, TrialRecord(name))
        try:
            is_paused = backlog.trials[name].pause_at is not None
            if name not in backlog.failures and not record.finished and not is_paused:
                record = TrialRecord.load(self._store, name)
                record.status = "stopped"
                record.save(self._store)
                record.prune(self._store, 0)
            self._logs.end(trial, finished=record.finished)
        except (OSError, DtmecError) as error:
            self._fail(name, describe(error))
        backlog.close_trial(record)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._open -= 1
        self._heard_s.pop(trial.config["trial"], None)
        cause = f"its process or its storage failed {trial.num_failures} times; it may be out of memory"
        self._fail(trial.config["trial"], cause)

    def _place_of(self, name: str) -> str:
        try:
            return (self._store.read(TrialRecord(name).stalled_file) or b"").decode()
        except (OSError, DtmecError):
            return ""

    def _fail(self, name: str, cause: str) -> None:
        self._backlog.failures[name] = f"trial {name}: {cause}"
        with contextlib.suppress(OSError, DtmecError):  # The failure may be that nothing can be written.
            record = TrialRecord.load(self._store, name)
            if record.finished:
                return  # Its training stands, even if it cannot be scored again or logged.
            record.status = "failed"
            record.error = cause
            record.save(self._store)
            self._backlog.queue_refinements(record)


class AshaByGroup(FIFOScheduler):
    """One ASHA for each scheme, scenario and seed. So neither two schemes nor two seeds of one setting compete."""

    def __init__(self, jobs: dict[str, TrialJob]) -> None:
        super().__init__()
        groups: dict[tuple[str | None, int], list[TrialJob]] = defaultdict(list)
        for job in jobs.values():
            if job.asha_group and job.training.episodes:
                groups[job.asha_group, job.seed].append(job)
        ashas = {
            rivals: ASHAScheduler(
                time_attr="train_episodes",
                metric=group[0].measures.main.column,
                mode="max" if group[0].measures.higher_is_better else "min",
                max_t=max(job.training.episodes for job in group) + 1,
                grace_period=min(job.training.stops[1] for job in group),
                reduction_factor=group[0].reduction_factor,
            )
            for rivals, group in groups.items()
        }
        self._asha = {name: ashas.get((job.asha_group, job.seed)) for name, job in jobs.items()}

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        if asha := self._asha.get(trial.config["trial"]):
            asha.on_trial_add(tune_controller, trial)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        asha = self._asha.get(trial.config["trial"])
        return str(asha.on_trial_result(tune_controller, trial, result) if asha else self.CONTINUE)
