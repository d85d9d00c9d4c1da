"""A study's units of work. Each is named by a hash of all its inputs, so equal work is done only once."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from dtmec_ray.config.yaml_files import shown_value
from dtmec_ray.core.measures import Criterion, Measures
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.trainer import Policy, TrainerConfig
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import SPLITS, BaseWorld, Split, TestSet
from dtmec_ray.files import digest
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.policies import BuiltInRule
from dtmec_ray.studies.study import CURVE_EPISODES, Evaluation
from dtmec_ray.user_code.location import CodeLocation
from dtmec_ray.user_code.plugins import Plugin

TEST = "test."  # The prefix of a column for a key of `evaluation.sweep`.
SWEPT = ("scenario.", "training.", "args.", TEST)  # The prefixes of the columns of swept keys.
_SAME_TIME = {
    "learning_rate", "critic_learning_rate", "discount", "epsilon_start", "epsilon_decay", "epsilon_end", "loss",
    "soft_clip_j",
}  # fmt: skip
_OPTIONS_PER_JOB = 15_000_000


def slug(text: str) -> str:
    """`text` as a safe part of a file name."""
    return re.sub(r"[^A-Za-z0-9_.+-]+", "-", text).strip(".-")[:80] or "study"


def default_folder(study: Study) -> str:
    """Where a study runs when no folder is given."""
    return f"results/runs/{slug(study.name)}"


def is_test_point(point: Iterable[str]) -> bool:
    """Whether these swept keys belong to a point of `evaluation.sweep`."""
    return any(key.startswith(TEST) for key in point)


@dataclass(frozen=True, eq=False)
class Scoring:
    """The episodes on which a policy is evaluated, and what is measured there."""

    world: BaseWorld
    split: Split
    episodes: range
    allocation: str = ""
    tolerance: float = 0.0
    trace: tuple[str, ...] | None = None  # If set, the result is the policy's `Details`, not its measures.

    @cached_property
    def key(self) -> str:
        definitions = list(self.measures.definitions.items())
        details = None if self.trace is None else [self.trace, self.distributions]
        episodes = [self.world.fingerprint(self.split), self.split, self.episodes.start, self.episodes.stop]
        return digest(episodes, self.allocation, self.tolerance, definitions, details)

    @property
    def measures(self) -> Measures:
        return problem_of(self.world.scenario).measures(self.world.scenario)

    @property
    def distributions(self) -> list[str]:
        """The metrics whose single values are among the details."""
        return [measure.column for measure in self.measures.metrics if measure.cdf]

    @cached_property
    def bounds(self) -> list["Scoring"]:
        """The test episodes in spans of a few seconds' work. All policies share the bounds of each span."""
        if self.split != "test" or not self.world.has_bound or self.world.plugins:
            return []
        size = max(1, _OPTIONS_PER_JOB // self.world.options)
        return [Scoring(self.world, "test", self.episodes[first : first + size]) for first in self.episodes[::size]]


@dataclass(frozen=True, eq=False)
class TrialJob:
    """One training run. `config_key` is a hash of its agent's identity."""

    world: BaseWorld
    agent: TrainerConfig
    training: Training
    seed: int
    evaluation: Evaluation
    config_key: str
    label: str
    gpus: float = 0.0
    pause_at: int | None = None  # The episode count at which successive halving compares it with others.
    is_stopped: bool = False  # Whether successive halving has stopped it there.

    @cached_property
    def key(self) -> str:
        """The trial's hash. The learning curve is part of a trial, so its validation episodes enter the hash."""
        curve = [self.world.fingerprint("validation"), self.curve_episodes, self.evaluation.tolerance]
        return digest(self.world.fingerprint("train"), self.config_key, self.seed, curve)

    @property
    def name(self) -> str:
        """The trial's name on the terminal and in the dashboards."""
        return f"{self.label}_{self.key[:6]}"

    @cached_property
    def stops(self) -> list[int]:
        return [stop for stop in self.training.stops if self.pause_at is None or stop <= self.pause_at]

    @property
    def curve_episodes(self) -> int:
        return min(self.evaluation.validation_episodes, CURVE_EPISODES)

    @cached_property
    def validation(self) -> Scoring:
        episodes = range(self.evaluation.validation_episodes)
        return Scoring(self.world, "validation", episodes, self.agent.allocation, self.evaluation.tolerance)

    @cached_property
    def kind(self) -> str:
        """A hash that is equal for trials that take about the same time."""
        keys = self.training.model_dump(exclude=_SAME_TIME)
        return digest(self.world.fingerprint("train"), repr(self.agent), keys, self.evaluation.validation_episodes)

    @property
    def plugins(self) -> list[Plugin]:
        return [*self.world.plugins, *self.agent.plugins]


@dataclass(frozen=True, eq=False)
class Cell:
    """One run of the study's grid: one scheme at one sweep point with one seed.

    It gives a block of rows in `results.csv`, unless it belongs to a tuning.
    """

    part: str
    scheme: str
    point: dict[str, Any]
    world: BaseWorld
    allocation: str
    evaluation: Evaluation
    policy: TrialJob | Policy
    setting: int | None = None  # The number of its setting in a tuning. Such a cell is never tested.
    is_compared: bool = False  # For a rule: whether validation chooses among its settings.
    is_beside_curves: bool = False  # For a rule: whether it is drawn beside learning curves.

    @property
    def trial(self) -> TrialJob | None:
        return self.policy if isinstance(self.policy, TrialJob) else None

    @property
    def plugins(self) -> list[Plugin]:
        """The user's classes that its results depend on."""
        owner = self.policy.agent if isinstance(self.policy, TrialJob) else self.policy
        return [*owner.plugins, *self.world.plugins]

    @cached_property
    def measures(self) -> Measures:
        return problem_of(self.world.scenario).measures(self.world.scenario)

    @property
    def criterion(self) -> Criterion:
        return self.evaluation.criterion(self.measures)

    @property
    def note(self) -> str:
        """A note for the tables if this built-in rule is too weak a baseline for the scenario."""
        if not isinstance(self.policy, BuiltInRule) or self.policy.args is None:
            return ""
        weakness = self.policy.args.weakness(self.world)
        return weakness and f"{self.scheme} {weakness}"

    @cached_property
    def policy_key(self) -> str:
        return self.policy.key if isinstance(self.policy, TrialJob) else digest(self.policy.identity)

    @cached_property
    def test_set(self) -> str:
        """The hash of its test episodes within its sub-study."""
        splits = [self.world.fingerprint(split) for split in SPLITS]
        return digest(self.part, splits, self.evaluation.test_episodes)

    @cached_property
    def scorings(self) -> dict[str, Scoring]:
        """The evaluations that it needs, by use: `validation`, `level` (baseline value), `test` and `details`."""
        evaluation = self.evaluation
        test = Scoring(self.world, "test", range(evaluation.test_episodes), self.allocation, evaluation.tolerance)
        validation = replace(test, split="validation", episodes=range(evaluation.validation_episodes))
        if self.setting is not None:
            return {"validation": self.trial.validation if self.trial else validation}
        scorings = {}
        if self.trial:
            scorings["validation"] = self.trial.validation
        if is_test_point(self.point):
            return scorings | {"test": test}
        if self.is_compared:
            scorings["validation"] = validation
        if self.is_beside_curves:
            scorings["level"] = replace(validation, episodes=validation.episodes[:CURVE_EPISODES])
        return scorings | {"test": test, "details": replace(test, trace=evaluation.trace)}


@dataclass(frozen=True, eq=False)
class Tuning:
    """Settings of one scheme that compete on validation. Under `keep: all`, `asha` only stops the worse ones."""

    part: str
    scheme: str
    settings: list[list[Cell]]  # For each setting a cell for each seed, whose point has its values.
    reduction_factor: float | None  # Set only under `scheduler: asha`.


@dataclass
class Work:
    """All cells of a study. Until a scheme is tuned, its cells have its own hyperparameters."""

    study: Study
    winners: dict[tuple[str, str], int] = field(default_factory=dict)  # The chosen setting, by part and scheme.
    cells: list[Cell] = field(default_factory=list)
    tunings: list[Tuning] = field(default_factory=list)
    races: list[Tuning] = field(default_factory=list)  # Their cells are among `cells`.
    worlds: dict[str, BaseWorld] = field(default_factory=dict)
    test_sets: dict[str, TestSet] = field(default_factory=dict)  # By a cell's `test_set`.
    warnings: list[str] = field(default_factory=list)  # The warnings of the checks. The report repeats them.

    @property
    def trials(self) -> dict[str, TrialJob]:
        return trials_of(self.cells)

    @property
    def tuning_cells(self) -> list[Cell]:
        return [cell for tuning in self.tunings for cells in tuning.settings for cell in cells]

    @property
    def plugins(self) -> list[Plugin]:
        """Each of the user's classes, once for each set of arguments."""
        cells = (*self.cells, *self.tuning_cells)
        return list({id(plugin): plugin for cell in cells for plugin in cell.plugins}.values())

    @property
    def locations(self) -> list[CodeLocation]:
        return list(dict.fromkeys(plugin.location for plugin in self.plugins))

    def hyperparameters(self) -> dict[str, dict[str, Any]]:
        """For each trial's hash: its scheme, its seed, and its value of every key that is swept or tuned."""
        keys = (key for cell in (*self.cells, *self.tuning_cells) for key in cell.point)
        swept = [key for key in dict.fromkeys(keys) if not key.startswith(TEST)]
        found: dict[str, dict[str, Any]] = {}
        for cell in (*self.cells, *self.tuning_cells):
            if (job := cell.trial) and job.key not in found:
                own = {
                    "scenario": job.world.scenario.model_dump(mode="json"),
                    "training": job.training.model_dump(mode="json"),
                    "args": dict(getattr(job.agent, "args", {})),
                }
                values = {key: shown_value(value_at(own, key)) for key in swept}
                found[job.key] = {"scheme": cell.scheme, "seed": job.seed, **values}
        for key in swept:
            # TensorBoard cannot sort a column that mixes numbers and strings.
            if any(isinstance(values[key], str) for values in found.values()):
                for values in found.values():
                    values[key] = str(values[key])
        return found


def trials_of(cells: Iterable[Cell]) -> dict[str, TrialJob]:
    """The cells' distinct trials, by hash."""
    trials: dict[str, TrialJob] = {}
    for cell in cells:
        if cell.trial:
            trials.setdefault(cell.trial.key, cell.trial)
    return trials


def value_at(data: Any, key: str) -> Any:
    """The value of a dotted key; None if it is not there."""
    for step in key.split("."):
        data = data.get(step) if isinstance(data, dict) else data
    return data
