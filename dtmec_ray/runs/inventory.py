"""What a run folder's state holds, in a few requests however many checkpoints it has."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

from dtmec_ray.runs.records import MANIFEST, WINNERS, TrialRecord, checked_manifest, policy_digest
from dtmec_ray.runs.store import Entry, Store

_INDEX = "state/index.json"
_FOLDERS = ("trials", "evaluations", "details", "bounds", "levels")


class Inventory:
    """One look at the folder.

    On S3, what was learned from each file is kept in an index, and counts for as long as the listing
    shows the same size and time for that file. The index is only a cache: it may be deleted.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        requests: list[Callable[[], Any]] = [
            lambda: store.read_json(MANIFEST),
            lambda: None if store.is_local else store.read_json(_INDEX),
            lambda: store.read_json(WINNERS),
            *(partial(store.listing, f"state/{part}") for part in _FOLDERS),
        ]
        manifest, index, winners, *listings = store.each(lambda request: request(), requests)
        self.manifest = checked_manifest(manifest, store)
        self.winners: dict[str, Any] = winners or {}
        self.files: dict[str, Entry] = {name: entry for listing in listings for name, entry in listing.items()}
        self._index: dict[str, Any] = index if isinstance(index, dict) else {}
        self._learned = False

    def records(self, names: Iterable[str]) -> dict[str, TrialRecord]:
        """These trials' records, without their curves: never save one."""

        def read(file: str) -> Any:
            data = self.store.read_json(file)
            return data and data | {"curve": []}

        files = {name: TrialRecord(name).file for name in names}
        found = self._learn({file: [self.files.get(file)] for file in files.values()}, read)
        return {name: TrialRecord.parse(name, found.get(file)) for name, file in files.items()}

    def has_evaluation(self, file: str, policy_sha256: str) -> bool:
        """Whether the file is whole, and holds the results of these weights."""
        return self._evaluated.get(file) in ("", policy_sha256)

    def policy_digests(self, names: Mapping[str, Sequence[str]]) -> dict[str, str]:
        """The checksum of each policy that has all its files. `names` has those by the policy's folder."""
        files = self.store.listing("policies")
        return self._learn(
            {folder: [files.get(f"{folder}/{name}") for name in names[folder]] for folder in names},
            lambda folder: policy_digest(self.store.read(f"{folder}/{name}") or b"" for name in names[folder]),
        )

    def keep(self) -> None:
        """Save what was learned, for the next look."""
        if self._learned and not self.store.is_local:
            with contextlib.suppress(OSError):
                self.store.write_json(_INDEX, self._index)
            self._learned = False

    @cached_property
    def _evaluated(self) -> dict[str, str | None]:
        def read(file: str) -> Any:
            result = self.store.read_json(file)
            return result and result.get("policy_sha256", "")

        of_policies = ("state/evaluations/", "state/details/")
        return self._learn({file: [entry] for file, entry in self.files.items() if file.startswith(of_policies)}, read)

    def _learn(self, entries: dict[str, Sequence[Entry | None]], read: Callable[[str], Any]) -> dict[str, Any]:
        stamps = {key: [list(entry or ()) for entry in files] for key, files in entries.items() if all(files)}
        stale = [key for key, stamp in stamps.items() if self._index.get(key, [None])[0] != stamp]
        for key, value in zip(stale, self.store.each(read, stale), strict=True):
            self._index[key] = [stamps[key], value]
            self._learned = True
        return {key: self._index[key][1] for key in stamps}
