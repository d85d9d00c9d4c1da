"""A study's units of work. A unit is named by its content, so equal work is done once."""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from dtmec_ray.config.yaml_files import shown_value
from dtmec_ray.core.measures import Measures
from dtmec_ray.core.policy import Policy
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.trainer import TrainerConfig
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import BaseWorld, TestSet
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.migrations import COMPILED_BEFORE_0_5
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.study import Evaluation
from dtmec_ray.user_code.home import Home
from dtmec_ray.user_code.plugins import Plugin

TEST = "test."  # Before a key of `evaluation.sweep`, as a column.
SWEPT = ("scenario.", "training.", "args.", TEST)  # How the column of a swept key begins.
_SAME_TIME = {"learning_rate", "discount", "epsilon_start", "epsilon_decay", "epsilon_end", "loss", "soft_clip_j"}


def digest(*content: Any) -> str:
    """A short, stable name for JSON-like content."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=repr).encode()).hexdigest()[:12]


def slug(text: str) -> str:
    """`text` as a safe part of a file name."""
    return re.sub(r"[^A-Za-z0-9_.+-]+", "-", text).strip(".-")[:80] or "study"


def default_folder(study: Study) -> str:
    """Where a study runs when no folder is given."""
    return f"results/runs/{slug(study.name)}"


def is_test_point(point: Iterable[str]) -> bool:
    """Whether these swept keys are of a point of `evaluation.sweep`."""
    return any(key.startswith(TEST) for key in point)


class AsFirstScored(NamedTuple):
    """A world's fingerprint and an evaluation's identity, under the scoring keys with which the folder began."""

    fingerprint: str
    evaluation: dict[str, Any]


@dataclass(frozen=True, eq=False)
class TrialJob:
    """One training run."""

    world: BaseWorld
    agent: TrainerConfig
    training: Training
    seed: int
    evaluation: Evaluation
    as_first_scored: AsFirstScored
    label: str
    asha_group: str | None  # Under ASHA, the trials with which this one competes are those of its group and seed.
    reduction_factor: float
    is_for_tuning: bool = False
    pause_at: int | None = None  # The episodes after which it waits for the other settings of its tuning.
    is_named_as_compiled: bool = False  # See `migrations.COMPILED_BEFORE_0_5`.

    @cached_property
    def key(self) -> str:
        if isinstance(self.agent, AgentConfig) and self.agent.was_trained_otherwise(self.world, self.training):
            return digest(self.first_key, "revised")
        return self.first_key

    @property
    def first_key(self) -> str:
        """Its key under the first release that could run it."""
        return digest(
            self.as_first_scored.fingerprint,
            self.agent.identity,
            self.training.identity | (COMPILED_BEFORE_0_5 if self.is_named_as_compiled else {}),
            self.seed,
            self.as_first_scored.evaluation,
            self.asha_group,
        )

    @cached_property
    def kind(self) -> str:
        """Trials of one kind take about the same time."""
        keys = self.training.model_dump(exclude=_SAME_TIME)
        return digest(self.world.fingerprint, self.agent.identity, keys, self.evaluation.validation_episodes)

    @property
    def measures(self) -> Measures:
        return problem_of(self.world.scenario).measures(self.world.scenario)


@dataclass(frozen=True, eq=False)
class Cell:
    """One scheme at one sweep point with one seed: a block of rows in `results.csv`, unless it is for tuning."""

    part: str
    scheme: str
    point: dict[str, Any]
    world: BaseWorld
    allocation: str
    evaluation: Evaluation
    as_first_scored: AsFirstScored
    policy: TrialJob | Policy
    setting: int | None = None  # Its number in a tuning. Such a cell is validated, and never tested.

    @property
    def trial(self) -> TrialJob | None:
        return self.policy if isinstance(self.policy, TrialJob) else None

    @property
    def plugins(self) -> list[Plugin]:
        """The user's classes that its results depend on."""
        decider = self.policy.agent if isinstance(self.policy, TrialJob) else self.policy
        return [*decider.plugins, *self.world.plugins]

    @property
    def measures(self) -> Measures:
        return problem_of(self.world.scenario).measures(self.world.scenario)

    @cached_property
    def key(self) -> str:
        return digest(self.world.fingerprint, self._policy_identity, self.allocation, self.evaluation.identity)

    @cached_property
    def lasting_key(self) -> str:
        """It stays the same when the scoring keys change."""
        fingerprint, evaluation = self.as_first_scored
        return digest(fingerprint, self._policy_identity, self.allocation, evaluation)

    @cached_property
    def test_set(self) -> str:
        """The name of its test episodes within its part."""
        return digest(self.part, self.world.fingerprint, self.evaluation.test_episodes)

    @cached_property
    def distributions(self) -> list[str]:
        """The metrics whose single values are kept."""
        return [measure.column for measure in self.measures.metrics if measure.cdf]

    @property
    def details_key(self) -> str | None:
        """None for a cell whose selected policy gets no closer look."""
        if is_test_point(self.point) or self.setting is not None:
            return None
        return digest(self.key, self.distributions, self.evaluation.trace)

    @property
    def _policy_identity(self) -> Any:
        return self.policy.key if isinstance(self.policy, TrialJob) else self.policy.identity


@dataclass(frozen=True, eq=False)
class Tuning:
    """One scheme's search under `keep: best`."""

    part: str
    scheme: str
    settings: list[list[Cell]]  # For each setting a cell for each seed, whose point has its values.
    reduction_factor: float | None  # Under `scheduler: asha`.

    @cached_property
    def key(self) -> str:
        return digest([[cell.lasting_key for cell in cells] for cells in self.settings], self.reduction_factor)


@dataclass
class Work:
    """All cells of a study, and their distinct trials by key. Until a scheme is tuned, it has its own setting here."""

    study: Study
    cells: list[Cell] = field(default_factory=list)
    trials: dict[str, TrialJob] = field(default_factory=dict)
    tunings: list[Tuning] = field(default_factory=list)
    worlds: dict[str, BaseWorld] = field(default_factory=dict)
    test_sets: dict[str, TestSet] = field(default_factory=dict)  # By a cell's `test_set`.
    warnings: list[str] = field(default_factory=list)  # From the checks, for the report to repeat.

    @property
    def tuning_cells(self) -> list[Cell]:
        return [cell for tuning in self.tunings for cells in tuning.settings for cell in cells]

    @property
    def open_tunings(self) -> list[Tuning]:
        """Those without a winner."""
        return [tuning for tuning in self.tunings if tuning.key not in self.study.winners]

    @property
    def plugins(self) -> list[Plugin]:
        """Each of the user's classes, once for each set of arguments."""
        cells = (*self.cells, *self.tuning_cells)
        return list({id(plugin): plugin for cell in cells for plugin in cell.plugins}.values())

    @property
    def homes(self) -> list[Home]:
        return list(dict.fromkeys(plugin.home for plugin in self.plugins))

    def with_cells(self, cells: list[Cell]) -> "Work":
        return replace(self, cells=cells, trials=trials_of(cells))

    def settled(self) -> "Work":
        """Without the cells of the schemes that are still to be tuned."""
        waiting = {(tuning.part, tuning.scheme) for tuning in self.open_tunings}
        return self.with_cells([cell for cell in self.cells if (cell.part, cell.scheme) not in waiting])

    def hyperparameters(self) -> dict[str, dict[str, Any]]:
        """By key, each trial's scheme, seed and value of every key that any part sweeps or tunes."""
        keys = (key for cell in (*self.cells, *self.tuning_cells) for key in cell.point)
        swept = [key for key in dict.fromkeys(keys) if not key.startswith(TEST)]
        found: dict[str, dict[str, Any]] = {}
        for cell in self.cells:
            if (job := cell.trial) and job.key not in found:
                own = {
                    "scenario": job.world.scenario.model_dump(mode="json"),
                    "training": job.training.model_dump(mode="json"),
                    "args": dict(getattr(job.agent, "args", {})),
                }
                values = {key: shown_value(value_at(own, key)) for key in swept}
                found[job.key] = {"scheme": cell.scheme, "seed": job.seed, **values}
        for key in swept:
            # TensorBoard cannot sort a column of both numbers and text.
            if any(isinstance(values[key], str) for values in found.values()):
                for values in found.values():
                    values[key] = str(values[key])
        return found


def trials_of(cells: Iterable[Cell]) -> dict[str, TrialJob]:
    """By key. Of equal trials, the first stands for all."""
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
