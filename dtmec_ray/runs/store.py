"""A run folder on a disk or in S3. Every write is atomic."""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

from pyarrow import ArrowException, fs

from dtmec_ray.errors import InputError
from dtmec_ray.files import write_atomically


class Store:
    """Files by their path within the run. It pickles as its location, so every node opens its own."""

    def __init__(self, location: str | Path) -> None:
        text = str(location).removeprefix("file://")
        self.is_local = "://" not in text
        if not self.is_local and not text.startswith("s3://"):
            raise InputError(f"{text}: expected a folder or an s3:// URI")
        self.location = os.path.abspath(os.path.expanduser(text)) if self.is_local else text
        self.shown = text.partition("?")[0].rstrip("/")  # The query may hold options, not part of a path.

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Store, (self.location,)

    @cached_property
    def _opened(self) -> tuple[Any, str]:
        if self.is_local:
            return fs.LocalFileSystem(), self.location
        uri = self.location
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        if region and "region=" not in uri:
            # Otherwise Arrow asks AWS itself for the region, even when another endpoint is set.
            uri += f"{'&' if '?' in uri else '?'}region={region}"
        try:
            filesystem, root = fs.FileSystem.from_uri(uri)
        except (OSError, ArrowException) as error:
            raise InputError(f"{self.shown}: cannot be opened: {error}") from error
        return filesystem, root.rstrip("/")

    @property
    def filesystem(self) -> Any:
        return self._opened[0]

    def path(self, name: str = "") -> str:
        """The path on `filesystem`."""
        return f"{self._opened[1]}/{name}".rstrip("/")

    def exists(self, name: str) -> bool:
        return bool(self.filesystem.get_file_info(self.path(name)).type != fs.FileType.NotFound)

    def read(self, name: str) -> bytes | None:
        """The content, or None if there is no such file."""
        try:
            with self.filesystem.open_input_stream(self.path(name), compression=None) as stream:
                return bytes(stream.read())
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, data: bytes | str) -> None:
        if self.is_local:
            write_atomically(Path(self.path(name)), data)
            return
        # An S3 object appears whole when its upload ends, or not at all.
        with self.filesystem.open_output_stream(self.path(name), compression=None) as stream:
            stream.write(data.encode() if isinstance(data, str) else data)

    def read_json(self, name: str) -> Any:
        """The content, or None if the file is missing or cut short: either way its work is done again."""
        try:
            return json.loads(self.read(name) or b"null")
        except ValueError:
            return None

    def write_json(self, name: str, data: Any) -> None:
        self.write(name, json.dumps(data))

    def sizes(self, folder: str, *, recursive: bool = False) -> dict[str, int]:
        """The size of each file in a folder, by its path from there."""
        root = self.path(folder)
        found = self.filesystem.get_file_info(fs.FileSelector(root, allow_not_found=True, recursive=recursive))
        return {info.path[len(root) + 1 :]: info.size for info in found if info.is_file}

    def delete(self, name: str) -> None:
        if self.exists(name):
            self.filesystem.delete_file(self.path(name))
