"""The style of each line in a figure. Markers and dashes keep lines distinct without colour."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

Dashes = tuple[float, ...]
SOLID: Dashes = ()
DASHED = (4, 1.6)
DASH_DOT = (5, 1.3, 1, 1.3)
DOTTED = (1, 1.4)
LONG = (8, 2)


class Look(NamedTuple):
    colour: str
    marker: str
    dashes: Dashes

    @property
    def linestyle(self) -> Literal["-"] | tuple[float, Dashes]:
        return (0, self.dashes) if self.dashes else "-"


Looks = dict[str, Look]
BOUND = Look("black", "", SOLID)
MEAN_BOUND = Look("black", "", DASHED)
# Okabe and Ito's palette, then Paul Tol's: both suit colour-blind readers.
_COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#332288", "#56B4E9", "#882255",
    "#999933", "#117733", "#AA4499", "#661100", "#44AA99", "#CC6677", "#888888", "#6699CC",
)  # fmt: skip
_MARKERS = ("o", "s", "^", "D", "v", "X", "p", "P", "<", ">", "d", "h", "H")
_DASHES = (SOLID, DASHED, DASH_DOT, LONG, DOTTED)
# For schemes that any problem may have.
_COMMON = {
    "random": Look("#888888", "<", DOTTED),
    "mappo": Look("#D55E00", "X", DASH_DOT),
    "sac": Look("#0072B2", "v", DASHED),
}


def looks_for(names: Sequence[str], built_in: Mapping[str, Look] | None = None, colours: Sequence[str] = ()) -> Looks:
    """A distinct style for each name. A built-in scheme keeps its own style unless `colours` are given."""
    looks: Looks = {}
    for name in () if colours else names:
        own = (built_in or {}).get(name, _COMMON.get(name))
        if own and all(own.colour != other.colour for other in looks.values()):
            looks[name] = own
    for name in names:
        if name not in looks:
            looks[name] = _least_used(list(looks.values()), colours or _COLOURS)
    return {name: looks[name] for name in names}


def _least_used(taken: list[Look], palette: Sequence[str]) -> Look:
    colours, markers, dashes = (Counter(look[part] for look in taken) for part in range(3))
    colour = min(palette, key=lambda colour: colours[colour])
    same_colour = [look for look in taken if look.colour == colour]
    marker = min(_MARKERS, key=lambda marker: (sum(look.marker == marker for look in same_colour), markers[marker]))
    dash = min(_DASHES, key=lambda dash: (sum(look.dashes == dash for look in same_colour), dashes[dash]))
    return Look(colour, marker, dash)
