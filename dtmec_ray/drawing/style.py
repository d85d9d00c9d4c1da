"""One look for all figures: an IEEE column or page wide, and readable in grey and by the colour-blind."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from typing import Any, cast

import matplotlib as mpl
from matplotlib.figure import Figure

COLUMN_IN, PAGE_IN = 3.5, 7.16
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#999933", "#888888")
# Okabe and Ito's palette, then Paul Tol's. Marker and dashes tell schemes apart without colour.
_LOOKS = {
    "paper_ddqn": ("#0072B2", "o", "-"),
    "paper_dqn": ("#E69F00", "s", "--"),
    "fixed_cpu": ("#56B4E9", "^", "-."),
    "no_twin": ("#882255", "v", "--"),
    "local": ("#999933", "P", ":"),
    "greedy": ("#D55E00", "X", "-."),
    "random": ("#888888", "<", ":"),
    "twin_ddqn": ("#009E73", "D", "-"),
    "twin_dqn": ("#44AA99", "d", "--"),
    "myopic": ("#CC79A7", ">", "--"),
    "hover": ("#56B4E9", "s", ":"),
    "kmeans": ("#E69F00", "^", "-."),
    "lookahead": ("#0072B2", "o", "-"),
    "twin_general": ("#117733", "p", "-"),
    "mappo": ("#D55E00", "X", "-."),
    "sac": ("#882255", "v", "--"),
    "optimal": ("#000000", "*", ":"),
}
_SPARE = (
    ("#332288", "h", "-"), ("#AA4499", "p", "-."), ("#117733", "8", "--"), ("#CC6677", "H", ":"),
    ("#6699CC", "d", "-"), ("#661100", "s", "--"),
)  # fmt: skip
MODE_LOOKS = {
    "local": ("#999933", "o"),
    "device": ("#D55E00", "s"),
    "uav": ("#882255", "D"),
    "relay": ("#0072B2", "^"),
    "dropped": ("#000000", "x"),
}
# A label, and the factor from the key's unit to the one shown.
_AXES = {
    "scenario.task_mbit": ("Task size L (Mbit)", 1.0),
    "scenario.users": ("Users M", 1.0),
    "scenario.slots": ("Slots N", 1.0),
    "scenario.deviation_hz": ("Twin deviation (GHz)", 1e-9),
    "scenario.user_max_cpu_hz": ("User CPU cap (GHz)", 1e-9),
    "scenario.poll_bits": ("Polling (bit)", 1.0),
    "scenario.noise_w": ("Noise power (W)", 1.0),
    "scenario.device_kappa": ("Device κ", 1.0),
    "scenario.start_cpu_share": ("Starting CPU share", 1.0),
    "scenario.uavs": ("UAVs U", 1.0),
    "scenario.twin_error.spread": ("Spread of the twin's error", 1.0),
    "scenario.twin_error.sync_slots": ("Slots between synchronisations", 1.0),
    "latency_s": ("Mean latency (s)", 1.0),
    "training.learning_rate": ("Learning rate", 1.0),
    "train_episodes": ("Training episodes", 1.0),
    "round": ("Round of refinement", 1.0),
    "objective_j": ("Energy + penalty (J)", 1.0),
    "user_energy_j": ("Users' energy (J)", 1.0),
}
_UNITS = {"hz": "Hz", "w": "W", "j": "J", "s": "s", "m": "m", "mps": "m/s", "rad": "rad"}


def axis(key: str) -> tuple[str, float]:
    """The label for a column, with its unit, and the factor to that unit."""
    name = key.partition(".")[2] or key
    stem, _, suffix = name.rpartition("_")
    label = f"{stem} ({_UNITS[suffix]})" if suffix in _UNITS else name
    return _AXES.get(key, (label[0].upper() + label[1:].replace("_", " "), 1.0))


def looks(schemes: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Line properties for each scheme of a run; built-in schemes look the same in every run."""
    others = [scheme for scheme in schemes if scheme not in _LOOKS]
    known = _LOOKS | {scheme: _SPARE[index % len(_SPARE)] for index, scheme in enumerate(others)}
    return {scheme: dict(zip(("color", "marker", "linestyle"), known[scheme], strict=True)) for scheme in schemes}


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
