"""Opening a run folder: refusing a study that conflicts with it, and recording one that fits."""

import os
import platform
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from dtmec_ray import migrations
from dtmec_ray.config.yaml_files import Source, dump_yaml, parse_yaml
from dtmec_ray.core.registry import scenario_type
from dtmec_ray.errors import InputError, warn
from dtmec_ray.migrations import FolderOrigin
from dtmec_ray.runs import records, user_files
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import table_file
from dtmec_ray.studies.jobs import Work, default_folder, digest
from dtmec_ray.studies.loading import Study, load_study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.version import __version__

CONFIG, VERSIONS = "config.yaml", "versions.json"
_SUPERSEDED = "results_superseded.csv"
_CHANGED = "a data file, module or saved policy that it uses has changed"
_PACKAGES = ("ray", "torch", "gymnasium", "numpy", "scipy", "cvxpy", "clarabel", "pandas")


def open_study(
    study: str | Path | Mapping[str, Any], changes: Mapping[str, Any] | None, out: str | Path | None
) -> tuple[Study, Store]:
    """A study and its folder. It has the defaults with which that folder began, and in a new one today's."""
    store = Store(out or default_folder(load_study(study, changes)))
    loaded = load_study(study, changes, origin_of(store).began_with)
    return replace(loaded, hashed_before=store.read_json(user_files.SOURCES)), store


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
        return replace(load_study(data, release=release), source=source)
    except InputError as error:
        raise InputError(f"{source.name}: {str(error).removeprefix('study: ')}") from None


def fit_into(work: Work, store: Store) -> Work:
    """`work`, joined with the seeds, schemes, sweep values and parts that the folder already has."""
    stored, study = stored_study(store), work.study
    if stored is None:
        if foreign := table_file(store):
            raise InputError(f"{store.shown} holds a {foreign} that is not from dtmec; choose another --out")
        return work
    manifest = records.load_manifest(store)
    origin = FolderOrigin.of(manifest)
    if manifest is None and table_file(store) and not store.exists("state/run_id"):
        raise InputError(
            f"{store.shown} holds a run's tables without its state, so it cannot be resumed; choose another --out"
        )
    if ("" in stored.parts) != ("" in study.parts):
        raise _conflict(store, ["include: one study has parts and the other has none"])
    old, new = stored.resolved(), study.resolved()
    parts, differences = dict(old.get("include", {"": old})), []
    for name, part in new.get("include", {"": new}).items():
        differences += _differences(parts[name], part, f"{name}: " if name else "", origin) if name in parts else []
        parts[name] = _joined(parts.get(name, part), part) if not differences else part
    if differences:
        raise _conflict(store, differences)
    joined = parts.get("") or new | {
        "include": {name: parts[name] for name in _union(list(old["include"]), list(new["include"]))}
    }
    if joined != new:
        whole = plan_work(replace(study, parts=load_study(joined, release=origin.began_with).parts))
        work = replace(whole, warnings=list(work.warnings))
    if manifest:
        _require_same_files(work, manifest, store)
    keys = {_identity(cell): cell["key"] for cell in _cells(work)}
    superseded = _superseded(work, manifest)
    for cell in manifest["cells"] if manifest else ():
        if cell["trial"] in superseded:
            continue  # It is trained again under another key; `record_study` says so.
        if keys.get(_identity(cell), cell["key"]) != cell["key"] and _has_results(cell, manifest, store):
            raise _conflict(store, [f"{cell['scheme']}: {_CHANGED}"])
    return work


def _require_same_files(work: Work, manifest: dict[str, Any], store: Store) -> None:
    stored = user_files.stored_digests(manifest, store)
    present = user_files.present_digests(work.plugins, stored)
    plugins = {_identity(entry): cell.plugins for entry, cell in zip(_cells(work), work.cells, strict=True)}
    for cell in manifest["cells"]:
        for plugin in plugins.get(_identity(cell), ()):
            changed = user_files.changed_files(plugin, stored, present, manifest)
            if changed and _has_results(cell, manifest, store):
                is_code = ".py" in changed[0]
                what = f"{plugin.reference} or a module that it imports has changed" if is_code else _CHANGED
                raise _conflict(store, [f"{cell['scheme']}: {what}: {', '.join(changed[:5])}"])


def _has_results(cell: dict[str, Any], manifest: Any, store: Store) -> bool:
    """Code that never gave a result may be mended in place."""
    if store.exists(records.evaluation_file(cell["key"], 0)):
        return True
    return bool(cell["trial"] and records.TrialRecord.load(store, manifest["trials"][cell["trial"]]["name"]).episodes)


def trial_names(work: Work, store: Store) -> dict[str, str]:
    """A readable name for each trial, by key. A trial that the folder knows keeps its name."""
    known = (records.load_manifest(store) or {}).get("trials", {})
    return {key: known[key]["name"] if key in known else f"{job.label}_{key[:6]}" for key, job in work.trials.items()}


def record_study(work: Work, names: dict[str, str], store: Store) -> None:
    """Write the config, the versions and the manifest."""
    earlier = records.load_manifest(store)
    _set_aside(list(_superseded(work, earlier).values()), store)
    origin = FolderOrigin.of(earlier)
    in_packages = [plugin.reference for plugin in work.plugins if len(plugin.home.files) > len(plugin.sources)]
    if warning := origin.unknown_code_warning(in_packages):
        warn(f"{store.shown}: {warning}")
    warnings = list(work.warnings)
    corrections = dict.fromkeys(each for world in work.worlds.values() for each in world.corrections)
    if warning := origin.corrected_env_warning(list(corrections)):
        warnings.append(f"this folder: {warning}")
    store.write(CONFIG, dump_yaml(work.study.resolved()))
    versions = {"python": platform.python_version(), "machine": platform.machine(), "dtmec-ray": __version__}
    versions |= {package: metadata.version(package) for package in _PACKAGES}
    history = store.read_json(VERSIONS) or []
    if versions not in history:
        store.write_json(VERSIONS, [*history, versions])
    trials = {key: {"name": names[key], "stops": job.training.stops} for key, job in work.trials.items()}
    manifest = {"format": records.FORMAT, "cells": _cells(work), "trials": trials, "failures": {}}
    manifest["files"] = user_files.record(work.plugins, earlier, store)
    manifest["warnings"] = list(dict.fromkeys(warnings))
    store.write_json(records.MANIFEST, manifest | origin.manifest_keys())


def record_failures(failures: dict[str, str], store: Store) -> None:
    store.write_json(records.MANIFEST, (records.load_manifest(store) or {}) | {"failures": failures})


def _superseded(work: Work, manifest: dict[str, Any] | None) -> dict[str, str]:
    return migrations.superseded_trials(manifest, {key: job.first_key for key, job in work.trials.items()})


def _set_aside(old: list[str], store: Store) -> None:
    if old:
        if (table := store.read("results.csv")) is not None:
            store.write(_SUPERSEDED, table)
        warn(
            f"{len(old)} trials, such as {old[0]}, were trained by a release that did not honour their settings. "
            f"They are trained again; their policies stay, and the old rows are in {_SUPERSEDED}"
        )


def _cells(work: Work) -> list[dict[str, Any]]:
    return [
        {
            "part": cell.part,
            "scheme": cell.scheme,
            "point": cell.point,
            "seed": cell.trial.seed if cell.trial else None,
            "trial": cell.trial.key if cell.trial else None,
            "key": cell.key,
        }
        for cell in work.cells
    ]


def _identity(cell: dict[str, Any]) -> str:
    return digest(cell["part"], cell["scheme"], cell["point"], cell["seed"])


def _conflict(store: Store, differences: list[str]) -> InputError:
    listed = "".join(f"\n  {line}" for line in differences[:8])
    return InputError(f"{store.shown} holds a different study; choose another --out, or undo this:{listed}")


def _differences(old: dict[str, Any], new: dict[str, Any], prefix: str, origin: FolderOrigin) -> list[str]:
    file_keys = (*scenario_type(new["scenario"]).file_keys, "path", "policy")

    def differs(key: str, stored: Any, today: Any) -> bool:
        moved = key.rpartition(".")[2] in file_keys and _both_paths(stored, today)
        if stored == today or key in new["sweep"] or moved:
            return False
        return not origin.same_setting(key, stored, today)

    found = []
    if set(old["sweep"]) != set(new["sweep"]):
        found.append(f"sweep: the folder has the keys {list(old['sweep'])}, this study {list(new['sweep'])}")
    for section in ("scenario", "evaluation", "search"):
        found += _changes(old[section], new[section], section, differs)
    schemes = {scheme["name"]: scheme for scheme in old["schemes"]}
    for scheme in new["schemes"]:
        changes = _changes(schemes.get(scheme["name"], scheme), scheme, "", differs)
        found += [f"{line} (scheme {scheme['name']})" for line in changes]
    return [prefix + line for line in found]


def _changes(old: Any, new: Any, key: str, differs: Callable[[str, Any, Any], bool]) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _changes(old.get(name), new.get(name), f"{key}.{name}".lstrip("."), differs)
    elif differs(key, old, new):
        yield f"{key}: the folder has {old!r:.80}, this study {new!r:.80}"


def _both_paths(old: Any, new: Any) -> bool:
    """A file may move, as it does under `ray job submit`; its content is compared through the cells' keys."""
    return all(isinstance(v, str) and os.path.isabs(v) for v in (old, new))


def _joined(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    schemes = {scheme["name"]: scheme for scheme in (*old["schemes"], *new["schemes"])}
    names = _union([s["name"] for s in old["schemes"]], [s["name"] for s in new["schemes"]])
    return new | {
        "seeds": _union(old["seeds"], new["seeds"]),
        "schemes": [schemes[name] for name in names],
        "sweep": {key: _union(old["sweep"][key], values) for key, values in new["sweep"].items()},
    }


def _union(old: list[Any], new: list[Any]) -> list[Any]:
    """In the order of `new` if that has everything, so that the table is what a fresh run would give."""
    return new if all(item in new for item in old) else old + [item for item in new if item not in old]
