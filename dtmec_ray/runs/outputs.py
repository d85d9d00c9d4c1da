"""Writing a run's config, tables and figures. A ledger lists them, so that no file of the user's is overwritten."""

import hashlib
import re
from collections.abc import Collection, Mapping
from pathlib import PurePosixPath

from dtmec_ray.errors import InputError, warn
from dtmec_ray.runs.manifest import CONFIG, MANIFEST
from dtmec_ray.runs.store import Store

LEDGER = "state/written.json"
HISTORY = "history"
VERSIONS = "versions.json"
# A folder with one of these is a run folder.
_MARKS = (LEDGER, MANIFEST, "state/run_id")
_TABLES = (
    "results", "validation", "refinement", "curves", "levels", "tuning", "traces", "timing", "warnings", "notes",
    "summary", "comparisons", "distributions", "claims", "convergence_levels", "sensitivity",
)  # fmt: skip
# The names of figures follow from the results, so any such name may be needed.
_OUTPUT = re.compile(
    rf"({'|'.join(_TABLES)})\.csv|config\.yaml|versions\.json|report\.html"
    r"|figures/[^/]+\.(png|pdf|csv)|tables/[^/]+\.tex",
    re.IGNORECASE,  # The disk may ignore case.
)
_WORKING_FILE = re.compile(r"logs/ray\.log|tune/.+|state/(?!lock$|lock_claim$|\.).+")
_NAMED_FILES = 12
_KEPT_OF_A_STUDY = (CONFIG, "summary.csv", "results.csv")
_STUDY_IN_HISTORY = re.compile(rf"{HISTORY}/\d+_\w{{6}}/config\.yaml")

# For each file, its checksums before and after the last write. Both are valid, since a write may be interrupted.
Ledger = dict[str, list[str]]


def require_free_or_ours(store: Store) -> None:
    """Refuse a folder that is not a run folder but holds a file that a run would overwrite."""
    if any(store.each(store.exists, _MARKS)):
        return
    working = [name for folder in ("logs", "tune", "state") for name in store.listing(folder)]
    taken = [*_present_outputs(store), *filter(_WORKING_FILE.fullmatch, sorted(working))]
    if store.exists("results.csv.gz"):
        taken.append("results.csv.gz")
    if taken:
        raise InputError(
            f"{store.shown} is no run folder that can be resumed, and a run could replace {_listed(taken)}; "
            "choose another --out"
        )


def publish(store: Store, contents: Mapping[str, bytes | str], outdated: Collection[str] = ()) -> None:
    """Write these files, and delete the `outdated` ones that are ours.

    Where the user has edited one of our files, the edited one is kept under `history/`. So is a file of an earlier
    release, which kept no ledger. Raises `InputError`, before any change, if a file of the user's is in the way.
    """
    present = _present_outputs(store)
    ledger: Ledger = store.read_json(LEDGER) or {name: [] for name in present}
    new = {name: text.encode() if isinstance(text, str) else text for name, text in contents.items()}
    gone = [name for name in outdated if name in ledger and name not in new]
    names = [*new, *gone]
    found = dict(zip(names, store.each(store.read, names), strict=True))
    replaced = {name: old for name, old in found.items() if old is not None and old != new.get(name)}
    if foreign := [name for name in replaced if name not in ledger]:
        raise InputError(f"{store.shown}: dtmec did not write {_listed(foreign)}, and needs that name; move it away")

    for name, old in replaced.items():
        if old and _checksum(old) not in ledger[name]:
            _keep(store, name, old, was_edited=bool(ledger[name]))
    updated = dict(ledger)
    for name, content in new.items():
        updated[name] = list(dict.fromkeys(map(_checksum, (replaced.get(name, content), content))))
    store.write_json(LEDGER, updated)
    store.each(lambda name: store.write(name, new[name]), [name for name in new if found[name] != new[name]])
    if gone:
        store.each(store.delete, gone)
        store.write_json(LEDGER, {name: sums for name, sums in updated.items() if name not in gone})


def move_to_history(store: Store) -> None:
    """Copy the config and the main tables to `history/`, and delete all tables and figures."""
    contents = {name: store.read(name) for name in _KEPT_OF_A_STUDY}
    kept = {name: content for name, content in contents.items() if content is not None}
    if "results.csv" in kept:
        numbered = {name.split("/")[1] for name in store.listing(HISTORY) if _STUDY_IN_HISTORY.fullmatch(name)}
        checksum = _checksum(b"".join(kept.values()))[:6]
        folder = next((name for name in numbered if name.endswith(checksum)), f"{len(numbered) + 1:03d}_{checksum}")
        store.each(lambda name: store.write(f"{HISTORY}/{folder}/{name}", kept[name]), kept)
    publish(store, {}, outdated=[name for name in _present_outputs(store) if name not in (CONFIG, VERSIONS)])


def report_files(store: Store) -> list[str]:
    """The figures and the LaTeX tables that we have written."""
    return [name for name in store.read_json(LEDGER) or {} if "/" in name]


def _present_outputs(store: Store) -> list[str]:
    listings = store.each(lambda folder: store.listing(folder, recursive=False), ("", "figures", "tables"))
    return [name for listing in listings for name in sorted(listing) if _OUTPUT.fullmatch(name)]


def _keep(store: Store, name: str, content: bytes, *, was_edited: bool) -> None:
    path = PurePosixPath(HISTORY, name)
    copy = str(path.with_stem(f"{path.stem}_{_checksum(content)}"))
    store.write(copy, content)
    if was_edited:
        warn(f"{name} was changed after dtmec wrote it; that version is kept as {copy}")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _listed(names: list[str]) -> str:
    more = len(names) - _NAMED_FILES
    return ", ".join(names[:_NAMED_FILES]) + (f" and {more:,} more files" if more > 0 else "")
