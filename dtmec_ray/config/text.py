"""The one place where bytes from a user's file become text."""

import codecs
import gzip
import io
import json
import re
import zlib
from pathlib import Path
from typing import Any

from dtmec_ray.errors import InputError
from dtmec_ray.limits import MAX_DATA_BYTES

# Western, Chinese, Japanese (Shift-JIS) and Korean, as Windows saves them.
CODE_PAGES = ("cp1252", "gb18030", "cp932", "cp949")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def read_text(path: Path, max_bytes: int = MAX_DATA_BYTES) -> str:
    """A file's text in its likeliest encoding."""
    return likeliest(decoded(read_unpacked(path, max_bytes), path))


def decoded(data: bytes, path: Path) -> dict[str, str]:
    """By encoding, every way to read a file's content, with any line ending made `\\n`.

    Unicode has one. A legacy code page is not marked, so there may be several.
    """
    texts = {}
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            texts[encoding] = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
            if encoding not in CODE_PAGES:
                break
    if not texts:
        raise InputError(f"{path}: not a text file; save it as plain text in UTF-8")
    return texts


def likeliest(texts: dict[str, str]) -> str:
    """Western text has its letters beyond ASCII mostly one at a time, and East Asian text never does."""
    first, *others = texts
    western = texts.get("cp1252", "")
    if not others or (western and not re.search(r"[^\0-\x7f]{3}|[^\0-\x7f].?[^\0-\x7f].?[^\0-\x7f]", western)):
        return texts[first]
    import charset_normalizer

    best = charset_normalizer.from_bytes(texts[first].encode(first), cp_isolation=list(texts)).best()
    return texts.get(best.encoding if best else first, texts[first])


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


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    start = data[:200]
    if start.count(0) > len(start) // 4:
        return ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    return ["utf-8", *CODE_PAGES]


def read_json(path: Path) -> Any:
    """JSON in which no key is repeated."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key, value in pairs:
            if key in mapping:
                raise InputError(f"{path}: duplicate key '{key}'")
            mapping[key] = value
        return mapping

    text = read_text(path)
    try:
        return json.loads(text, object_pairs_hook=unique, parse_int=_json_integer)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from error
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None


def _json_integer(text: str) -> int | float:
    return int(text) if len(text) < 19 else float(text)
