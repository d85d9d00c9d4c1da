"""The one place where bytes from a user's file become text."""

import gzip
import io
import json
import re
import zlib
from pathlib import Path
from typing import Any

import chardet

from dtmec_ray.errors import InputError
from dtmec_ray.limits import MAX_DATA_BYTES

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# Western, Chinese, Japanese (Shift-JIS) and Korean, as Windows saves them.
_CODE_PAGES = ("cp1252", "gb18030", "cp932", "cp949")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")


def read_bytes(path: Path, max_bytes: int = MAX_DATA_BYTES) -> bytes:
    """A file's content, refused unread when it is over `max_bytes`."""
    try:
        with path.open("rb") as stream:
            data = None if path.stat().st_size > max_bytes else stream.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if data is None or len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 1e6:g} MB")
    return data


def read_text(path: Path) -> str:
    """The text of a file whose words do not matter, such as a trace. A wrong code page changes no number."""
    text, _ = decode(read_unpacked(path), path)
    return text


def decode(data: bytes, path: Path) -> tuple[str, str | None]:
    """The text, with `\\n` as its line ending, and its code page. A Unicode file has no code page.

    A file does not name its code page, so that one is a guess.
    """
    data = data.removesuffix(b"\x1a")  # MS-DOS marks the end of a file with this byte.
    found = chardet.detect(data, include_encodings=_UNICODE + _CODE_PAGES, max_bytes=len(data) + 1)
    encoding = found["encoding"]
    refusal = InputError(f"{path}: not a text file, or in an unknown encoding; save it as plain text in UTF-8")
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding or "ascii").read()
    except UnicodeError:
        raise refusal from None
    if encoding is None or "\0" in text:
        raise refusal
    return text.lstrip("\ufeff"), None if encoding.lower() in _UNICODE else encoding


def require_ascii(text: str, start: int, end: int, path: Path) -> None:
    """Refuse other characters in `text[start:end]`. With a guessed code page they may be wrong."""
    if found := _NOT_ASCII.search(text, start, end):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"{path}, line {line}: the file is not in UTF-8, so a character here is ambiguous; save it in UTF-8"
        )


def read_unpacked(path: Path, max_bytes: int = MAX_DATA_BYTES) -> bytes:
    """A file's content, after gzip if need be."""
    data = read_bytes(path, max_bytes)
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(max_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file: {error}") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: unpacked, it is larger than the limit of {max_bytes / 1e6:g} MB")
    return data


def read_json(path: Path) -> Any:
    """JSON in which no key is repeated."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key, value in pairs:
            if key in mapping:
                raise InputError(f"{path}: duplicate key '{key}'")
            mapping[key] = value
        return mapping

    text, code_page = decode(read_unpacked(path), path)
    if code_page:
        require_ascii(text, 0, len(text), path)
    try:
        return json.loads(text, object_pairs_hook=unique, parse_int=_json_integer)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from error
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None


def _json_integer(text: str) -> int | float:
    return int(text) if len(text) < 19 else float(text)
