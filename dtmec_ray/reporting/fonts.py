"""Fonts for the characters that a figure's own font lacks, such as Chinese, Japanese and Korean ones."""

import contextlib
import functools
import logging
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from dtmec_ray.errors import InputWarning

_MISSING_GLYPH = re.compile(r"Glyph (\d+) .*missing from")
_MOST_SHOWN = 12


def add_fallback_fonts(text: str) -> None:
    """Append to Matplotlib's present font family what is needed for `text`, as far as it is installed."""
    own_font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    missing = frozenset(sign for sign in text if sign.isprintable() and not own_font.get_char_index(ord(sign)))
    for font in _fonts_for(missing) if missing else ():
        mpl.rcParams["font.family"] = [*mpl.rcParams["font.family"], font.family_name]
        if not _is_truetype(font):  # Matplotlib would embed it as one, and the PDF would be invalid.
            mpl.rcParams["pdf.fonttype"] = 3


def _is_truetype(font: FT2Font) -> bool:
    profile = font.get_sfnt_table("maxp")
    return profile is not None and profile["version"][0] == 1


@functools.cache
def _fonts_for(signs: frozenset[str]) -> list[FT2Font]:
    """The disk is searched, since Matplotlib's own list lacks a font that was installed after its first start."""
    has = {}
    bundled = font_manager.findSystemFonts([str(Path(mpl.get_data_path(), "fonts", "ttf"))])
    for path in sorted([*bundled, *font_manager.findSystemFonts()], key=_preference):
        with contextlib.suppress(OSError, RuntimeError):  # A damaged font.
            font = FT2Font(path)
            if font.scalable and "lastresort" not in path.lower():  # That font draws a box for each character.
                has[path] = {sign for sign in signs if font.get_char_index(ord(sign))}
    fonts = []
    missing = set(signs)
    while any(missing & own for own in has.values()):
        best = max(has, key=lambda path: len(missing & has[path]))
        font_manager.fontManager.addfont(best)
        fonts.append(FT2Font(best))
        missing -= has[best]
    return fonts


def _preference(path: str) -> tuple[bool, bool, str]:
    name = Path(path).name.lower()
    return bool(re.search("bold|light|thin|black|medium|italic|oblique", name)), "serif" in name, path


class _Collector(logging.Handler):
    def __init__(self, messages: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._messages = messages

    def emit(self, record: logging.LogRecord) -> None:
        self._messages.append(record.getMessage())


@contextlib.contextmanager
def drawing_notes() -> Iterator[list[str]]:
    """Collect Matplotlib's warnings. At the end, the yielded list gets a few plain sentences about them."""
    notes: list[str] = []
    messages: list[str] = []
    logger = logging.getLogger("matplotlib")
    collector = _Collector(messages)
    propagated = logger.propagate
    logger.addHandler(collector)
    logger.propagate = False
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield notes
    finally:
        logger.removeHandler(collector)
        logger.propagate = propagated
    for each in caught:
        if issubclass(each.category, InputWarning):
            warnings.warn(each.message, stacklevel=1)
        elif issubclass(each.category, UserWarning):
            messages.append(str(each.message))
    missing = {chr(int(found[1])): None for message in messages if (found := _MISSING_GLYPH.match(message))}
    if missing:
        notes.append(
            f"No installed font has the characters {''.join(missing)[:_MOST_SHOWN]!r}, so the figures show boxes. "
            "Install one, such as Noto Sans CJK, and run dtmec report."
        )
    if others := [message for message in messages if not _MISSING_GLYPH.match(message)]:
        notes.append(f"Look at the figures, since Matplotlib reports: {others[0].strip().splitlines()[0]}")
