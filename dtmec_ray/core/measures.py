"""What a problem measures, and how figures draw it. Tables, curves and checkpoint selection all derive from this."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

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


class Scale(NamedTuple):
    """A study's settings for an axis. Those that are None are derived from the data."""

    kind: Literal["linear", "log"] | None = None
    limits: tuple[float, float] | None = None


_OPEN = Scale()
# Columns of `results.csv` that only some studies have.
EPISODE_GROUP = "episode_group"  # Test episodes of one group are equal or share recorded paths, and count once.
USES_SIMULATOR = "uses_simulator"  # 1 where the policy tried actions on copies of the env.
SIMULATOR_MARK = "†"
# An episode's measures by column. The entry `TOTALS` holds the totals from which `Problem.measured` computes others.
Scores = dict[str, Any]
TOTALS = "_totals"


@dataclass(frozen=True)
class Measure:
    """A column of `results.csv`, and how to show it."""

    column: str
    name: str
    unit: str = ""
    axis: str = ""  # The axis label, if it differs from the name and unit.
    decimals: int | None = None  # Decimal places in a table. None chooses them by the value's size.
    digits: int | None = None  # The significant digits that a study asks for, in place of the decimals.
    in_table: bool = True
    summary_column: str = ""  # Its column in `summary.csv`, if its own name is taken there.
    better: Literal["lower", "higher"] | None = None  # If this is set, schemes are compared on the metric.
    is_sum: bool = False  # Whether it is summed over an episode's steps. Its heading then says so.
    cdf: bool = False  # Whether the distribution of its single values is drawn.
    title: str = ""  # The study's own label, which overrides all others.
    scale: Scale = _OPEN

    @property
    def in_summary(self) -> "Measure":
        """The measure with the column name that it has in `summary.csv`."""
        return replace(self, column=self.summary_column or self.column)

    @property
    def heading(self) -> str:
        with_unit = f"{self.name} ({self.unit})" if self.unit else self.name
        return self.title or (f"{with_unit}, sum per episode" if self.is_sum else with_unit)

    @property
    def legend(self) -> str:
        return self.title or self.name

    @property
    def label(self) -> str:
        return self.title or self.axis or self.heading[0].upper() + self.heading[1:]


@dataclass(frozen=True)
class Breakdown:
    """Columns that add up to a whole, which a report draws as stacked shares."""

    figure: str  # The name of its file.
    caption: str
    whole: Measure
    labels: Mapping[str, str]  # By column.


@dataclass(frozen=True)
class PublishedFigure:
    """A figure of a paper, which a shipped study of the same name reproduces."""

    swept: tuple[str, ...]  # The keys that the study sweeps. The first is on the x axis.
    shows: Measure | None = None  # None for a study that is drawn as curves, or among the paper's claims.
    curves: bool = False
    breakdowns: bool = False  # Whether the energy breakdowns are drawn for this sub-study.


@dataclass(frozen=True)
class GapPart:
    """The distance between two columns, as a share of the bound."""

    column: str
    heading: str
    lower: Measure
    upper: Measure


class Criterion(NamedTuple):
    """The column by which checkpoints and settings are chosen on validation."""

    column: str
    sign: int  # Multiplying by this turns the value into a cost.


class Axis(NamedTuple):
    """How a swept key is shown."""

    label: str
    factor: float = 1.0  # From the key's unit to the one in the label.
    scale: Scale = _OPEN


@dataclass(frozen=True)
class Measures:
    """Only `main` and `about` are needed; a report leaves out whatever a problem does not have."""

    main: Measure
    about: str  # What the main measure and its bound are, for a report.
    higher_is_better: bool = False
    others: tuple[Measure, ...] = ()  # Summaries give these too, with intervals.
    # For the main measure and each user's metric, how it is aggregated; an empty string means a plain sum. Values are
    # stored under this definition. The metrics are also in `others`, and have learning curves.
    definitions: Mapping[str, str] = field(default_factory=dict)
    beside: Measure | None = None  # One of `others`. It is shown wherever `main` is.
    bound: Measure | None = None  # No policy does better on any episode.
    mean_bound: Measure | None = None  # A tighter bound that holds on average only, in some scenarios.
    # Ways to split the gap when there is a `mean_bound`. The first whose columns exist in all rows is used.
    gap_splits: tuple[tuple[GapPart, ...], ...] = ()
    figures: Mapping[str, Measure] = field(default_factory=dict)  # By file name. Each is drawn against the swept keys.
    breakdowns: tuple[Breakdown, ...] = ()
    published: Mapping[str, PublishedFigure] = field(default_factory=dict)  # By the name of the study.
    axes: Mapping[str, Axis] = field(default_factory=dict)  # Readable labels for swept keys.
    looks: Mapping[str, Look] = field(default_factory=dict)  # By built-in scheme.
    labels: Mapping[str, str] = field(default_factory=dict)  # The study's own labels.
    with_simulator: frozenset[str] = frozenset()  # The schemes that are marked as using the simulator.
    remarks: Mapping[str, str] = field(default_factory=dict)  # For each scheme, a remark that follows its name.

    @property
    def metrics(self) -> list[Measure]:
        return [measure for measure in self.others if measure.column in self.definitions]

    def label_of(self, scheme: object, remark: str | None = None) -> str:
        """A scheme's name in a figure. A table gives each row its own `remark`."""
        name = str(scheme)
        label = self.labels.get(name, name) + (SIMULATOR_MARK if name in self.with_simulator else "")
        remark = self.remarks.get(name) if remark is None else remark
        return f"{label} ({remark})" if remark else label

    @property
    def sign(self) -> int:
        """The factor that turns the main measure into a cost, where lower is better."""
        return -1 if self.higher_is_better else 1

    @property
    def in_training(self) -> list[str]:
        """The columns that a learning curve has for the training episodes."""
        return [measure.column for measure in (self.main, self.beside, *self.metrics) if measure]

    @property
    def in_validation(self) -> list[str]:
        """The columns that a learning curve has for the validation episodes."""
        return [measure.column for measure in (self.main, self.beside, self.bound, *self.metrics) if measure]
