"""One style for all figures: as wide as an IEEE column or page, and readable in grey and by the colour-blind."""

import base64
import contextlib
import functools
import io
from collections.abc import Collection, Iterator, Mapping
from typing import Any, cast

import matplotlib as mpl
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import math_to_image
from matplotlib.text import Text

from dtmec_ray.config.mathematics import pieces

COLUMN_IN = 3.48  # IEEEtran's column is 252 pt wide, and its text 516 pt.
_PAGE_IN = 7.13
_PANEL_HEIGHT_IN = 2.6
_FORMULA_ZOOM = 4  # So that it is sharp on any screen.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#999933", "#888888")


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
