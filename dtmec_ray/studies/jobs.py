"""A study as units of work. A unit is named by its content, so equal work is done once."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dtmec_ray import migrations
from dtmec_ray.errors import InputError
from dtmec_ray.inputs.plugins import Plugin, is_class_reference
from dtmec_ray.inputs.schema import validate, with_value
from dtmec_ray.inputs.yaml_files import Source, dump_yaml
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.learning.settings import Agent, Training
from dtmec_ray.limits import MAX_TRIALS
from dtmec_ray.model.base import SPLITS, BaseWorld
from dtmec_ray.problems.measures import Measures
from dtmec_ray.problems.registry import problem_of
from dtmec_ray.problems.training import Shape, shape_of
from dtmec_ray.studies.loading import Study, normalised
from dtmec_ray.studies.schemes import Scheme
from dtmec_ray.studies.scoring import find_policy
from dtmec_ray.studies.study import Evaluation, Part

DEFAULT_POLL_BITS = 1e5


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
    agent: Agent
    training: Training
    seed: int
    evaluation: Evaluation
    label: str
    asha_group: str | None  # Under ASHA, the group of trials with which this one competes.
    reduction_factor: float

    @cached_property
    def key(self) -> str:
        training, agent = self.training, self.agent
        early_copies = agent.algorithm in ("ddqn", "dqn") and training.sampler == "fast"
        early_copies &= training.copies_within_a_step(training.steps_per_update or self.shape.turns, self.shape.agents)
        revised = migrations.was_trained_otherwise(agent.algorithm, training.rllib, copies_within_a_step=early_copies)
        return digest(self.first_key, "revised") if revised else self.first_key

    @property
    def first_key(self) -> str:
        """Its key under the first release that could run it."""
        return digest(
            self.world.fingerprint,
            migrations.stable_form(self.agent),
            migrations.stable_training(self.training),
            self.seed,
            migrations.stable_fields(self.evaluation),
            self.asha_group,
        )

    @property
    def shape(self) -> Shape:
        return shape_of(problem_of(self.world.scenario).learning, self.world, **self.agent.env_keys)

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
    policy: TrialJob | str | Plugin | PolicyFiles

    @property
    def trial(self) -> TrialJob | None:
        return self.policy if isinstance(self.policy, TrialJob) else None

    @property
    def plugins(self) -> list[Plugin]:
        """The user's classes that its results depend on."""
        policy = self.policy
        if isinstance(policy, TrialJob):
            parts: list[Any] = [policy.agent.algorithm, policy.agent.network]
        else:
            parts = [policy.network if isinstance(policy, PolicyFiles) else policy]
        return [part for part in parts if isinstance(part, Plugin)] + self.world.plugins

    @cached_property
    def key(self) -> str:
        policy = self.policy.key if isinstance(self.policy, TrialJob) else migrations.stable_form(self.policy)
        return digest(self.world.fingerprint, policy, self.allocation, migrations.stable_fields(self.evaluation))


@dataclass
class Work:
    """All cells of a study, and its distinct trials by key."""

    study: Study
    cells: list[Cell] = field(default_factory=list)
    trials: dict[str, TrialJob] = field(default_factory=dict)
    worlds: dict[str, BaseWorld] = field(default_factory=dict)

    def hyperparameters(self) -> dict[str, dict[str, Any]]:
        """By key, each trial's scheme, seed and value of every key that any part sweeps."""
        swept = list(dict.fromkeys(key for cell in self.cells for key in cell.point))
        found: dict[str, dict[str, Any]] = {}
        for cell in self.cells:
            if (job := cell.trial) and job.key not in found:
                own = {
                    "scenario": job.world.scenario.model_dump(mode="json"),
                    "training": job.training.model_dump(mode="json"),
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


def plan_work(study: Study) -> Work:
    """Expand a study, reading and checking every file that it names."""
    size = sum(
        math.prod(map(len, part.sweep.values()))
        * (part.search.samples if part.search.space else 1)
        * sum(len(part.seeds) if scheme.trains else 1 for scheme in part.schemes)
        for part in study.parts.values()
    )
    if size > MAX_TRIALS:
        raise InputError(f"{study.source.name}: {size:,} trials and baselines are over the limit of {MAX_TRIALS:,}")
    work = Work(study)
    for name, part in study.parts.items():
        points = list(_points(part, study.source))
        for scheme in part.schemes:
            fixed = (
                None if scheme.policy is None else find_policy(problem_of(part.scenario), scheme.policy, study.folders)
            )
            agent = _agent(scheme, study, part) if fixed is None else None
            for point in points:
                world = _world(work, part, scheme, point)
                policies = [fixed] if agent is None else _trials(work, part, scheme, agent, point, world)
                work.cells += [
                    Cell(name, scheme.name, point, world, scheme.allocation, part.evaluation, d) for d in policies if d
                ]
    return work


def _points(part: Part, source: Source) -> Iterator[dict[str, Any]]:
    draws: list[dict[str, Any]] = [{}]
    if part.search.space:
        # Drawn here and not by Tune's searcher, so that a resumed run meets the same trials.
        rng = np.random.default_rng(part.search.seed)
        draws = [
            {key: normalised(part, key, domain.draw(rng), source) for key, domain in part.search.space.items()}
            for _ in range(part.search.samples)
        ]
        draws = list({repr(draw): draw for draw in draws}.values())
    for values in itertools.product(*part.sweep.values()):
        for draw in draws:
            yield dict(zip(part.sweep, values, strict=True)) | draw


def _at_point(data: dict[str, Any], section: str, point: dict[str, Any]) -> dict[str, Any]:
    for key, value in point.items():
        if key.startswith(section + "."):
            data = with_value(data, key.removeprefix(section + "."), value)
    return data


def _source(work: Work, point: dict[str, Any]) -> Source:
    return Source(work.study.source.name + "".join(f", at {key}={value}" for key, value in point.items()))


def _world(work: Work, part: Part, scheme: Scheme, point: dict[str, Any]) -> BaseWorld:
    data = _at_point(part.scenario.model_dump(), "scenario", point)
    if any(other.polls for other in part.schemes):
        # Polling is what sets `no_twin` apart, so beside it the other schemes do not poll.
        data["poll_bits"] = (data.get("poll_bits") or DEFAULT_POLL_BITS) if scheme.polls else 0.0
    source = _source(work, point)
    scenario = validate(type(part.scenario), data, source, "scenario")
    key = scenario.model_dump_json()
    try:
        if key not in work.worlds:
            work.worlds[key] = problem_of(scenario).world(scenario, work.study.folders)
            work.worlds[key].draw("test", 0)
        world = work.worlds[key]
        for split in SPLITS[1:] if scheme.trains else ():
            world.draw(split, 0)
    except InputError as error:
        raise InputError(f"{source.name}: scenario: {error}") from None
    return world


def _agent(scheme: Scheme, study: Study, part: Part) -> Agent:
    algorithm, network = (
        Plugin.find(name, study.folders) if is_class_reference(name) else name
        for name in (str(scheme.algorithm), str(scheme.network))
    )
    allocation = problem_of(part.scenario).learning.trains_under(scheme.allocation)
    return Agent(algorithm, network, str(scheme.observation), str(scheme.actions), allocation)


def _trials(work: Work, part: Part, scheme: Scheme, agent: Agent, point: dict[str, Any], world: BaseWorld) -> list[Any]:
    training = validate(
        Training, _at_point(part.training_keys(scheme), "training", point), _source(work, point), "training"
    )
    asha_group = digest(world.fingerprint, migrations.stable_form(agent)) if part.search.scheduler == "asha" else None
    shown = "".join(f"_{key.rpartition('.')[2]}={_short(value)}" for key, value in point.items())
    label = slug(scheme.name + shown.replace("=", "-"))
    trials = [
        TrialJob(
            world,
            agent,
            training,
            seed,
            part.evaluation,
            f"{label}_seed{seed}",
            asha_group,
            part.search.reduction_factor,
        )
        for seed in part.seeds
    ]
    return [work.trials.setdefault(trial.key, trial) for trial in trials]


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else Path(value).stem if isinstance(value, str) else str(value)
