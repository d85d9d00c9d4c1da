"""The folder `tune`: the study's learning curves in the files of Tune's own loggers, for `ExperimentAnalysis`."""

import tempfile
from pathlib import Path
from typing import Any

from dtmec_ray.files import digest
from dtmec_ray.runs.inventory import State
from dtmec_ray.runs.tensorboard import logged_rows, logged_trials

_WRITTEN = "state/tune.json"  # For each trial's name, a hash of what was logged, and Tune's own entry for it.
_SNAPSHOT = "tune/experiment_state-"


def write_tune_logs(state: State) -> None:
    """Write the logs of each trial that has changed since they were last written."""
    manifest, inventory = state
    store = inventory.store
    written: dict[str, list[Any]] = store.read_json(_WRITTEN) or {}
    trials = logged_trials(state)
    configs = {name: {"trial": name} | manifest.hyperparameters.get(cell.policy, {}) for name, cell in trials.items()}
    stamps = {}
    for name, cell in trials.items():
        policies = [checkpoint.sha256 for checkpoint in inventory.checkpoints(cell)]
        stamps[name] = digest(inventory.record(cell).folder, policies, cell.scorings["validation"], configs[name])
    if {name: stamp for name, (stamp, _) in written.items()} == stamps:
        return
    from ray.tune.utils import date_str

    changed = [name for name in trials if written.get(name, [None])[0] != stamps[name]]
    outdated = {*changed, *written.keys() - trials.keys()}
    present = store.listing("tune")
    old = [
        file
        for file in present
        if file.startswith(_SNAPSHOT) or ("tfevents" in file and file.split("/")[1] in outdated)
    ]
    store.each(store.delete, old)
    with tempfile.TemporaryDirectory() as scratch:
        for name, rows in zip(changed, store.each(lambda name: logged_rows(trials[name], state), changed), strict=True):
            written[name] = [stamps[name], _log(configs[name], rows, Path(scratch))]
        files = sorted(Path(scratch).glob("*/*"))
        store.each(lambda path: store.write(f"tune/{path.parent.name}/{path.name}", path.read_bytes()), files)
    store.write_json(f"{_SNAPSHOT}{date_str()}.json", {"trial_data": [written[name][1] for name in trials]})
    store.write_json(_WRITTEN, {name: written[name] for name in trials})


class _LoggedTrial:
    """What Tune's loggers need of a trial."""

    checkpoint = None

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        self.config = config
        self.evaluated_params = dict(config)
        self.local_path = str(folder / config["trial"])

    def init_local_path(self) -> None:
        Path(self.local_path).mkdir(exist_ok=True)


def _log(config: dict[str, Any], rows: list[dict[str, float]], folder: Path) -> Any:
    """Write one trial's files. Returns its entry in the file by which `ExperimentAnalysis` finds the trials."""
    from ray.train._internal.storage import StorageContext
    from ray.tune import PlacementGroupFactory
    from ray.tune.experiment import Trial
    from ray.tune.logger import CSVLoggerCallback, JsonLoggerCallback, TBXLoggerCallback

    name = config["trial"]
    about = {"trial_id": digest(name)[:8], "config": config}
    results = [row | about | {"training_iteration": n} for n, row in enumerate(rows)]
    logged: Any = _LoggedTrial(config, folder)
    logged.init_local_path()
    for logger in (JsonLoggerCallback(), CSVLoggerCallback(), TBXLoggerCallback()):
        for iteration, result in enumerate(results):
            logger.log_trial_result(iteration, logged, result)
        logger.log_trial_end(logged)
    with tempfile.TemporaryDirectory() as unused:
        storage = StorageContext(unused, "tune", trial_dir_name=name)
    trial = Trial("Trial", config=config, trial_id=about["trial_id"], storage=storage, stub=True)
    trial.placement_group_factory = PlacementGroupFactory([{"CPU": 1}])
    trial.relative_logdir = name
    trial.status = Trial.TERMINATED
    trial.run_metadata.last_result = results[-1]
    return trial.get_json_state()
