"""Tune's own logs: a row for each point of a curve, and their copy in the run folder.

Tune writes to the driver's disk alone, so that no fault of the storage reaches it.
"""

import contextlib
import json
import tempfile
from pathlib import Path
from typing import Any

from ray.train._internal.storage import StorageContext
from ray.tune import PlacementGroupFactory
from ray.tune.experiment import Trial
from ray.tune.logger import CSVLoggerCallback, JsonLoggerCallback, TBXLoggerCallback
from ray.tune.utils import date_str

from dtmec_ray.runs.records import TrialRecord
from dtmec_ray.runs.store import Store

_STATE = "experiment_state-"


class LocalTrial:
    """What Tune's loggers and schedulers need of a trial, for one that runs without Ray."""

    checkpoint = None

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        self.config = config
        self.trial_id = Trial.generate_id()
        self.local_path = str(folder / config["trial"])
        self._folder = folder
        self.init_local_path()

    def init_local_path(self) -> None:
        Path(self.local_path).mkdir(exist_ok=True)

    def add_to_snapshot(self, last_result: dict[str, Any]) -> None:
        """Note it in the file by which `ExperimentAnalysis` finds an experiment's trials."""
        name = self.config["trial"]
        with tempfile.TemporaryDirectory() as unused:
            storage = StorageContext(unused, "tune", trial_dir_name=name)
        trial = Trial("Trial", config=self.config, trial_id=self.trial_id, storage=storage, stub=True)
        trial.placement_group_factory = PlacementGroupFactory([{"CPU": 1}])
        trial.relative_logdir = name
        trial.status = Trial.TERMINATED
        trial.run_metadata.last_result = last_result | {"config": self.config}
        path = next(self._folder.glob(f"{_STATE}*"), self._folder / f"{_STATE}{date_str()}.json")
        earlier = json.loads(path.read_text())["trial_data"] if path.exists() else []
        path.write_text(json.dumps({"trial_data": [*earlier, trial.get_json_state()]}))


class TuneLogs:
    """A trial that starts or resumes sends its whole curve, and each point is logged once."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._loggers = (JsonLoggerCallback(), CSVLoggerCallback(), TBXLoggerCallback())
        self._logged: dict[str, tuple[int, float]] = {}  # Each trial's count of rows, and the last one's episodes.
        self._folder: Path | None = None
        self._copied: dict[Path, int] = {}
        self._complete: list[str] = []
        self._old = {file for file in store.listing("tune") if "tfevents" in file or _STATE in file}
        newest = max((file for file in self._old if _STATE in file), default=None)
        self._earlier = ((newest and store.read_json(newest)) or {}).get("trial_data", [])

    def log(self, trial: Any, rows: list[dict[str, float]], *, done: bool) -> None:
        name = trial.config["trial"]
        for row in rows:
            count, episodes = self._logged.get(name, (0, -1))
            if row["train_episodes"] > episodes:
                self._logged[name] = (count + 1, row["train_episodes"])
                about = {"training_iteration": count, "trial_id": trial.trial_id, "config": trial.config}
                for logger in self._loggers:
                    logger.log_trial_result(count, trial, row | about | {"done": done and row is rows[-1]})
        self._folder = Path(trial.local_path).parent

    def end(self, trial: Any, *, finished: bool) -> None:
        """Close the trial's files. That also writes its row of TensorBoard's HParams."""
        trial.evaluated_params = dict(trial.config)  # Tune counts only the key of its grid.
        for logger in self._loggers:
            logger.log_trial_end(trial)
        if finished:
            self._complete.append(trial.config["trial"])

    def copy(self) -> None:
        """Bring the run folder's copy up to date. Another thread may go on logging meanwhile."""
        if self._folder is None:
            return
        complete = list(self._complete)
        store = self._store
        now = {path: path.stat().st_mtime_ns for path in (*self._folder.glob("*/*"), *self._folder.glob(f"{_STATE}*"))}
        changed = [path for path, changed_ns in now.items() if self._copied.get(path) != changed_ns]
        # The events of an earlier attempt would double the points that this one has logged again.
        restarted = {f"tune/{path.parent.name}" for path in changed if "tfevents" in path.name}
        stale = {file for file in self._old if file.rpartition("/")[0] in restarted}
        store.each(store.delete, stale)
        self._old -= stale
        store.each(self._copy_file, changed)
        self._copied |= now
        store.each(self._mark, complete)
        del self._complete[: len(complete)]

    def _copy_file(self, path: Path) -> None:
        if not path.name.startswith(_STATE):
            self._store.write(f"tune/{path.parent.name}/{path.name}", path.read_bytes())
            return
        with contextlib.suppress(json.JSONDecodeError):  # Tune is writing it; the next copy has it.
            state = json.loads(path.read_bytes())
            # `ExperimentAnalysis` reads only the newest of these files, so it must list earlier attempts' trials too.
            trials = {
                json.loads(trial[0])["config"]["trial"]: trial for trial in (*self._earlier, *state["trial_data"])
            }
            self._store.write_json(f"tune/{path.name}", state | {"trial_data": list(trials.values())})

    def _mark(self, name: str) -> None:
        record = TrialRecord.load(self._store, name)
        record.logged = True
        record.save(self._store)
