"""Opening an S3 URI, and distinguishing temporary errors from permanent ones."""

import os
import re
import urllib.error
import urllib.parse
import urllib.request
from typing import Any

from pyarrow import fs

# Arrow reports them all as OSError, with the SDK's name for the cause in the text.
_PASSING = re.compile(
    r"HTTP status (5\d\d|408|429)|SERVICE_UNAVAILABLE|SLOW_DOWN|THROTTLING|INTERNAL_FAILURE|REQUEST_TIMEOUT"
    r"|InternalError|SlowDown|ServiceUnavailable"
)
# On EC2, a look-up of credentials that fails under load ends as a refused request.
_UNREACHABLE_OR_REFUSED = re.compile("NETWORK_CONNECTION|curlCode|ACCESS_DENIED|HTTP status 403")


def open_s3(uri: str) -> tuple[Any, str]:
    """The file system, in the bucket's own region, and the path on it."""
    parts = urllib.parse.urlsplit(uri)
    options = dict(urllib.parse.parse_qsl(parts.query))
    if "region" not in options:
        options["region"] = _region(parts.hostname or "", options)
    options.setdefault("allow_delayed_open", "true")  # One request for a small file, not three.
    filesystem, root = fs.FileSystem.from_uri(f"{uri.partition('?')[0]}?{urllib.parse.urlencode(options)}")
    return filesystem, root.rstrip("/")


def read_whole(files: Any, path: str) -> bytes:
    """Read one version of an object. Arrow asks for the size first, so it could cut off a newer, longer version."""
    while True:
        with files.open_input_file(path) as file:
            data = bytes(file.read())
        if files.get_file_info(path).size in (len(data), None):
            return data


def will_pass(error: OSError, *, reached: bool) -> bool:
    """Whether to retry. If no request has ever `reached` the store, a wrong name or key is more likely."""
    return bool(_PASSING.search(str(error)) or (reached and _UNREACHABLE_OR_REFUSED.search(str(error))))


def explained(error: OSError, shown: str) -> OSError:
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
