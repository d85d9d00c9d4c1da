"""Converting the run folders and configs of releases up to 0.4. Only this module and `old_work` know those releases.

Their manifest has format 1. The first three releases all called themselves 0.1.0; here they are 0.1, 0.2 and 0.3.
To read such a folder, its files are converted in memory.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dtmec_ray.config.yaml_files import Source, parse_yaml
from dtmec_ray.runs.manifest import CONFIG, CellRecord, Manifest
from dtmec_ray.runs.records import (
    EVALUATIONS,
    TRIALS,
    Checkpoint,
    TrialRecord,
    evaluation_key,
    save_evaluation,
    stops_left,
    stored_name,
)
from dtmec_ray.runs.store import Draft, Store
from dtmec_ray.user_code.data_files import DataFile

Keys = dict[str, Any]
OLD_FILE = re.compile(
    r"state/((manifest_1|adopted|winners|sources|index)|(details|levels|bounds|reads)/[0-9a-f_l]+)\.json"
)
_FIRST_MEASURES = ["objective_j", "misses", "lower_bound_j"]  # The measures of a record that does not list them.
_BEFORE_0_4 = {"normalise": "running", "reward_limit": None, "random_start": False}  # The defaults on a user's env.
MAPPO_BEFORE_0_5 = {"lambda_": 0.8}  # Also on a user's env.


def study_keys(part: Keys) -> Keys:
    """Upgrade the keys of a sub-study. An old `config.yaml` gets the values that its release did not write."""
    search = part.get("search")
    is_resolved = "training" not in part and {"scenario", "schemes", "evaluation", "sweep"} <= part.keys()
    if not (is_resolved and isinstance(search, Mapping) and {"samples", "reduction_factor"} <= search.keys()):
        return part
    part = part | {"search": {"keep": "all", **search}}
    if not isinstance(part["scenario"], Mapping) or "env" not in part["scenario"]:
        return part
    schemes = []
    for scheme in part["schemes"]:
        training = scheme.get("training") if isinstance(scheme, Mapping) else None
        if isinstance(training, Mapping) and "soft_clip_j" in training:
            keys = {key: value for key, value in training.items() if key != "soft_clip_j"}
            if str(scheme.get("algorithm")).lower() == "mappo":
                keys["rllib"] = MAPPO_BEFORE_0_5 | keys.get("rllib", {})
            schemes.append({**scheme, "training": (_BEFORE_0_4 if "algorithm" in scheme else {}) | keys})
        else:
            schemes.append(scheme)
    return part | {"schemes": schemes}


def in_memory(old: Keys, store: Store) -> tuple[Manifest, Store]:
    """The folder in today's format, under its old hashes."""
    draft = Draft(store)
    winners = store.read_json("state/winners.json") or {}
    names = {key: trial["name"] for key, trial in old["trials"].items()}
    records = dict(zip(names, store.each(lambda name: old_record(store, name), names.values()), strict=True))
    files = [name for folder in ("state/levels", "state/details") for name in store.listing(folder)]
    held = {name.rpartition("/")[2].removesuffix(".json") for name in files}
    held |= {name[:12] + " details" for name in held}
    cells = []
    failures = {}
    for entry in (*old.get("tuning", ()), *old["cells"]):
        record = records.get(entry["trial"]) or old_record(store, "")
        cell = _cell_record(entry, old, record, held)
        trial = trial_record(record, f"{TRIALS}/{cell.policy}", cell.stops, [])
        if cell.trains:
            trial.save(draft)
            copy_validations(draft, record, cell, trial)
        cells.append((cell, entry, trial))
        if cause := next((each for key, each in old["failures"].items() if entry["key"] in key), ""):
            failures[cell.policy] = cause
    store.each(lambda each: copy_evaluations(draft, each[1]["key"], each[1].get("details"), each[0], each[2]), cells)
    manifest = Manifest(
        cells=[cell for cell, _, _ in cells],
        tuning=list(_tuning_rows(old.get("tuning", ()), winners)),
        test_sets=old.get("test_sets", {}),
        warnings=[*old.get("warnings", ()), *_unchecked_trials(old, store)],
        failures=failures,
    )
    return manifest, draft


def release_of(old: Keys) -> float:
    """The release that created the folder."""
    if "began_with" in old:
        return float(old["began_with"].rpartition(".")[0])
    if old.get("target_every_counted"):
        return 0.3
    return 0.2 if old.get("rllib_checked") else 0.1


def config_parts(store: Store) -> dict[str, Keys]:
    config = parse_yaml((store.read(CONFIG) or b"{}").decode(errors="replace"), Source(CONFIG))
    return dict(config.get("include", {"": config})) if config else {}


def _unchecked_trials(old: Keys, store: Store) -> Iterator[str]:
    """A warning for a folder of 0.1 whose trials may not have been trained as its config says."""
    names = []
    for part in config_parts(store).values() if "began_with" not in old and release_of(old) == 0.1 else ():
        sweeps_rllib = any(key.startswith("training.rllib") for key in (*part["sweep"], *part["search"]["space"]))
        for scheme in part["schemes"]:
            is_plain = scheme.get("algorithm") in ("ddqn", "dqn") and not scheme["training"].get("rllib")
            if "algorithm" in scheme and (sweeps_rllib or not is_plain):
                names.append(scheme["name"])
    if names:
        yield (
            f"{', '.join(dict.fromkeys(names))}: trained by a release that ignored some RLlib settings, such as "
            "dueling, and crippled PPO's critic. Run the study here again: that trains again what was wrong."
        )


def old_record(store: Store, name: str) -> Keys:
    first = {
        "status": "unfinished",
        "checkpoints": [],
        "curve": [],
        "error": "",
        "nodes": [],
        "in_training": _FIRST_MEASURES[:2],
        "in_validation": _FIRST_MEASURES,
        "higher_is_better": False,
        "definitions": {},
        "training_s": math.nan,
    }
    return first | ((name and store.read_json(f"{TRIALS}/{name}/record.json")) or {})


def _columns(old: Keys) -> dict[str, str]:
    splits = (("train", old["in_training"]), ("validation", old["in_validation"]))
    return {
        f"{split}_{name}": stored_name(split, name, old["definitions"]) for split, names in splits for name in names
    }


def _cell_record(entry: Keys, manifest: Keys, old: Keys, held: set[str]) -> CellRecord:
    """Convert a cell of the old manifest. `held` names the optional evaluations that the folder has."""
    trial = manifest["trials"].get(entry["trial"], {})
    stops = trial.get("stops", [])
    reached = old["checkpoints"][-1]["episodes"] if old["checkpoints"] else 0
    uses = {
        "validation": trial or "setting" in entry or f"{entry['key']}_all" in held,
        "level": entry["key"] in held,
        "test": "setting" not in entry,
        "details": f"{entry.get('details')} details" in held,
    }
    scorings = {use: f"{entry['key']} {use}" for use, is_held in uses.items() if is_held}
    return CellRecord(
        part=entry["part"],
        scheme=entry["scheme"],
        point=entry["point"],
        seed=entry["seed"],
        setting=entry.get("setting"),
        name=trial.get("name") or f"{entry['scheme']} {entry['point'] or ''}".strip(),
        policy=entry["trial"] or entry["key"],
        scorings=scorings,
        columns=_columns(old) if trial else {},
        selected_by=old["in_validation"][0],
        sign=-1 if old["higher_is_better"] else 1,
        test_set=entry.get("test_set", ""),
        stops=[stop for stop in stops if stop <= reached or old["status"] != "stopped"],
        budget=max(stops, default=0),
        is_stopped=old["status"] == "stopped",
    )


def trial_record(old: Keys, folder: str, stops: list[int], reads: list[DataFile]) -> TrialRecord:
    """Convert an old record. Release 0.1 kept no curve, so its checkpoints serve as the curve's points."""
    columns = _columns(old)
    record = TrialRecord(folder, error=old["error"], nodes=old["nodes"], reads=reads)
    for each in old["checkpoints"]:
        after = record.checkpoints[-1].episodes if record.checkpoints else -1
        last = {f"validation_{name}": each["validation"][name] for name in old["in_validation"]}
        points = {each["episodes"]: {"train_episodes": each["episodes"]} | last}
        points |= {point["train_episodes"]: point for point in old["curve"]}
        curve = []
        for episodes in sorted(episodes for episodes in points if after < episodes <= each["episodes"]):
            point = {key: value for key, value in points[episodes].items() if key not in columns}
            point["scores"] = {columns[key]: value for key, value in points[episodes].items() if key in columns}
            curve.append(point)
        stop = stops_left(stops, record.checkpoints)[0]
        checkpoint = Checkpoint(stop, each["episodes"], each["policy"], each["sha256"], curve, old["training_s"])
        record.checkpoints.append(checkpoint)
    return record


def copy_validations(store: Store, old: Keys, cell: CellRecord, trial: TrialRecord, present: Any = ()) -> None:
    for each, checkpoint in zip(old["checkpoints"], trial.checkpoints, strict=True):
        key = evaluation_key(cell.scorings["validation"], cell.policy, checkpoint)
        if key not in present:
            save_evaluation(store, key, {"means": each["validation"]}, trial.reads)


def copy_evaluations(
    store: Store, old_key: str, details_key: str | None, cell: CellRecord, trial: TrialRecord, present: Any = ()
) -> None:
    """Copy the old evaluations that are not `present` yet."""
    checkpoints: Sequence[Checkpoint | None] = trial.checkpoints if cell.trains else [None]
    for checkpoint in checkpoints:
        ending = f"{checkpoint.episodes if checkpoint else 0:06d}.json"
        files = {"test": f"{EVALUATIONS}/{old_key}_{ending}", "details": f"state/details/{details_key}_{ending}"}
        if not cell.trains:
            files |= {"level": f"state/levels/{old_key}.json", "validation": f"state/levels/{old_key}_all.json"}
        for use in files.keys() & cell.scorings.keys():
            key = evaluation_key(cell.scorings[use], cell.policy, checkpoint)
            result = None if key in present else store.read_json(files[use])
            sha256 = checkpoint.sha256 if checkpoint else ""
            if not result or result.pop("policy_sha256", sha256) != sha256:
                continue
            if use == "test":
                result["rounds"] = [row.pop("rounds_j") for row in result["rows"]]
            elif use != "details":
                on_curve = {name.removeprefix("validation_"): mean for name, mean in result["point"].items()}
                result = {"means": result.get("validation", on_curve) if cell.columns or use != "level" else on_curve}
            save_evaluation(store, key, result, trial.reads)


def _tuning_rows(entries: Sequence[Keys], winners: Keys) -> Iterator[Keys]:
    by_setting: dict[tuple[str, str, int], list[Keys]] = {}
    for entry in entries:
        if entry["tuning"] in winners:
            by_setting.setdefault((entry["part"], entry["scheme"], entry["setting"]), []).append(entry)
    for first, *others in by_setting.values():
        ended = winners[first["tuning"]]
        standing = ended["settings"][first["setting"]]
        row = {key: first[key] for key in ("part", "scheme", "point", "setting")}
        row |= {"seeds": 1 + len(others) if first["trial"] else 0, "column": first["main"]}
        yield (
            row
            | standing
            | {"score": standing.get("validation", math.nan), "chosen": first["setting"] == ended["winner"]}
        )
