"""Uploading a user's files to the nodes of a cluster that do not see them."""

import glob
import io
import os
import shutil
import tempfile
import zipfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, islice
from pathlib import Path

from dtmec_ray.errors import InputError
from dtmec_ray.limits import MAX_UPLOAD_BYTES, MAX_UPLOAD_FILES
from dtmec_ray.user_code.location import CodeLocation, under_copies, use_copies
from dtmec_ray.user_code.reads import digest_of
from dtmec_ray.user_code.sources import is_installed

_NOT_UPLOADED = ("__pycache__", "node_modules", "site-packages")
# A folder with one of these is a Python environment or a run.
_MARKS = ("pyvenv.cfg", "conda-meta", "state/manifest.json")
_LEFT_OUT = "too_large.txt"


def needed_files(locations: Iterable[CodeLocation], read: Mapping[Path, str]) -> dict[Path, str]:
    """The source files and the known data files, with the data's hashes. The source text is sent separately."""
    code = {file.path: "" for location in locations for file in location.files if not is_installed(file.path)}
    return dict(read) | code


def pack(locations: Iterable[CodeLocation], needed: Mapping[Path, str]) -> bytes:
    """A zip of the files from `_wanted`, as far as the limit allows."""
    locations = list(locations)
    wanted = _wanted(locations, needed)
    data = io.BytesIO()
    room_bytes = MAX_UPLOAD_BYTES
    too_large = []
    with zipfile.ZipFile(data, "w", strict_timestamps=False) as archive:
        for folder in dict.fromkeys(location.working_folder for location in locations):
            if folder not in wanted:
                archive.mkdir(under_copies(folder).as_posix())
        for path in wanted:
            size_bytes = path.stat().st_size if path.is_file() else 0
            if size_bytes <= room_bytes:
                room_bytes -= size_bytes
                archive.write(path, under_copies(path))
            elif path in needed:
                too_large.append(str(path))
        archive.writestr(_LEFT_OUT, ", ".join(too_large))
    return data.getvalue()


def _wanted(locations: list[CodeLocation], needed: Mapping[Path, str]) -> dict[Path, None]:
    """The files to upload: the modules, the data that they read or name, and files of the same type beside it.

    Those last files may be the data of later episodes. Other files may be private, so they are not sent. Hidden files
    are never sent.
    """
    own_folders = {folder for location in locations for folder in (location.base, location.working_folder)}

    def may_go(path: Path) -> bool:
        holds_the_project = any(folder.is_relative_to(path) for folder in own_folders)
        # The project itself may be inside a hidden folder.
        below = [each for each in (path, *path.parents) if not any(own.is_relative_to(each) for own in own_folders)]
        return _can_be_uploaded(path) and not holds_the_project and not any(each.name[:1] == "." for each in below)

    known = list(filter(may_go, dict.fromkeys([*needed, *(path for location in locations for path in location.named)])))
    modules = {file.path for location in locations for file in location.files}
    kinds = dict.fromkeys((path.parent, path.suffix) for path in known if path.is_file() and path not in modules)
    in_folders = _below([path for path in known if path.is_dir()])
    beside = (path for folder, suffix in kinds if suffix for path in sorted(folder.glob(f"*{glob.escape(suffix)}")))
    return dict.fromkeys([*known, *islice(chain(in_folders, filter(may_go, beside)), MAX_UPLOAD_FILES)])


def _below(folders: list[Path]) -> Iterator[Path]:
    waiting = deque(folders)
    while waiting:
        for path in sorted(waiting.popleft().iterdir()):
            if path.name.startswith(".") or path.name in _NOT_UPLOADED or not _can_be_uploaded(path):
                continue
            if path.is_dir() and any(os.path.exists(path / mark) for mark in _MARKS):
                continue
            yield path
            if path.is_dir():
                waiting.append(path)


def _can_be_uploaded(path: Path) -> bool:
    return (os.path.isfile(path) or os.path.isdir(path)) and os.access(path, os.R_OK)


def make_reachable(needed: Mapping[Path, str], fetch: Callable[[], bytes], place: Path) -> None:
    """Use the user's own files if this process sees them. Otherwise unpack the uploaded copies into `place`."""
    if all(os.path.exists(path) and digest in ("", digest_of(path)) for path, digest in needed.items()):
        use_copies(None)
        return
    if not place.exists():
        draft = Path(tempfile.mkdtemp(dir=place.parent))
        with zipfile.ZipFile(io.BytesIO(fetch())) as archive:
            archive.extractall(draft)
        try:
            draft.rename(place)
        except OSError:  # Another process of this node was quicker.
            shutil.rmtree(draft)
    if too_large := (place / _LEFT_OUT).read_text(encoding="utf-8"):
        raise InputError(
            f"a node does not see {too_large}, and at most {MAX_UPLOAD_BYTES // 10**6} MB are sent to it; "
            "put your code and data at the same path on every node"
        )
    use_copies(place.resolve())
