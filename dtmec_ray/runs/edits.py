"""What has been edited since a folder's last run. This explains why some work is done again."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.errors import InputError, collected_warnings
from dtmec_ray.runs.folder import stored_study
from dtmec_ray.runs.manifest import FORMAT, read_manifest
from dtmec_ray.runs.pending_work import PendingWork
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.survey import Survey
from dtmec_ray.studies.jobs import Cell, Work
from dtmec_ray.studies.loading import Study
from dtmec_ray.user_code.plugins import strings_in
from dtmec_ray.user_code.reads import digest_of

_MOST_SCHEMES = 8
_MOST_REASONS = 3
_LONGEST_VALUE = 30
_NO_REASON = ("training.compile", "gpus")
_BUDGET = {"training.episodes", "training.checkpoints"}


def file_digests(work: Work) -> dict[str, dict[str, str]]:
    """The hashes of the study's source and data files, for `Manifest.files`."""
    paths = []
    for part in work.study.parts.values():
        policies = [Path(scheme.policy) for scheme in part.schemes if scheme.policy]
        paths += [file for folder in policies if folder.is_absolute() for file in sorted(folder.glob("*"))]
    for world in work.worlds.values():
        if not world.plugins:  # The files of a user's env are watched as it reads them.
            paths += map(Path, strings_in(world.scenario.model_dump(mode="json")))
    files = {"": {str(path): digest_of(path) for path in paths if path.is_absolute()}}
    return files | {plugin.reference: dict(plugin.code) for plugin in work.plugins}


class Edits:
    """The differences between a study and the one that its folder holds."""

    def __init__(self, work: Work, files: dict[str, dict[str, str]], store: Store) -> None:
        self._manifest = read_manifest(store)
        self._files = files
        self._now = _keys_by_scheme(work.study)
        self._before: dict[tuple[str, str], dict[str, Any]] = {}
        with contextlib.suppress(InputError), collected_warnings():  # A damaged config is replaced.
            if stored := stored_study(store):
                self._before = _keys_by_scheme(stored)

    def is_another_study(self, survey: Survey) -> bool:
        """Whether the folder's tables belong to a different study. Changes under `figures` do not count."""
        manifest = self._manifest or {}
        changed_data = {file for some in survey.inventory.changed_data.values() for file in some}
        return (
            manifest.get("format") != FORMAT
            or list(self._now.items()) != list(self._before.items())
            or manifest["files"] != self._files
            or changed_data != set(map(tuple, manifest["changed_data"]))
        )

    def lines(self, survey: Survey, pending: PendingWork) -> list[str]:
        """Lines that say what is kept, and what each scheme must run and why. A new folder gets none."""
        if self._manifest is None:
            return []
        lacking = {key for keys in pending.lacking.values() for key in keys}
        stored = {cell.policy for cell in survey.records if cell.trains and survey.inventory.checkpoints(cell)}
        lines = [f"Keeping {_count(len(stored - lacking), 'trial')} and {_count(len(pending.kept), 'evaluation')}."]
        by_scheme: dict[tuple[str, str], list[Cell]] = defaultdict(list)
        for cell in pending.lacking:
            by_scheme[cell.part, cell.scheme].append(cell)
        for scheme, cells in list(by_scheme.items())[:_MOST_SCHEMES]:
            keys = {key for cell in cells for key in pending.lacking[cell]}
            lines += self._scheme_lines(scheme, cells, keys, survey)
        if len(by_scheme) > _MOST_SCHEMES:
            lines.append(f"{len(by_scheme) - _MOST_SCHEMES} more schemes have work to do.")
        return lines

    def _scheme_lines(
        self, scheme: tuple[str, str], cells: list[Cell], keys: set[str], survey: Survey
    ) -> Iterator[str]:
        trials = keys & {cell.policy_key for cell in cells}
        changed = self._changed_keys(scheme, trains=bool(trials))
        reasons = [survey.faults[cell.policy_key] for cell in cells if cell.policy_key in survey.faults]
        reasons += [f"{name} changed" for name in self._changed_files(cells[0], self._now[scheme])]
        reasons += [f"{file.name} changed" for key in sorted(keys) for file in survey.inventory.changed_data[key]]
        reasons += [_change(key, *values) for key, values in changed.items()]
        if scheme not in self._before:
            reasons = ["it is new"]
        reasons = list(dict.fromkeys(reasons))[:_MOST_REASONS] or ["some of its work is missing"]
        name = ": ".join(filter(None, scheme))
        work = f"{_count(len(trials), 'trial')} to train" if trials else f"{_count(len(keys), 'evaluation')} to run"
        yield f"{name}: {', '.join(reasons)}; {work}."
        before, now = changed.get("training.episodes", (None, None))
        if trials and before and now and before < now and changed.keys() <= _BUDGET:
            yield (
                f"{name} trains from the start. With the earlier budget and training.continue_to: {now}, "
                f"it would go on from episode {before}."
            )

    def _changed_keys(self, scheme: tuple[str, str], *, trains: bool) -> dict[str, tuple[Any, Any]]:
        """The changed keys with their old and new values. For a trial, those that affect training are preferred."""
        before = self._before.get(scheme, {})
        now = self._now[scheme]
        keys = [key for key in now | before if before.get(key) != now.get(key) and key not in _NO_REASON]
        for_training = [key for key in keys if not key.startswith(("evaluation.", "scenario.metrics"))]
        return {key: (before.get(key), now.get(key)) for key in (trains and for_training) or keys}

    def _changed_files(self, cell: Cell, keys: dict[str, Any]) -> Iterator[str]:
        before = (self._manifest or {}).get("files", {})
        for plugin in cell.plugins:
            yield from (name for name, now in plugin.code if before.get(plugin.reference, {}).get(name, now) != now)
        named = tuple(text for text in strings_in(keys) if Path(text).is_absolute())
        for path, now in self._files[""].items():
            if path.startswith(named) and before.get("", {}).get(path, now) != now:
                yield Path(path).name


def _keys_by_scheme(study: Study) -> dict[tuple[str, str], dict[str, Any]]:
    """The dotted keys of each scheme and of its part, without those that change no result."""
    resolved = study.resolved()
    found = {}
    for name, part in resolved.get("include", {"": resolved}).items():
        shared = {key: part[key] for key in ("scenario", "sweep", "seeds", "search", "evaluation")}
        for scheme in part["schemes"]:
            found[name, scheme["name"]] = dict(_dotted(scheme | shared | {"own search": scheme.get("search")}))
    return found


def _dotted(data: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in data.items():
        if isinstance(value, dict) and value:
            yield from _dotted(value, f"{prefix}{key}.")
        elif value != {} or prefix.startswith("scenario.metrics"):
            yield f"{prefix}{key}", value


def _change(key: str, before: Any, now: Any) -> str:
    old, new = (" ".join(dump_yaml(value, inline=True).split()) for value in (before, now))
    if before is None or max(len(old), len(new)) > _LONGEST_VALUE:
        return f"{key} changed"
    return f"{key} changed from {old} to {new}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
