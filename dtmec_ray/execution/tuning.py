"""A backlog's trials as one run of Tune."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any

import ray
from ray import tune

from dtmec_ray.errors import DtmecError, Failure, RunError, describe
from dtmec_ray.execution.console import LOG, QUIET_S, no_progress
from dtmec_ray.execution.nodes import MOST_DEMANDED, Attempt
from dtmec_ray.execution.trainable import Assignment, Trial
from dtmec_ray.execution.trial_results import note_result, step_s
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.records import TrialRecord
from dtmec_ray.runs.store import Store

# Spot nodes come and go, and a restart loses only the time since the last checkpoint.
_RESTARTS = 10
_USUAL_PENDING = 200
_LONGER = 5  # The warning about a stalled trial is repeated after this multiple of the time.


def tune_trials(backlog: Backlog, attempt: Attempt, pump: Callable[[int], None], most_at_once: int) -> None:
    """Run the trials, calling `pump` with the count of unfinished ones between Tune's steps."""
    # Each snapshot covers every trial, so a fixed period would cost quadratic time.
    snapshot_s = max(10, len(backlog.trials) // 4)
    os.environ.update(
        TUNE_DISABLE_SIGINT_HANDLER="1",
        TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1",
        # A cluster grows by the trials that wait for a core, and Tune would let only 200 wait.
        TUNE_MAX_PENDING_TRIALS_PG=str(max(_USUAL_PENDING, min(most_at_once, MOST_DEMANDED))),
        TUNE_GLOBAL_CHECKPOINT_S=str(snapshot_s),
        TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S="0",
    )
    tasks = {name: ray.put(task) for name, task in backlog.trials.items()}
    assignment = Assignment(attempt, tasks, step_s(min(len(tasks), most_at_once)), QUIET_S)
    trainable = tune.with_parameters(Trial, assignment=assignment)
    trainable.__qualname__ = Trial.__name__  # What Ray's dashboard and `ps` show.
    gpus = {name: task.job.gpus for name, task in backlog.trials.items()}
    if any(gpus.values()):  # Otherwise Tune gives each trial one CPU.
        trainable = tune.with_resources(trainable, lambda config: tune.PlacementGroupFactory([_needs(gpus, config)]))
    fitting = backlog.most_at_once
    if fitting and fitting < min(most_at_once, len(tasks)):
        backlog.notices.append(f"memory allows only {fitting} of these trials at once")
    watcher = Watcher(backlog, attempt.store, pump)
    with tempfile.TemporaryDirectory() as scratch:
        tuner = tune.Tuner(
            trainable,
            param_space={"trial": tune.grid_search(list(tasks))},
            tune_config=tune.TuneConfig(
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


def _needs(gpus: dict[str, float], config: dict[str, Any]) -> dict[str, float]:
    share = gpus[config["trial"]]
    return {"CPU": 1, "GPU": share} if share else {"CPU": 1}


class Watcher(tune.Callback):
    """Follows the trials. An error in a callback would end the study, so a storage error fails only its trial."""

    def __init__(self, backlog: Backlog, store: Store, pump: Callable[[int], None]) -> None:
        self._backlog = backlog
        self._store = store
        self._pump = pump
        self._open = len(backlog.trials)
        self._heard_s: dict[str, float] = {}  # When each running trial last gave a result.
        # Our own problems do not hang, but a large one's first bounds take minutes.
        self._patience_s = {
            name: QUIET_S if task.job.plugins else _LONGER * QUIET_S for name, task in backlog.trials.items()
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
        note_result(self._backlog, self._store, name, result)

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._open -= 1
        self._heard_s.pop(trial.config["trial"], None)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self.on_trial_complete(iteration, trials, trial)
        cause = f"its process or its storage failed {trial.num_failures} times; it may be out of memory"
        note_result(self._backlog, self._store, trial.config["trial"], {"done": True, "failure": Failure(cause)})

    def _place_of(self, name: str) -> str:
        with contextlib.suppress(OSError, DtmecError):
            return (self._store.read(TrialRecord(self._backlog.trials[name].folder).stalled_file) or b"").decode()
        return ""
