"""One look for all figures: an IEEE column or page wide, and readable in grey and by the colour-blind."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any, cast

import matplotlib as mpl
from matplotlib.figure import Figure

COLUMN_IN = 3.5
PAGE_IN = 7.16
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#999933", "#888888")


@contextlib.contextmanager
def paper_style() -> Iterator[None]:
    """Small type, TrueType fonts embedded in PDFs, and users' text never read as mathematics."""
    settings = {
        **dict.fromkeys(("axes.grid", "axes.axisbelow"), True),
        **dict.fromkeys(("xtick.bottom", "ytick.left"), False),
        **dict.fromkeys(("axes.edgecolor", "grid.color"), "0.8"),
        **dict.fromkeys(("font.size", "axes.labelsize", "axes.titlesize"), 8),
        **dict.fromkeys(("xtick.labelsize", "ytick.labelsize", "legend.fontsize", "legend.title_fontsize"), 7),
        "font.sans-serif": ["DejaVu Sans"],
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
    with mpl.rc_context(cast(Any, settings)):
        yield


def render(figure: Figure, kind: str) -> bytes:
    """The figure as png, pdf or svg, without a date, so that equal results give equal files."""
    data = io.BytesIO()
    undated: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}
    figure.savefig(data, format=kind, dpi=250, metadata=undated[kind])
    return data.getvalue()
