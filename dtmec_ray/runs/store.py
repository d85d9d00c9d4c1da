"""A run folder on a disk or in S3. Every write is atomic, and every request is retried after a temporary error."""

import contextlib
import errno
import json
import os
import re
import sys
import urllib.error
import urllib.parse
import urllib.request
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import tenacity
from pyarrow import ArrowException, fs

from dtmec_ray.errors import InputError, StorageError
from dtmec_ray.files import write_atomically
from dtmec_ray.user_code.location import unwatched

PATIENCE_S = 180.0
_CONNECTIONS = 32
_NETWORK_DISK_FAULTS = (errno.ESTALE, errno.ETIMEDOUT)
T = TypeVar("T")
R = TypeVar("R")
# Arrow reports them all as OSError, with the SDK's name for the cause in the text.
_PASSING = re.compile(
    r"HTTP status (5\d\d|408|429)|SERVICE_UNAVAILABLE|SLOW_DOWN|THROTTLING|INTERNAL_FAILURE|REQUEST_TIMEOUT"
    r"|InternalError|SlowDown|ServiceUnavailable"
)
# On EC2, a look-up of credentials that fails under load ends as a refused request.
_UNREACHABLE_OR_REFUSED = re.compile("NETWORK_CONNECTION|curlCode|ACCESS_DENIED|HTTP status 403")


class Entry(NamedTuple):
    """What a listing says of a file."""

    size: int
    changed_ns: int


class Store:
    """Files by their path within the run. It pickles as its location, so every node opens its own."""

    def __init__(self, location: str | Path, reached: bool = False) -> None:
        text = str(location).removeprefix("file://")
        self.is_local = "://" not in text
        if not self.is_local and not text.startswith("s3://"):
            raise InputError(f"{text}: expected a folder or an s3:// URI")
        self.location = os.path.abspath(os.path.expanduser(text)) if self.is_local else text
        self.shown = text.partition("?")[0].rstrip("/")  # The query may hold options, not part of a path.
        self._reached = reached

    def __reduce__(self) -> tuple[type, tuple[str, bool]]:
        if self.is_local or "region=" in self.location:
            return Store, (self.location, self._reached)
        # The region is included, so that a node that starts during an outage need not ask for it.
        region = f"{'&' if '?' in self.location else '?'}region={self._opened[0].region}"
        return Store, (self.location + region, self._reached)

    @cached_property
    def _opened(self) -> tuple[Any, str]:
        if self.is_local:
            return fs.LocalFileSystem(), self.location
        try:
            return open_s3(self.location)
        except (OSError, ValueError, ArrowException) as error:
            raise InputError(f"{self.shown}: cannot be opened: {error}") from error

    def path(self, name: str = "") -> str:
        """The path on the disk or in the bucket."""
        return f"{self._opened[1]}/{name}".rstrip("/")

    def exists(self, name: str) -> bool:
        return bool(self._patiently(lambda files: files.get_file_info(self.path(name))).type != fs.FileType.NotFound)

    def read(self, name: str) -> bytes | None:
        """The content, or None if there is no such file."""

        def read(files: Any) -> bytes | None:
            try:
                return Path(self.path(name)).read_bytes() if self.is_local else _read_s3(files, self.path(name))
            except (FileNotFoundError, NotADirectoryError):
                return None

        return self._patiently(read)

    def write(self, name: str, data: bytes | str, *, patient: bool = True) -> None:
        """Write a file. Unless `patient`, a temporary error raises `StorageError` at once, without a retry."""

        def write(files: Any) -> None:
            if self.is_local:
                write_atomically(Path(self.path(name)), data)
                return
            # An S3 object appears whole when its upload ends, or not at all.
            with files.open_output_stream(self.path(name), compression=None) as stream:
                stream.write(data.encode() if isinstance(data, str) else data)

        self._patiently(write, patient=patient)

    def read_json(self, name: str) -> Any:
        """The content, or None if the file is missing or truncated. In both cases its work is done again."""
        data = self.read(name)
        try:
            return json.loads(data or b"null")
        except ValueError:
            return None

    def write_json(self, name: str, data: Any, *, patient: bool = True) -> None:
        self.write(name, json.dumps(data), patient=patient)

    def listing(self, folder: str, *, recursive: bool = True) -> dict[str, Entry]:
        """The files in a folder, by their path within the run."""
        selector = fs.FileSelector(self.path(folder), allow_not_found=True, recursive=recursive)
        start = len(self.path()) + 1
        try:
            found = self._patiently(lambda files: files.get_file_info(selector))
        except NotADirectoryError:
            return {}
        return {info.path[start:]: Entry(info.size, info.mtime_ns) for info in found if info.is_file}

    def delete(self, name: str) -> None:
        def delete(files: Any) -> None:
            with contextlib.suppress(FileNotFoundError):
                files.delete_file(self.path(name))

        self._patiently(delete)

    def each(self, request: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Call `request` for every item. On S3 many run in parallel, since each mostly waits."""
        if self.is_local:
            return [request(item) for item in items]
        self.path()  # Opened once, before the threads would each do it.
        pool = ThreadPoolExecutor(_CONNECTIONS)
        try:
            return list(pool.map(request, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    @unwatched()
    def _patiently(self, request: Callable[[Any], R], *, patient: bool = True) -> R:
        try:
            result = request(self._opened[0])
        except OSError as error:
            if not self._is_temporary(error):
                raise _with_s3_cause(error, self.shown) from None
            if not patient:
                raise StorageError(f"{self.shown}: {error}") from error
            print(f"{self.shown}: trying again for up to {PATIENCE_S:.0f} s: {error}", file=sys.stderr)
            retrying = tenacity.Retrying(
                retry=tenacity.retry_if_exception(self._is_temporary),
                wait=tenacity.wait_random_exponential(0.5, max=5),
                stop=tenacity.stop_after_delay(PATIENCE_S),
            )
            try:
                result = retrying(request, self._opened[0])
            except tenacity.RetryError:
                raise StorageError(
                    f"{self.shown}: failed for {PATIENCE_S:.0f} s; run the same command again to resume ({error})"
                ) from error
        self._reached = True
        return result

    def _is_temporary(self, error: BaseException) -> bool:
        if not isinstance(error, OSError):
            return False
        return (
            error.errno in _NETWORK_DISK_FAULTS if self.is_local else _is_temporary_in_s3(error, reached=self._reached)
        )


class Draft(Store):
    """A folder whose changes stay in memory, for a dry run or for a folder that is only read."""

    def __init__(self, store: Store) -> None:
        vars(self).update(vars(store))
        self._written: dict[str, bytes] = {}

    def exists(self, name: str) -> bool:
        return name in self._written or super().exists(name)

    def read(self, name: str) -> bytes | None:
        return self._written[name] if name in self._written else super().read(name)

    def write(self, name: str, data: bytes | str, *, patient: bool = True) -> None:
        self._written[name] = data.encode() if isinstance(data, str) else data

    def delete(self, name: str) -> None:
        self._written.pop(name, None)

    def listing(self, folder: str, *, recursive: bool = True) -> dict[str, Entry]:
        written = {name: data for name, data in self._written.items() if name.startswith(f"{folder}/")}
        entries = {name: Entry(len(data), zlib.crc32(data)) for name, data in written.items()}
        return super().listing(folder, recursive=recursive) | entries


def open_s3(uri: str) -> tuple[Any, str]:
    """The file system, in the bucket's own region, and the path on it."""
    parts = urllib.parse.urlsplit(uri)
    options = dict(urllib.parse.parse_qsl(parts.query))
    if "region" not in options:
        options["region"] = _region(parts.hostname or "", options)
    options.setdefault("allow_delayed_open", "true")  # One request for a small file, not three.
    filesystem, root = fs.FileSystem.from_uri(f"{uri.partition('?')[0]}?{urllib.parse.urlencode(options)}")
    return filesystem, root.rstrip("/")


def _read_s3(files: Any, path: str) -> bytes:
    """Read one version of an object. Arrow asks for the size first, so it could cut off a newer, longer version."""
    while True:
        with files.open_input_file(path) as file:
            data = bytes(file.read())
        if files.get_file_info(path).size in (len(data), None):
            return data


def _is_temporary_in_s3(error: OSError, *, reached: bool) -> bool:
    """Whether to retry. If no request has ever `reached` the store, a wrong name or key is more likely."""
    return bool(_PASSING.search(str(error)) or (reached and _UNREACHABLE_OR_REFUSED.search(str(error))))


def _with_s3_cause(error: OSError, shown: str) -> OSError:
    """The error with its cause added, where Arrow gives only a status code."""
    if re.search("HTTP status 301|PermanentRedirect", str(error)):
        return OSError(f"{shown}: the bucket is in another region; end the URI with ?region=ITS_REGION ({error})")
    return error


def _region(bucket: str, options: dict[str, str]) -> str:
    """The bucket's region as the server reports it. The shell's region is used only if the server gives none."""
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if host := options.get("endpoint_override"):
        endpoint = host if "://" in host else f"{options.get('scheme', 'https')}://{host}"
    try:
        # Arrow would ask AWS itself, even when another server is set.
        told = _ask(f"{endpoint.rstrip('/')}/{bucket}") if endpoint else fs.resolve_s3_region(bucket)
    except (OSError, ValueError):
        told = None
    return told or os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"


def _ask(url: str) -> str | None:
    try:
        answer = urllib.request.urlopen(urllib.request.Request(url, method="HEAD"), timeout=10)
    except urllib.error.HTTPError as refusal:  # S3 names the region in a refusal too.
        answer = refusal
    with answer:
        region: str | None = answer.headers.get("x-amz-bucket-region")
    return region
