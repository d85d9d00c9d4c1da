"""One style for all figures: as wide as an IEEE column or page, and readable in grey and by the colour-blind."""

import base64
import contextlib
import functools
import io
import logging
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import matplotlib as mpl
from markupsafe import Markup
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font
from matplotlib.mathtext import math_to_image
from matplotlib.text import Text

from dtmec_ray.errors import InputWarning
from dtmec_ray.studies.figure_keys import pieces

COLUMN_IN = 3.48  # IEEEtran's column is 252 pt wide, and its text 516 pt.
_PAGE_IN = 7.13
_PANEL_HEIGHT_IN = 2.6
_FORMULA_ZOOM = 4  # So that it is sharp on any screen.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#999933", "#888888")
_MISSING_GLYPH = re.compile(r"Glyph (\d+) .*missing from")
_MOST_SHOWN = 12


@contextlib.contextmanager
def paper_style(own: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Small fonts, embedded as TrueType in PDFs. Users' text is never a formula. `own` settings override these."""
    settings = {
        **dict.fromkeys(("axes.grid", "axes.axisbelow"), True),
        **dict.fromkeys(("xtick.bottom", "ytick.left"), False),
        **dict.fromkeys(("axes.edgecolor", "grid.color"), "0.8"),
        **dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize"), 8),
        **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize", "legend.title_fontsize"), 7),
        "font.sans-serif": ["DejaVu Sans"],
        "figure.figsize": (COLUMN_IN, _PANEL_HEIGHT_IN),
        "savefig.dpi": 250,
        "pdf.fonttype": 42,
        "text.parse_math": False,
        "lines.linewidth": 1.1,
        "lines.markersize": 4,
        "grid.linewidth": 0.4,
        "axes.linewidth": 0.6,
        "legend.frameon": False,
        "legend.columnspacing": 1.0,
        "figure.constrained_layout.use": True,
    }
    with mpl.rc_context(cast(Any, settings | dict(own or {}))):
        yield


def size_in(height_in: float = _PANEL_HEIGHT_IN, *, page_wide: bool = False) -> tuple[float, float]:
    """The size of a figure with this height in our style. A style's `figure.figsize` is one panel in a column."""
    column_in, panel_height_in = mpl.rcParams["figure.figsize"]
    width_in = _PAGE_IN * (column_in / COLUMN_IN) if page_wide else column_in
    return width_in, height_in * (panel_height_in / _PANEL_HEIGHT_IN)


def typeset_formulas(figure: Figure, labels: Collection[str]) -> None:
    """Typeset the formulas wherever one of a study's labels occurs in the figure."""

    def with_formulas(text: str) -> str | None:
        found = pieces(text, labels)
        if not any(is_formula for _, is_formula in found):
            return None
        return "".join(piece if is_formula else piece.replace("$", r"\$") for piece, is_formula in found)

    if not any("$" in label for label in labels):
        return
    for text in figure.findobj(Text):
        if typeset := with_formulas(text.get_text()):
            text.set(text=typeset, parse_math=True)
    # Matplotlib recreates the tick labels at each drawing.
    for side in (side for axes in figure.axes for side in (axes.xaxis, axes.yaxis)):
        texts = [label.get_text() for label in side.get_ticklabels()]
        if any(map(with_formulas, texts)):
            typeset_texts = [with_formulas(text) or text.replace("$", r"\$") for text in texts]
            side.set_ticks(side.get_ticklocs(), typeset_texts, parse_math=True)


def html_with_formulas(text: object, labels: Collection[str]) -> Markup:
    """The text as HTML, with a picture for each formula in one of a study's labels."""
    return Markup().join(
        _formula_html(piece) if is_formula else piece for piece, is_formula in pieces(str(text), labels)
    )


@functools.cache
def _formula_html(formula: str) -> Markup:
    png = io.BytesIO()
    with mpl.rc_context({"text.parse_math": True, "savefig.transparent": True}):
        depth_pt = math_to_image(formula, png, FontProperties(size=10), dpi=96 * _FORMULA_ZOOM, format="png")
    style = f"width: auto; zoom: {1 / _FORMULA_ZOOM}; vertical-align: {-depth_pt * _FORMULA_ZOOM:.1f}pt"
    picture = Markup('<img alt="{}" style="{}" src="data:image/png;base64,{}">')
    return picture.format(formula, style, base64.b64encode(png.getvalue()).decode())


def render(figure: Figure, kind: str) -> bytes:
    """The figure as png, pdf or svg, without a date, so that equal results give equal files."""
    data = io.BytesIO()
    undated: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}
    figure.savefig(data, format=kind, metadata=undated[kind])
    return data.getvalue()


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
