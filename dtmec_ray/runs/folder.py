"""Opening a study and its run folder, and recording the study there."""

import json
import platform
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from dtmec_ray import __version__
from dtmec_ray.config.yaml_files import Source, dump_yaml, parse_yaml
from dtmec_ray.errors import InputError
from dtmec_ray.runs import upgrade
from dtmec_ray.runs.manifest import CONFIG, MANIFEST, Manifest
from dtmec_ray.runs.outputs import VERSIONS, publish, require_free_or_ours, table_file
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.figure_checks import check_figure_keys
from dtmec_ray.studies.jobs import default_folder
from dtmec_ray.studies.loading import Study, load_study

_PACKAGES = ("ray", "torch", "gymnasium", "numpy", "scipy", "cvxpy", "clarabel", "pandas")


def read_study(study: str | Path | Mapping[str, Any], changes: Mapping[str, Any] | None = None) -> Study:
    """Like `load_study`, but it also reads the `config.yaml` of an earlier release."""
    return load_study(study, changes, upgrade.study_keys)


def open_study(
    study: str | Path | Mapping[str, Any],
    changes: Mapping[str, Any] | None,
    out: str | Path | None,
    *,
    trust: bool = False,
) -> tuple[Study, Store]:
    """A study and its folder."""
    loaded = replace(read_study(study, changes), trust=trust)
    store = Store(out or default_folder(loaded))
    require_free_or_ours(store)
    return loaded, store


def stored_study(store: Store) -> Study | None:
    """The study that the folder holds."""
    text = store.read(CONFIG)
    if text is None:
        return None
    source = Source(f"{store.shown}/{CONFIG}")
    data = parse_yaml(text.decode(errors="replace"), source)
    try:
        if not isinstance(data, dict) or "format" not in data:
            raise InputError("not the config of a run")
        return replace(read_study(data), source=source)
    except InputError as error:
        raise InputError(f"{source.name}: {str(error).removeprefix('study: ')}") from None


def change_figure_keys(store: Store, changes: Mapping[str, Any]) -> None:
    """Change keys under `figures` in the folder's config, and nothing else."""
    if not changes:
        return
    for key in changes:
        if key.partition(".")[0] != "figures":
            raise InputError(f"--set {key}: a report takes figures.* keys alone; `dtmec run` takes all others")
    text = store.read(CONFIG)
    if text is None or stored_study(store) is None:
        raise InputError(f"{store.shown} is not a run folder: it has no {CONFIG}")
    if not (store.exists(MANIFEST) or table_file(store)):
        raise InputError(f"{store.shown} is not a run folder: it has no results.csv")
    data = parse_yaml(text.decode(errors="replace"), Source(CONFIG))
    changed = read_study(data, changes)
    check_figure_keys(changed)
    for name, part in data.get("include", {"": data}).items():
        part["figures"] = changed.parts[name].figures.model_dump(mode="json", exclude_defaults=True)
    publish(store, {CONFIG: dump_yaml(data)})


def record_study(study: Study, manifest: Manifest, store: Store) -> None:
    """Write the manifest, the config and the versions."""
    manifest.save(store)
    versions = {"python": platform.python_version(), "machine": platform.machine(), "dtmec-ray": __version__}
    versions |= {package: metadata.version(package) for package in _PACKAGES}
    earlier = [each for each in store.read_json(VERSIONS) or [] if each != versions]
    publish(store, {CONFIG: dump_yaml(study.resolved()), VERSIONS: json.dumps([*earlier, versions])})
