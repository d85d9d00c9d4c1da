"""A trial as Tune runs it, in a process on any node."""

import contextlib
import faulthandler
import re
import sys
import threading
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import ray
from ray import tune

from dtmec_ray.errors import DtmecError, Failure, StorageError, describe
from dtmec_ray.execution.nodes import Attempt, node_folder
from dtmec_ray.execution.trial import TrialRun
from dtmec_ray.runs.records import TrialRecord
from dtmec_ray.user_code.calls import is_users_file

_EARLIER = 0.7  # A trial reports its line after this share of `quiet_s`, before the driver warns.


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
