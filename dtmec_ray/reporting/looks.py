"""How each line of a figure looks. Marker and dashes tell lines apart without colour."""

from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

Dashes = tuple[float, ...]
_SOLID: Dashes = ()
_DASHED, _DASH_DOT, _DOTTED, _LONG = (4, 1.6), (5, 1.3, 1, 1.3), (1, 1.4), (8, 2)


class Look(NamedTuple):
    colour: str
    marker: str
    dashes: Dashes

    @property
    def linestyle(self) -> Literal["-"] | tuple[float, Dashes]:
        return (0, self.dashes) if self.dashes else "-"


Looks = dict[str, Look]
BOUND, TWIN_BOUND = Look("black", "", _SOLID), Look("black", "", _DASHED)
# Okabe and Ito's palette, then Paul Tol's: both suit colour-blind readers.
_COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#332288", "#56B4E9", "#882255",
    "#999933", "#117733", "#AA4499", "#661100", "#44AA99", "#CC6677", "#888888", "#6699CC",
)  # fmt: skip
_MARKERS = ("o", "s", "^", "D", "v", "X", "p", "P", "<", ">", "d", "h", "H")
_DASHES = (_SOLID, _DASHED, _DASH_DOT, _LONG, _DOTTED)
# Two schemes of one problem share neither colour nor marker.
_BUILT_IN = {
    "paper_ddqn": Look("#0072B2", "o", _SOLID),
    "paper_dqn": Look("#E69F00", "s", _DASHED),
    "fixed_cpu": Look("#56B4E9", "^", _DASH_DOT),
    "no_twin": Look("#882255", "v", _DASHED),
    "local": Look("#999933", "P", _DOTTED),
    "greedy": Look("#D55E00", "X", _DASH_DOT),
    "random": Look("#888888", "<", _DOTTED),
    "twin_ddqn": Look("#009E73", "D", _SOLID),
    "twin_dqn": Look("#661100", "d", _DASHED),
    "twin_general": Look("#117733", "p", _DASH_DOT),
    "myopic": Look("#CC79A7", ">", _DASHED),
    "lookahead": Look("#332288", "h", _LONG),
    "hover": Look("#56B4E9", "s", _DOTTED),
    "kmeans": Look("#E69F00", "^", _DASH_DOT),
    "mappo": Look("#D55E00", "X", _DASH_DOT),
    "sac": Look("#0072B2", "v", _DASHED),
    "optimal": Look("#000000", "*", _DOTTED),
}


def looks_for(names: Sequence[str]) -> Looks:
    """A look for each name, and no two alike. A built-in scheme keeps its own from run to run."""
    looks: Looks = {}
    for name in names:
        own = _BUILT_IN.get(name)
        if own and all(own.colour != other.colour for other in looks.values()):
            looks[name] = own
    for name in names:
        if name not in looks:
            looks[name] = _least_used(list(looks.values()))
    return {name: looks[name] for name in names}


def _least_used(taken: list[Look]) -> Look:
    colours, markers, dashes = (Counter(look[part] for look in taken) for part in range(3))
    colour = min(_COLOURS, key=lambda colour: colours[colour])
    same_colour = [look for look in taken if look.colour == colour]
    marker = min(_MARKERS, key=lambda marker: (sum(look.marker == marker for look in same_colour), markers[marker]))
    dash = min(_DASHES, key=lambda dash: (sum(look.dashes == dash for look in same_colour), dashes[dash]))
    return Look(colour, marker, dash)
