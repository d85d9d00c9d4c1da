"""What a run folder knows of the user's code and data, so that it can refuse to mix results of two versions."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dtmec_ray import migrations
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import digest
from dtmec_ray.user_code.plugins import Plugin
from dtmec_ray.user_code.reads import digest_of

SOURCES = "state/sources.json"  # Only release 0.4 wrote it.
_LATER_READS = "state/reads"
Digests = dict[str, dict[str, str]]  # By the reference of a class, and then by a file's name.


def stored_digests(manifest: Mapping[str, Any] | None, store: Store) -> Digests:
    """Of the files that the checks met, and of those that trials and refiners read later."""
    stored: Digests = {reference: dict(files) for reference, files in (manifest or {}).get("files", {}).items()}
    for later in store.each(store.read_json, sorted(store.listing(_LATER_READS))) if stored else ():
        for reference, files in (later or {}).items():
            stored[reference] = files | stored.get(reference, {})
    return stored


def present_digests(plugins: Sequence[Plugin], stored: Digests) -> Digests:
    """Of the files that the plugins are known to use, and of those in `stored`. One that is gone has an empty one."""
    present: Digests = {}
    for plugin in plugins:
        present.setdefault(plugin.reference, {}).update(plugin.digests())
    for plugin in plugins:
        files = present[plugin.reference]
        for name in stored.get(plugin.reference, {}).keys() - files.keys():
            # A file elsewhere has another name once the user's folder has moved.
            is_own = plugin.home.folder is not None and not name.startswith("..")
            if (found := digest_of(plugin.path_of(name))) or is_own:
                files[name] = found
    return present


def changed_files(plugin: Plugin, stored: Digests, present: Digests, manifest: Mapping[str, Any]) -> list[str]:
    """The names of those that the plugin uses. A folder of an earlier release can say only that there is one."""
    if "files" not in manifest:
        hashed = dict(plugin.sources)
        others = {file.module: file.content for file in plugin.home.files if file.module not in hashed}
        return ["a .py file"] if migrations.has_other_package_code(manifest, plugin.reference, others) else []
    now = present[plugin.reference]
    return [name for name, before in stored.get(plugin.reference, {}).items() if now.get(name, before) != before]


def manifest_digests(plugins: Sequence[Plugin], manifest: Mapping[str, Any] | None, store: Store) -> Digests:
    """Of the files that exist now."""
    present = present_digests(plugins, stored_digests(manifest, store))
    return {reference: {name: each for name, each in files.items() if each} for reference, files in present.items()}


def expected_reads(plugins: Sequence[Plugin], manifest: Mapping[str, Any] | None) -> dict[Path, str]:
    """By path, the digest of each data file that the manifest has."""
    expected = {}
    for plugin in plugins:
        code = {plugin.reference, *(file.name for file in plugin.home.files)}
        for name, each in (manifest or {}).get("files", {}).get(plugin.reference, {}).items():
            if name not in code:
                expected[plugin.path_of(name)] = each
    return expected


class LaterReads:
    """In a trial or a refiner: the files that no check has met, such as the data of a later episode."""

    def __init__(self, store: Store, expected: Iterable[Path]) -> None:
        self._store = store
        self._known = set(expected)

    def save(self, plugins: Sequence[Plugin]) -> None:
        """Before a result of these plugins is written."""
        found: Digests = {}
        paths: set[Path] = set()
        for plugin in plugins:
            new = {path: each for path, each in plugin.data_files().items() if path not in self._known}
            if new:
                found[plugin.reference] = {plugin.name_of(path): each for path, each in new.items()}
                paths.update(new)
        if found:
            self._store.write_json(f"{_LATER_READS}/{digest(found)}.json", found)
            self._known |= paths
