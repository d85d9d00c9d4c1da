"""What the driver does with the results that a trial reports, under Tune or in its own process."""

import contextlib
from typing import Any

from dtmec_ray.errors import DtmecError
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.records import TrialRecord
from dtmec_ray.runs.store import Store

# Tune's loop takes one result at a time, so many trials report less often.
_RESULTS_PER_S = 10
_MIN_STEP_S = 2.0


def step_s(trials: int) -> float:
    """How long a trial trains between two results, if this many trials can run at once."""
    return max(_MIN_STEP_S, trials / _RESULTS_PER_S)


def note_result(backlog: Backlog, store: Store, name: str, result: dict[str, Any]) -> None:
    """Record a result of `TrialRun.step`. Its large entries are removed, or Tune would keep them in each snapshot."""
    task = backlog.trials[name]
    with contextlib.suppress(OSError, DtmecError):  # If the storage fails, the next round sees what is missing.
        if failure := result.pop("failure", None):
            backlog.failures.add(task.job.key, f"trial {name}", failure)
            record = TrialRecord.load(store, task.folder)
            record.error = failure.cause
            record.save(store)
        else:
            backlog.note_episodes(name, result["train_episodes"], result.get("step_s", 0.0))
            backlog.notices += [f"warning: {warning}" for warning in result.pop("warnings")]
        if checkpoint := result.pop("checkpoint", None):
            summary, stop, evaluations = checkpoint
            backlog.note_checkpoint(name, TrialRecord.parse(summary) or TrialRecord(task.folder), stop, evaluations)
    if result["done"]:
        backlog.close_trial(name)
