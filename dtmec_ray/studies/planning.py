"""Expanding a study into its units of work."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dtmec_ray.config.schema import validate, with_value
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.policy import Policy
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.trainer import TrainerConfig
from dtmec_ray.core.world import SPLITS, BaseWorld
from dtmec_ray.errors import InputError
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.limits import MAX_TRIALS
from dtmec_ray.studies.jobs import Cell, TrialJob, Work, digest, slug
from dtmec_ray.studies.learners import learner_config
from dtmec_ray.studies.loading import Study, normalised
from dtmec_ray.studies.policies import OwnRule, find_policy
from dtmec_ray.studies.schemes import Scheme
from dtmec_ray.studies.study import Part
from dtmec_ray.user_code.plugins import Plugin, hashed_as_before, is_class_reference


def plan_work(study: Study) -> Work:
    """Expand a study, reading and checking every file that it names."""
    size = sum(map(_cell_count, study.parts.values()))
    if size > MAX_TRIALS:
        raise InputError(f"{study.source.name}: {size:,} trials and baselines are over the limit of {MAX_TRIALS:,}")
    work = Work(study)
    with hashed_as_before(study.hashed_before or {}):
        for name, part in study.parts.items():
            points = list(_points(part, study.source))
            for scheme in part.schemes:
                work.cells += _cells(work, name, scheme, points)
    return work


def _cell_count(part: Part) -> int:
    points = math.prod(map(len, part.sweep.values()))
    if part.search.space:
        points *= part.search.samples
    learners = sum(scheme.trains for scheme in part.schemes)
    rules = len(part.schemes) - learners
    return points * (learners * len(part.seeds) + rules)


def _cells(work: Work, part_name: str, scheme: Scheme, points: list[dict[str, Any]]) -> Iterator[Cell]:
    part = work.study.parts[part_name]

    def cell(point: dict[str, Any], world: BaseWorld, policy: TrialJob | Policy) -> Cell:
        return Cell(part_name, scheme.name, point, world, scheme.allocation, part.evaluation, policy)

    args = [{**(scheme.args or {}), **_swept_args(scheme, point)} for point in points]
    if scheme.policy is not None and scheme.args is not None:
        plugin = Plugin.find(scheme.policy, work.study.folders, args)
        for point, own in zip(points, args, strict=True):
            yield cell(point, _world(work, part, scheme, point), OwnRule(plugin, own))
        return
    if scheme.policy is not None:
        rule = find_policy(problem_of(part.scenario), scheme.policy, work.study.folders)
        for point in points:
            yield cell(point, _world(work, part, scheme, point), rule)
        return
    agent = (
        Plugin.find(scheme.learner, work.study.folders, args) if scheme.learner else _agent(scheme, work.study, part)
    )
    for point, own in zip(points, args, strict=True):
        world = _world(work, part, scheme, point)
        for trial in _trials(work, part, scheme, agent, own, point, world):
            yield cell(point, world, trial)


def _swept_args(scheme: Scheme, point: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in _section_of(point, "args").items() if name in (scheme.args or {})}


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


def _section_of(point: dict[str, Any], section: str) -> dict[str, Any]:
    """The point's values of the keys under `scenario`, `training` or `args`, without that word."""
    prefix = f"{section}."
    return {key.removeprefix(prefix): value for key, value in point.items() if key.startswith(prefix)}


def _source(work: Work, point: dict[str, Any]) -> Source:
    return Source(work.study.source.name + "".join(f", at {key}={value}" for key, value in point.items()))


def _world(work: Work, part: Part, scheme: Scheme, point: dict[str, Any]) -> BaseWorld:
    data = part.scenario.model_dump()
    for key, value in _section_of(point, "scenario").items():
        data = part.scenario.with_key(data, key, value)
    data = problem_of(part.scenario).scenario_for(data, dict(scheme), [dict(each) for each in part.schemes])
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


def _agent(scheme: Scheme, study: Study, part: Part) -> TrainerConfig:
    def found(name: str) -> str | Plugin:
        return Plugin.find(name, study.folders) if is_class_reference(name) else name

    return AgentConfig(
        algorithm=found(str(scheme.algorithm)),
        network=found(str(scheme.network)),
        observation=str(scheme.observation),
        actions=str(scheme.actions),
        allocation=problem_of(part.scenario).learning.trains_under(scheme.allocation),
    )


def _trials(
    work: Work,
    part: Part,
    scheme: Scheme,
    given: TrainerConfig | Plugin,
    args: dict[str, Any],
    point: dict[str, Any],
    world: BaseWorld,
) -> Iterator[TrialJob]:
    """`given` is a built-in trainer's config, or a user's learner."""
    keys = part.training_keys(scheme)
    for key, value in _section_of(point, "training").items():
        keys = with_value(keys, key, value)
    training = validate(type(part.training), keys, _source(work, point), "training")
    agent: TrainerConfig
    if isinstance(given, Plugin):
        agent, training = learner_config(given, part, scheme, args, training, _section_of(point, "training"))
        rivals = [given.identity, scheme.name]
    else:
        agent = given
        rivals = agent.identity
    asha_group = digest(world.fingerprint, rivals) if part.search.scheduler == "asha" else None
    shown = "".join(f"_{key.rpartition('.')[2]}-{_short(value)}" for key, value in point.items())
    label = slug(scheme.name + shown)
    for seed in part.seeds:
        trial = TrialJob(
            world=world,
            agent=agent,
            training=training,
            seed=seed,
            evaluation=part.evaluation,
            label=f"{label}_seed{seed}",
            asha_group=asha_group,
            reduction_factor=part.search.reduction_factor,
        )
        yield work.trials.setdefault(trial.key, trial)


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return Path(value).stem if isinstance(value, str) else str(value)
