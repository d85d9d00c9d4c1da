"""The pending trials as one run of Tune, each in a process on any node."""

import contextlib
import faulthandler
import os
import re
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import ray
from ray import tune

from dtmec_ray.errors import DtmecError, Failure, RunError, StorageError, describe
from dtmec_ray.execution.console import LOG, QUIET_S, no_progress
from dtmec_ray.execution.nodes import MOST_DEMANDED, Attempt, node_folder
from dtmec_ray.execution.trial import TrialRun, note_result, step_s
from dtmec_ray.runs.pending_work import PendingWork
from dtmec_ray.runs.records import TrialRecord
from dtmec_ray.runs.store import Store
from dtmec_ray.user_code.location import is_users_file

_EARLIER = 0.7  # A trial reports its line after this share of `quiet_s`, before the driver warns.
# Spot nodes come and go, and a restart loses only the time since the last checkpoint.
_RESTARTS = 10
_USUAL_PENDING = 200
_LONGER = 5  # The warning about a stalled trial is repeated after this multiple of the time.


@dataclass(frozen=True)
class Assignment:
    """What all trials of one attempt share. The tasks stay in the object store until a trial needs its own."""

    attempt: Attempt
    tasks: dict[str, Any]
    step_s: float
    quiet_s: float  # The driver warns about a trial that gives no result for this long.


class Trial(tune.Trainable):
    """The Trainable for one trial. Tune restarts it if its process or its storage fails."""

    def setup(self, config: dict[str, Any], assignment: Assignment | None = None) -> None:
        if assignment is not None:
            self._assignment = assignment
        self._name: str = config["trial"]
        self._run: TrialRun | None = None
        self._crash_file: TextIO | None = None

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self.setup(new_config)
        return True

    def cleanup(self) -> None:
        if self._run is not None:
            self._run.close()
        if self._crash_file is not None:
            faulthandler.disable()
            self._crash_file.close()
            Path(self._crash_file.name).unlink(missing_ok=True)

    def step(self) -> dict[str, Any]:
        if self._run is None:
            assignment = self._assignment
            attempt = assignment.attempt
            try:
                attempt.enter()
            except StorageError:
                raise
            except (DtmecError, OSError) as error:
                return {"done": True, "failure": Failure(describe(error))}
            if crash := self._earlier_crash():
                return {"done": True, "failure": Failure(crash)}
            task = ray.get(assignment.tasks[self._name])
            self._stalled_file = TrialRecord(task.folder).stalled_file
            node = ray.util.get_node_ip_address()
            self._run = TrialRun(task, attempt.store, node, assignment.step_s)
        watchdog = threading.Timer(_EARLIER * self._assignment.quiet_s, self._say_where, [threading.get_ident()])
        watchdog.daemon = True
        watchdog.start()
        try:
            return self._run.step()
        finally:
            watchdog.cancel()

    def _say_where(self, thread: int) -> None:
        """Store the line of the user's code that is running, for the driver's warning about a stalled trial."""
        frames = traceback.extract_stack(sys._current_frames()[thread])
        if own := [frame for frame in frames if is_users_file(frame.filename)]:
            with contextlib.suppress(OSError, DtmecError):
                place = f"{own[-1].filename}, line {own[-1].lineno}"
                self._assignment.attempt.store.write(self._stalled_file, place)

    def _earlier_crash(self) -> str:
        """Where the user's code crashed this trial's last process. A restart would crash in the same way."""
        path = node_folder() / f"{self._assignment.attempt.run_id}_{self._name}.crash"
        report = path.read_text(errors="replace") if path.exists() else ""
        self._crash_file = path.open("w")
        faulthandler.enable(self._crash_file, all_threads=False)
        return crash_in_users_code(report)


def crash_in_users_code(report: str) -> str:
    """The cause and the place in a report of `faulthandler`; empty if no code of the user's was running."""
    cause = report.partition("\n")[0].rpartition(": ")[2]
    frames = re.findall(r'File "(.+)", line (\d+) in (\w+)', report)
    if not any(function == "guarded" for _, _, function in frames):
        return ""
    file, line, _ = next((frame for frame in frames if is_users_file(frame[0])), frames[0])
    return f"its process crashed: {cause} ({file}, line {line})"


def tune_trials(pending: PendingWork, attempt: Attempt, pump: Callable[[int], None], most_at_once: int) -> None:
    """Run the trials, calling `pump` with the count of unfinished ones between Tune's steps."""
    # Each snapshot covers every trial, so a fixed period would cost quadratic time.
    snapshot_s = max(10, len(pending.trials) // 4)
    os.environ.update(
        TUNE_DISABLE_SIGINT_HANDLER="1",
        TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1",
        # A cluster grows by the trials that wait for a core, and Tune would let only 200 wait.
        TUNE_MAX_PENDING_TRIALS_PG=str(max(_USUAL_PENDING, min(most_at_once, MOST_DEMANDED))),
        TUNE_GLOBAL_CHECKPOINT_S=str(snapshot_s),
        TUNE_WARN_EXCESSIVE_EXPERIMENT_CHECKPOINT_SYNC_THRESHOLD_S="0",
    )
    tasks = {name: ray.put(task) for name, task in pending.trials.items()}
    assignment = Assignment(attempt, tasks, step_s(min(len(tasks), most_at_once)), QUIET_S)
    trainable = tune.with_parameters(Trial, assignment=assignment)
    trainable.__qualname__ = Trial.__name__  # What Ray's dashboard and `ps` show.
    gpus = {name: task.job.gpus for name, task in pending.trials.items()}
    if any(gpus.values()):  # Otherwise Tune gives each trial one CPU.
        trainable = tune.with_resources(trainable, lambda config: tune.PlacementGroupFactory([_needs(gpus, config)]))
    fitting = pending.most_at_once
    if fitting and fitting < min(most_at_once, len(tasks)):
        pending.notices.append(f"memory allows only {fitting} of these trials at once")
    watcher = Watcher(pending, attempt.store, pump)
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

    def __init__(self, pending: PendingWork, store: Store, pump: Callable[[int], None]) -> None:
        self._pending = pending
        self._store = store
        self._pump = pump
        self._open = len(pending.trials)
        self._heard_s: dict[str, float] = {}  # When each running trial last gave a result.
        # Our own problems do not hang, but a large one's first bounds take minutes.
        self._patience_s = {
            name: QUIET_S if task.job.plugins else _LONGER * QUIET_S for name, task in pending.trials.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its callbacks for a restore of its own, which is never used."""
        return {}

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        for name, heard_s in self._heard_s.items():
            if (quiet_s := time.monotonic() - heard_s) > self._patience_s[name]:
                self._patience_s[name] = _LONGER * quiet_s
                self._pending.notices.append(no_progress(f"trial {name}", quiet_s, self._place_of(name)))
        self._pump(self._open)

    def on_trial_start(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._heard_s[trial.config["trial"]] = time.monotonic()

    def on_trial_recover(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        name = trial.config["trial"]
        self._heard_s.pop(name, None)
        self._pending.notices.append(f"trial {name} lost its process or its storage, and starts again")

    def on_trial_result(
        self, iteration: int, trials: list[Any], trial: Any, result: dict[str, Any], **info: Any
    ) -> None:
        name = trial.config["trial"]
        self._heard_s[name] = time.monotonic()
        note_result(self._pending, self._store, name, result)

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._open -= 1
        self._heard_s.pop(trial.config["trial"], None)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self.on_trial_complete(iteration, trials, trial)
        cause = f"its process or its storage failed {trial.num_failures} times; it may be out of memory"
        note_result(self._pending, self._store, trial.config["trial"], {"done": True, "failure": Failure(cause)})

    def _place_of(self, name: str) -> str:
        with contextlib.suppress(OSError, DtmecError):
            return (self._store.read(TrialRecord(self._pending.trials[name].folder).stalled_file) or b"").decode()
        return ""
