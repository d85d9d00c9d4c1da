"""What a problem measures. Tables, curves, the choice of checkpoints and figures all work from this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from dtmec_ray.core.looks import Look


class Scale(NamedTuple):
    """What a study asks of an axis. What it leaves open follows from the values."""

    kind: Literal["linear", "log"] | None = None
    limits: tuple[float, float] | None = None


_OPEN = Scale()
# Columns of `results.csv` that only some studies have.
EPISODE_GROUP = "episode_group"  # Test episodes of one group are equal or share recorded paths, and count once.
USES_SIMULATOR = "uses_simulator"  # 1 where the policy tried actions on copies of the env.
SIMULATOR_MARK = "†"
# An episode's measures by column. Under `TOTALS` it may hold what `Problem.measured` needs to work out others.
Scores = dict[str, Any]
TOTALS = "_totals"


@dataclass(frozen=True)
class Measure:
    """A column of `results.csv`, and how to show it."""

    column: str
    name: str
    unit: str = ""
    axis: str = ""  # Its label on an axis, where that is not its name and unit.
    decimals: int | None = None  # In a table. None leaves it to the value's size.
    digits: int | None = None  # The significant digits that a study asks for, in place of the decimals.
    in_table: bool = True
    summary_column: str = ""  # In `summary.csv`, where its own name means something else there.
    better: Literal["lower", "higher"] | None = None  # With it, schemes are compared on a metric.
    is_sum: bool = False  # Whether it is a metric that is summed over an episode's steps, which its heading then says.
    cdf: bool = False  # Whether the distribution of its single values is drawn.
    title: str = ""  # A study's label for it, in place of all others.
    scale: Scale = _OPEN

    @property
    def in_summary(self) -> "Measure":
        """The measure as a summary has it."""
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

    swept: tuple[str, ...]  # The keys that the study sweeps. The first is along x.
    shows: Measure | None = None  # None for a study that is drawn as curves, or among the paper's claims.
    curves: bool = False
    breakdowns: bool = False  # Whether, among several parts, this is the one whose breakdowns are drawn.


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
    sign: int  # Turns it into a cost.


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
    # By column, how the main measure and a user's metrics are added up: an empty string for a plain sum. Values are
    # stored under that definition. The metrics are among `others`, and have learning curves too.
    definitions: Mapping[str, str] = field(default_factory=dict)
    beside: Measure | None = None  # One of `others` that is shown wherever `main` is.
    bound: Measure | None = None  # No policy does better on any episode.
    mean_bound: Measure | None = None  # A tighter bound that holds on average only, in some scenarios.
    # Ways to split the gap where there is a `mean_bound`. The first for which all rows have the columns is taken.
    gap_splits: tuple[tuple[GapPart, ...], ...] = ()
    figures: Mapping[str, Measure] = field(default_factory=dict)  # Drawn along each swept key, by their files' names.
    breakdowns: tuple[Breakdown, ...] = ()
    published: Mapping[str, PublishedFigure] = field(default_factory=dict)  # By the name of the study.
    axes: Mapping[str, Axis] = field(default_factory=dict)  # By swept key, where its own name reads badly.
    looks: Mapping[str, Look] = field(default_factory=dict)  # By built-in scheme.
    labels: Mapping[str, str] = field(default_factory=dict)  # A study's own.
    with_simulator: frozenset[str] = frozenset()  # The schemes that are marked as using it.
    remarks: Mapping[str, str] = field(default_factory=dict)  # By scheme, what follows its name.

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
        """Turns the main measure into a cost, of which less is better."""
        return -1 if self.higher_is_better else 1

    @property
    def in_training(self) -> list[str]:
        """The columns that a learning curve has for the training episodes."""
        return [measure.column for measure in (self.main, self.beside, *self.metrics) if measure]

    @property
    def in_validation(self) -> list[str]:
        """The columns that a learning curve has for the validation episodes."""
        return [measure.column for measure in (self.main, self.beside, self.bound, *self.metrics) if measure]
