"""Running a study's outstanding work: trials in Tune, and refinements beside them."""

import contextlib
import os
import uuid
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import ray
from ray import tune
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler

from dtmec_ray.execution import shared_storage
from dtmec_ray.execution.pool import RefinerPool
from dtmec_ray.execution.trial import Assignment, Trial
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.records import TrialRecord
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import TrialJob

# Spot nodes come and go, and a restart loses only the time since the last checkpoint.
_RESTARTS = 10


def run_backlog(backlog: Backlog, store: Store, *, embedded: bool, show: Callable[[], None]) -> None:
    """Work the backlog off. Failures are noted in it and stop nothing else."""
    run_id = uuid.uuid4().hex
    shared_storage.mark(store, run_id)
    if not embedded:
        shared_storage.check_nodes(store, run_id)
    pool = RefinerPool(store, run_id)

    def pump(*, training: bool, wait_s: float = 0.0) -> None:
        while backlog.refinements:
            pool.add(backlog.refinements.popleft())
        pool.pump(training=training, wait_s=wait_s)
        backlog.refined = pool.finished
        backlog.failures |= pool.failures
        show()

    try:
        if backlog.trials:
            _tune(backlog, Assignment(store, run_id, {n: ray.put(job) for n, job in backlog.trials.items()}), pump)
        while backlog.refinements or pool.busy:
            pump(training=False, wait_s=0.2)
    finally:
        pool.close()


class _Watcher(tune.Callback):
    """Tune only logs an error in most callbacks, so nothing here decides a result: the run folder does."""

    def __init__(self, backlog: Backlog, store: Store, pump: Callable[..., None]) -> None:
        self._backlog, self._store, self._pump = backlog, store, pump
        self._open = len(backlog.trials)
        self._cores = ray.cluster_resources().get("CPU", 1)

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its callbacks for a restore of its own, which is never used."""
        return {}

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        self._pump(training=self._open >= self._cores)

    def on_trial_result(
        self, iteration: int, trials: list[Any], trial: Any, result: dict[str, Any], **info: Any
    ) -> None:
        name = trial.config["trial"]
        if "failure" in result:
            self._fail(name, result["failure"])
            return
        self._backlog.episodes[name] = result["train_episodes"]
        if "objective_j" in result:
            self._backlog.queue_refinements(TrialRecord.load(self._store, name))

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        name, backlog = trial.config["trial"], self._backlog
        self._open -= 1
        if "failure" in trial.last_result:
            self._fail(name, trial.last_result["failure"])
        record = TrialRecord.load(self._store, name)
        if name not in backlog.failures and not record.finished:
            record.status = "stopped"
            record.save(self._store)
            record.prune(self._store, 0)
        backlog.queue_refinements(record)
        backlog.close_trial(record)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._open -= 1
        self._fail(trial.config["trial"], f"its process died {trial.num_failures} times; it may be out of memory")

    def _fail(self, name: str, cause: str) -> None:
        self._backlog.failures[name] = f"trial {name}: {cause}"
        with contextlib.suppress(OSError):  # The failure may be that nothing can be written.
            record = TrialRecord.load(self._store, name)
            record.status, record.error = "failed", cause
            record.save(self._store)


class _AshaAmongRivals(FIFOScheduler):
    """One ASHA for each scheme and scenario, so that schemes are tuned equally and never against each other."""

    def __init__(self, jobs: dict[str, TrialJob]) -> None:
        super().__init__()
        groups: dict[str, list[TrialJob]] = defaultdict(list)
        for job in jobs.values():
            if job.rivals and job.training.episodes:
                groups[job.rivals].append(job)
        ashas = {
            rivals: ASHAScheduler(
                time_attr="train_episodes",
                metric="objective_j",
                mode="min",
                max_t=max(job.training.episodes for job in group) + 1,
                grace_period=min(job.training.stops[1] for job in group),
                reduction_factor=group[0].reduction_factor,
            )
            for rivals, group in groups.items()
        }
        self._asha = {name: ashas[job.rivals] for name, job in jobs.items() if job.rivals in ashas}

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        if asha := self._asha.get(trial.config["trial"]):
            asha.on_trial_add(tune_controller, trial)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        asha = self._asha.get(trial.config["trial"])
        return str(asha.on_trial_result(tune_controller, trial, result) if asha else self.CONTINUE)


def _tune(backlog: Backlog, assignment: Assignment, pump: Callable[..., None]) -> None:
    store = assignment.store
    os.environ.update(
        TUNE_DISABLE_SIGINT_HANDLER="1",
        TUNE_DISABLE_STRICT_METRIC_CHECKING="1",
        # Each snapshot copies every trial's logs, so a fixed period would cost quadratic time.
        TUNE_GLOBAL_CHECKPOINT_S=str(max(10, len(backlog.trials) // 4)),
        TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S="0",
    )
    trainable = tune.with_parameters(Trial, assignment=assignment)  # Tune gives each one CPU.
    trainable.__qualname__ = Trial.__name__  # What Ray's dashboard and `ps` show.
    tune.Tuner(
        trainable,
        param_space={"trial": tune.grid_search(list(backlog.trials))},
        tune_config=tune.TuneConfig(
            scheduler=_AshaAmongRivals(backlog.trials),
            reuse_actors=True,
            trial_name_creator=lambda trial: trial.config["trial"],
            trial_dirname_creator=lambda trial: trial.config["trial"],
        ),
        run_config=tune.RunConfig(
            name="tune",
            storage_path=store.path(),
            storage_filesystem=store.filesystem,
            callbacks=[_Watcher(backlog, store, pump)],
            failure_config=tune.FailureConfig(max_failures=_RESTARTS),
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            verbose=0,
        ),
    ).fit()
