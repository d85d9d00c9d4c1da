"""A study as units of work. A unit is named by its content, so equal work is done once."""

import hashlib
import json
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.core.measures import Measures
from dtmec_ray.core.policy import Policy
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.trainer import TrainerConfig
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.study import Evaluation
from dtmec_ray.user_code.plugins import Plugin


def digest(*content: Any) -> str:
    """A short, stable name for JSON-like content."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=repr).encode()).hexdigest()[:12]


def slug(text: str) -> str:
    """`text` as a safe part of a file name."""
    return re.sub(r"[^A-Za-z0-9_.+-]+", "-", text).strip(".-")[:80] or "study"


def shown_value(value: Any) -> Any:
    """A swept value as a number or as text."""
    return value if type(value) in (int, float, str) else dump_yaml(value, inline=True)


def default_folder(study: Study) -> str:
    """Where a study runs when no folder is given."""
    return f"results/runs/{slug(study.name)}"


@dataclass(frozen=True, eq=False)
class TrialJob:
    """One training run."""

    world: BaseWorld
    agent: TrainerConfig
    training: Training
    seed: int
    evaluation: Evaluation
    label: str
    asha_group: str | None  # Under ASHA, the group of trials with which this one competes.
    reduction_factor: float

    @cached_property
    def key(self) -> str:
        if isinstance(self.agent, AgentConfig) and self.agent.was_trained_otherwise(self.world, self.training):
            return digest(self.first_key, "revised")
        return self.first_key

    @property
    def first_key(self) -> str:
        """Its key under the first release that could run it."""
        return digest(
            self.world.fingerprint,
            self.agent.identity,
            self.training.identity,
            self.seed,
            self.evaluation.stored_fields(),
            self.asha_group,
        )

    @property
    def measures(self) -> Measures:
        return problem_of(self.world.scenario).measures(self.world.scenario)


@dataclass(frozen=True, eq=False)
class Cell:
    """One scheme at one sweep point with one seed: a block of rows in `results.csv`."""

    part: str
    scheme: str
    point: dict[str, Any]
    world: BaseWorld
    allocation: str
    evaluation: Evaluation
    policy: TrialJob | Policy

    @property
    def trial(self) -> TrialJob | None:
        return self.policy if isinstance(self.policy, TrialJob) else None

    @property
    def plugins(self) -> list[Plugin]:
        """The user's classes that its results depend on."""
        decider = self.policy.agent if isinstance(self.policy, TrialJob) else self.policy
        return [*decider.plugins, *self.world.plugins]

    @cached_property
    def key(self) -> str:
        policy = self.policy.key if isinstance(self.policy, TrialJob) else self.policy.identity
        return digest(self.world.fingerprint, policy, self.allocation, self.evaluation.stored_fields())


@dataclass
class Work:
    """All cells of a study, and its distinct trials by key."""

    study: Study
    cells: list[Cell] = field(default_factory=list)
    trials: dict[str, TrialJob] = field(default_factory=dict)
    worlds: dict[str, BaseWorld] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # From the checks, for the report to repeat.

    @property
    def plugins(self) -> list[Plugin]:
        """Each of the user's classes, once for each set of arguments."""
        return list({id(plugin): plugin for cell in self.cells for plugin in cell.plugins}.values())

    def hyperparameters(self) -> dict[str, dict[str, Any]]:
        """By key, each trial's scheme, seed and value of every key that any part sweeps."""
        swept = list(dict.fromkeys(key for cell in self.cells for key in cell.point))
        found: dict[str, dict[str, Any]] = {}
        for cell in self.cells:
            if (job := cell.trial) and job.key not in found:
                own = {
                    "scenario": job.world.scenario.model_dump(mode="json"),
                    "training": job.training.model_dump(mode="json"),
                    "args": dict(getattr(job.agent, "args", {})),
                }
                values = {key: shown_value(_value_at(own, key)) for key in swept}
                found[job.key] = {"scheme": cell.scheme, "seed": job.seed, **values}
        for key in swept:
            # TensorBoard cannot sort a column of both numbers and text.
            if any(isinstance(values[key], str) for values in found.values()):
                for values in found.values():
                    values[key] = str(values[key])
        return found


def _value_at(data: Any, key: str) -> Any:
    for step in key.split("."):
        data = data.get(step) if isinstance(data, dict) else data
    return data
