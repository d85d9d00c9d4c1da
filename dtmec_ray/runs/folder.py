"""Opening a run folder: refusing a study that conflicts with it, and recording one that fits."""

import json
import platform
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from dtmec_ray import migrations
from dtmec_ray.config.yaml_files import Source, dump_yaml, parse_yaml
from dtmec_ray.errors import InputError, warn
from dtmec_ray.migrations import FolderOrigin
from dtmec_ray.runs import joining, records, user_files
from dtmec_ray.runs.outputs import publish, require_free_or_ours
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import table_file
from dtmec_ray.studies.figure_checks import check_figure_keys
from dtmec_ray.studies.jobs import Cell, Work, default_folder, digest, trials_of
from dtmec_ray.studies.loading import Study, load_study, scoring_keys
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.user_code.plugins import HashedBefore
from dtmec_ray.version import __version__

CONFIG = "config.yaml"
VERSIONS = "versions.json"
_SUPERSEDED = "results_superseded.csv"
_CHANGED = "a data file, module or saved policy that it uses has changed"
_PACKAGES = ("ray", "torch", "gymnasium", "numpy", "scipy", "cvxpy", "clarabel", "pandas")


def open_study(
    study: str | Path | Mapping[str, Any],
    changes: Mapping[str, Any] | None,
    out: str | Path | None,
    *,
    trust: bool = False,
) -> tuple[Study, Store]:
    """A study and its folder. It has the defaults with which that folder began, and in a new one today's."""
    store = Store(out or default_folder(load_study(study, changes)))
    require_free_or_ours(store)
    manifest = records.load_manifest(store)
    origin = FolderOrigin.of(manifest)
    loaded = load_study(study, changes, origin.began_with)
    with_history = replace(
        loaded,
        trust=trust,
        hashed_before=HashedBefore(store.read_json(user_files.SOURCES) or {}, origin.hashes_text),
        first_scoring=_first_scoring(manifest, store),
        winners=winners_in(store),
        stored_trials=frozenset(manifest["trials"] if manifest else ()),
    )
    return with_history, store


def winners_in(store: Store) -> dict[str, int]:
    return {key: ended["winner"] for key, ended in (store.read_json(records.WINNERS) or {}).items()}


def _first_scoring(manifest: dict[str, Any] | None, store: Store) -> dict[str, Any]:
    if manifest is None:
        return {}
    if "first_scoring" in manifest:
        return dict(manifest["first_scoring"])
    stored = stored_study(store)  # Earlier releases let none of these keys change.
    return {name: scoring_keys(part) for name, part in stored.parts.items()} if stored else {}


def origin_of(store: Store) -> FolderOrigin:
    return FolderOrigin.of(records.load_manifest(store))


def stored_study(store: Store) -> Study | None:
    """The study that the folder holds."""
    text = store.read(CONFIG)
    if text is None:
        return None
    source = Source(f"{store.shown}/{CONFIG}")
    data = parse_yaml(text.decode(errors="replace"), source)
    release = origin_of(store).began_with
    try:
        if not isinstance(data, dict) or "format" not in data:
            raise InputError("not the config of a run")
        return replace(load_study(migrations.with_stored_keep(data), release=release), source=source)
    except InputError as error:
        raise InputError(f"{source.name}: {str(error).removeprefix('study: ')}") from None


def change_figure_keys(store: Store, changes: Mapping[str, Any]) -> None:
    """In the folder's config, of which nothing else changes."""
    if not changes:
        return
    for key in changes:
        if key.partition(".")[0] != "figures":
            raise InputError(f"--set {key}: a report takes figures.* keys alone; `dtmec run` takes all others")
    text = store.read(CONFIG)
    if text is None or stored_study(store) is None:
        raise InputError(f"{store.shown} is not a run folder: it has no {CONFIG}")
    if not (store.exists(records.MANIFEST) or table_file(store)):
        raise InputError(f"{store.shown} is not a run folder: it has no results.csv")
    data = parse_yaml(text.decode(errors="replace"), Source(CONFIG))
    changed = load_study(migrations.with_stored_keep(data), changes, origin_of(store).began_with)
    check_figure_keys(changed)
    for name, part in data.get("include", {"": data}).items():
        part["figures"] = changed.parts[name].figures.model_dump(mode="json", exclude_defaults=True)
    publish(store, {CONFIG: dump_yaml(data)})


def fit_into(work: Work, store: Store) -> Work:
    """`work`, joined with the seeds, schemes, sweep values and parts that the folder already has."""
    stored = stored_study(store)
    study = work.study
    if stored is None:
        return work
    manifest = records.load_manifest(store)
    origin = FolderOrigin.of(manifest)
    if manifest is None and table_file(store) and not store.exists("state/run_id"):
        raise InputError(
            f"{store.shown} holds a run's tables without its state, so it cannot be resumed; choose another --out"
        )
    if ("" in stored.parts) != ("" in study.parts):
        raise _conflict(store, ["include: one study has parts and the other has none"])
    old = stored.resolved()
    new = study.resolved()
    parts = dict(old.get("include", {"": old}))
    differences = []
    new_names = {}
    for name, part in new.get("include", {"": new}).items():
        held = parts.get(name, part)
        new_names[name] = joining.new_names(held, part)
        held = joining.renamed(held, new_names[name])
        found = joining.differences(held, part, origin)
        differences += [f"{name}: {line}" if name else line for line in found]
        parts[name] = part if found else joining.joined(held, part)
    if differences:
        raise _conflict(store, differences)
    joined = parts.get("") or new | {
        "include": {name: parts[name] for name in joining.union(list(old["include"]), list(new["include"]))}
    }
    if joined != new:
        work = plan_work(replace(study, parts=load_study(joined, release=origin.began_with).parts), work)
    if manifest:
        _require_sound_results(work, manifest, store)
        _require_same_inputs(work, manifest, new_names, store)
    return work


def _require_sound_results(work: Work, manifest: dict[str, Any], store: Store) -> None:
    """New work must not stand beside results that an earlier release got wrong."""
    origin = FolderOrigin.of(manifest)
    for cell in work.cells:
        scheme = next(each for each in work.study.parts[cell.part].schemes if each.name == cell.scheme)
        if fault := origin.fault_in(cell.world.corrections, scheme.algorithm, scheme.policy):
            raise InputError(
                f"{store.shown} was begun by an earlier release, in which {fault}. That affects {scheme.name}, "
                "so choose another --out. `dtmec report` still reads this folder"
            )


def _require_same_inputs(
    work: Work, manifest: dict[str, Any], new_names: dict[str, dict[str, str]], store: Store
) -> None:
    """`new_names` has, by part, those of the folder's schemes that the study calls otherwise."""
    stored = user_files.stored_digests(manifest, store)
    present = user_files.present_digests(work.plugins, stored)
    superseded = _superseded(work, manifest)  # These are trained again under another key; `record_study` says so.
    cells = {_identity(_entry(cell)): cell for cell in (*work.tuning_cells, *work.cells)}
    for entry in (*manifest.get("tuning", ()), *manifest["cells"]):
        scheme = new_names.get(entry["part"], {}).get(entry["scheme"], entry["scheme"])
        cell = cells.get(_identity(entry | {"scheme": scheme}))
        if cell is None:
            continue
        cause = ""
        if cell.lasting_key != entry.get("lasting_key", entry["key"]) and entry["trial"] not in superseded:
            cause = _CHANGED
        for plugin in reversed(cell.plugins):
            if changed := user_files.changed_files(plugin, stored, present, manifest):
                is_code = ".py" in changed[0]
                what = f"{plugin.reference} or a module that it imports has changed" if is_code else _CHANGED
                cause = f"{what}: {', '.join(changed[:5])}"
        if cause and _has_results(entry, manifest, store):
            raise _conflict(store, [f"{scheme}: {cause}"])


def _has_results(cell: dict[str, Any], manifest: Any, store: Store) -> bool:
    """Code that never gave a result may be mended in place."""
    first_file = records.validation_file(cell["key"]) if "setting" in cell else records.evaluation_file(cell["key"], 0)
    if store.exists(first_file):
        return True
    return bool(cell["trial"] and records.TrialRecord.load(store, manifest["trials"][cell["trial"]]["name"]).episodes)


def trial_names(work: Work, store: Store) -> dict[str, str]:
    """A readable name for each trial, by key. A trial that the folder knows keeps its name."""
    known = (records.load_manifest(store) or {}).get("trials", {})
    trials = trials_of([*work.tuning_cells, *work.cells])
    return {key: known[key]["name"] if key in known else f"{job.label}_{key[:6]}" for key, job in trials.items()}


def record_study(work: Work, names: dict[str, str], store: Store) -> None:
    """Write the versions, the manifest and the config."""
    earlier = records.load_manifest(store)
    _set_aside(list(_superseded(work, earlier).values()), store)
    origin = FolderOrigin.of(earlier)
    in_packages = [plugin.reference for plugin in work.plugins if len(plugin.home.files) > len(plugin.sources)]
    if warning := origin.unknown_code_warning(in_packages):
        warn(f"{store.shown}: {warning}")

    versions = {"python": platform.python_version(), "machine": platform.machine(), "dtmec-ray": __version__}
    versions |= {package: metadata.version(package) for package in _PACKAGES}
    history = store.read_json(VERSIONS) or []
    if versions not in history:
        publish(store, {VERSIONS: json.dumps([*history, versions])})
    cells = work.settled().cells
    jobs = trials_of([*work.tuning_cells, *cells])
    trials = {key: {"name": names[key], "stops": job.training.stops} for key, job in jobs.items()}
    manifest = {"format": records.FORMAT, "cells": list(map(_entry, cells)), "trials": trials, "failures": {}}
    manifest["tuning"] = [
        _entry(cell) | {"tuning": tuning.key} for tuning in work.tunings for each in tuning.settings for cell in each
    ]
    study = work.study
    todays = {name: scoring_keys(part) for name, part in study.parts.items()}
    manifest["first_scoring"] = todays | dict(study.first_scoring)
    manifest["files"] = user_files.manifest_digests(work.plugins, earlier, store)
    manifest["test_sets"] = {name: each._asdict() for name, each in work.test_sets.items()}
    manifest["warnings"] = list(dict.fromkeys(work.warnings))
    store.write_json(records.MANIFEST, manifest | origin.manifest_keys())
    # Last, since an earlier release's says how it was first scored.
    publish(store, {CONFIG: dump_yaml(study.resolved())})


def record_failures(failures: dict[str, str], store: Store) -> None:
    store.write_json(records.MANIFEST, (records.load_manifest(store) or {}) | {"failures": failures})


def _superseded(work: Work, manifest: dict[str, Any] | None) -> dict[str, str]:
    return migrations.superseded_trials(manifest, {key: job.first_key for key, job in work.trials.items()})


def _set_aside(old: list[str], store: Store) -> None:
    if old:
        if (table := store.read("results.csv")) is not None:
            publish(store, {_SUPERSEDED: table})
        warn(
            f"{len(old)} trials, such as {old[0]}, were trained by a release that did not honour their settings. "
            f"They are trained again; their policies stay, and the old rows are in {_SUPERSEDED}"
        )


def _entry(cell: Cell) -> dict[str, Any]:
    """The cell as the manifest has it."""
    entry = {
        "part": cell.part,
        "scheme": cell.scheme,
        "point": cell.point,
        "seed": cell.trial.seed if cell.trial else None,
        "trial": cell.trial.key if cell.trial else None,
        "key": cell.key,
        "lasting_key": cell.lasting_key,
        "details": cell.details_key,
        "test_set": cell.test_set,
    }
    return entry if cell.setting is None else entry | {"setting": cell.setting, "main": cell.measures.main.column}


def _identity(entry: dict[str, Any]) -> str:
    return digest(entry["part"], entry["scheme"], entry["point"], entry["seed"], entry.get("setting"))


def _conflict(store: Store, differences: list[str]) -> InputError:
    listed = "".join(f"\n  {line}" for line in differences[:8])
    return InputError(f"{store.shown} holds a different study; choose another --out, or undo this:{listed}")
