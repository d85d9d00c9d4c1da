"""Finding the stored work that a folder's present study does not use."""

import contextlib
import os
import re

from dtmec_ray.errors import InputError
from dtmec_ray.learning.own.policies import PICKLE_FILE
from dtmec_ray.learning.policy_files import METADATA_FILE, WEIGHTS_FILE
from dtmec_ray.runs import upgrade
from dtmec_ray.runs.inventory import INDEX, required_state
from dtmec_ray.runs.records import EVALUATIONS, RECORD, TRIALS
from dtmec_ray.runs.store import Draft, Store

# Only files with these names are ours.
_OF_A_TRIAL = re.compile(rf"{TRIALS}/[^/]+/({RECORD}|stalled\.txt|checkpoint_\d+\.zip|totals_\d+\.json\.gz)")
_EVALUATION = re.compile(rf"{EVALUATIONS}/[0-9a-f_]+\.json")
_TUNE_LOG = re.compile(r"tune/[^/]+/(params\.(json|pkl)|result\.json|progress\.csv|events\.out\.tfevents\.[^/]+)")
_POLICY_FILES = (METADATA_FILE, WEIGHTS_FILE, PICKLE_FILE)


def unused_files(store: Store, *, final_states: bool) -> dict[str, dict[str, int]]:
    """The unused files and their sizes by kind, in the order in which they may be deleted."""
    manifest, inventory = required_state(store)
    if isinstance(inventory.store, Draft):  # An earlier release kept only the work of one study.
        return {}
    if manifest.is_tuning:
        raise InputError(f"{store.shown}: a tuning has no winner yet, so it is open what the study uses; run it first")
    inventory.read_evaluations(manifest.bounds)
    trained = [cell for cell in manifest.cells if cell.trains]
    folders = {inventory.record(cell).folder for cell in trained}
    unfinished = {
        inventory.record(cell).folder for cell in trained if inventory.status(cell) in ("unfinished", "failed")
    }
    names = {cell.name for cell in trained}
    sizes = {name: entry.size for part in ("state", "policies", "tune") for name, entry in store.listing(part).items()}
    of_trials = list(filter(_OF_A_TRIAL.fullmatch, sizes))
    old_trials = [name for name in of_trials if _folder_of(name) not in folders]

    policies = _policies_of(store, [name for name in old_trials if name.endswith(RECORD)])
    policies -= {each.policy for cell in trained for each in inventory.record(cell).checkpoints}
    policy_files = [f"{folder}/{name}" for folder in sorted(policies) for name in _POLICY_FILES]
    found = {
        # The study may name an earlier policy of this folder as a scheme.
        "policies": [name for name in policy_files if os.path.realpath(store.path(name)) not in manifest.files[""]],
        "evaluations": [name for name in sizes if _EVALUATION.fullmatch(name) and name not in inventory.used],
        "logs": [name for name in sizes if _TUNE_LOG.fullmatch(name) and name.split("/")[1] not in names],
        "files of an earlier release": list(filter(upgrade.OLD_FILE.fullmatch, sizes)),
        "trials": old_trials,
    }
    if final_states:
        finished = folders - unfinished
        found["final states"] = [name for name in of_trials if name.endswith(".zip") and _folder_of(name) in finished]
    with_sizes = {kind: {name: sizes[name] for name in files if name in sizes} for kind, files in found.items()}
    return {kind: files for kind, files in with_sizes.items() if files}


def delete_files(store: Store, unused: dict[str, dict[str, int]]) -> None:
    """Delete the files, and the folders that become empty."""
    for files in unused.values():
        store.each(store.delete, files)
        for folder in set(map(_folder_of, files)) if store.is_local else ():
            with contextlib.suppress(OSError):
                os.rmdir(store.path(folder))
    store.delete(INDEX)


def _policies_of(store: Store, record_files: list[str]) -> set[str]:
    records = [record for record in store.each(store.read_json, record_files) if isinstance(record, dict)]
    return {checkpoint["policy"] for record in records for checkpoint in record.get("checkpoints", ())}


def _folder_of(name: str) -> str:
    return name.rpartition("/")[0]
