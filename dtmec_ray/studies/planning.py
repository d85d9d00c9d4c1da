"""Expanding a study into its units of work."""

import inspect
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dtmec_ray.config.schema import Domain, validate
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.trainer import Policy, TrainerConfig
from dtmec_ray.core.world import BaseWorld, Split
from dtmec_ray.errors import InputError
from dtmec_ray.files import digest
from dtmec_ray.limits import MAX_TRIALS
from dtmec_ray.studies.effects import agent_of, learner_config, require_read, require_scenarios_differ, why_unread
from dtmec_ray.studies.jobs import TEST, Cell, TrialJob, Tuning, Work, slug, value_at
from dtmec_ray.studies.loading import Study, normalised
from dtmec_ray.studies.policies import BuiltInRule, OwnRule, find_policy
from dtmec_ray.studies.schemes import Scheme
from dtmec_ray.studies.study import Part, Sweep
from dtmec_ray.user_code.plugins import Plugin, is_class_reference

Point = dict[str, Any]  # Values by dotted key.
_TRIES_PER_SETTING = 20  # A space with few choices may have fewer distinct settings than `samples`.


def plan_work(study: Study, earlier: Work | None = None, winners: Mapping[tuple[str, str], int] | None = None) -> Work:
    """Expand a study, and read and check every file that it names. The checks of `earlier` are reused."""
    size = sum(map(_cell_count, study.parts.values()))
    if size > MAX_TRIALS:
        raise InputError(f"{study.source.name}: {size:,} trials and baselines are over the limit of {MAX_TRIALS:,}")
    work = Work(study, dict(winners or {}))
    if earlier:
        work.worlds |= earlier.worlds
        work.test_sets |= earlier.test_sets
        work.warnings += earlier.warnings
    for name, part in study.parts.items():
        require_read(study, part)
        draws = search_draws(part, study.source) if part.search.tests_draws else [{}]
        points = [point | draw for point in _grid(part.sweep) for draw in draws]
        for scheme in part.schemes:
            _SchemePlanner(work, name, scheme, points).add_to_work()
    require_scenarios_differ(work)
    return work


def _cell_count(part: Part) -> int:
    search = part.search
    points = math.prod(map(len, part.sweep.values()))
    if search.tests_draws:
        points *= search.samples
    if part.evaluation.sweep:
        points *= 1 + math.prod(map(len, part.evaluation.sweep.values()))
    learners = sum(scheme.trains for scheme in part.schemes)
    rules = len(part.schemes) - learners
    settings = search.samples if search.keep == "best" else 0
    return points * (learners * len(part.seeds) + rules) + settings * (learners * search.repeats + rules)


def _grid(sweep: Sweep) -> list[Point]:
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


class _SchemePlanner:
    """Plans the cells and any tuning of one scheme in one sub-study."""

    def __init__(self, work: Work, part_name: str, scheme: Scheme, points: list[Point]) -> None:
        part = work.study.parts[part_name]
        self._work = work
        self._study = work.study
        self._part_name = part_name
        self._part = part
        self._scheme = scheme
        self._points = points
        self._problem = problem_of(part.scenario)
        self._draws = tuning_draws(part, scheme, work.study)
        self._policy_spec = self._find_policy_spec([self._args(point) for point in (*points, *self._draws)])

    def add_to_work(self) -> None:
        winner = self._tune() if self._draws else {}
        cells = [cell for point in self._points for cell in self._cells(point, winner | point, self._part.seeds)]
        for cell in cells:
            self._work.cells += [cell, *self._test_cells(cell)]
        if self._part.search.scheduler == "asha" and self._part.search.keep == "all":
            self._race(cells)

    def _race(self, cells: list[Cell]) -> None:
        """Group the trials for successive halving. Only trials with the same scenario and seed compete."""
        rivals: dict[tuple[str, int], list[list[Cell]]] = defaultdict(list)
        for cell in cells:
            if cell.trial:
                rivals[cell.test_set, cell.trial.seed].append([cell])
        for settings in rivals.values():
            self._work.races.append(
                Tuning(self._part_name, self._scheme.name, settings, self._part.search.reduction_factor)
            )

    def _tune(self) -> Point:
        """Plan the tuning, and return the winner's changes. They are empty until another setting has won."""
        search = self._part.search
        own = own_setting(self._part, self._scheme, self._policy_spec, list(self._draws[0]))
        others = [draw for draw in self._draws if draw != own][: search.samples - 1]
        changes: list[Point] = [{}, *others]
        settings = []
        for number, change in enumerate(changes):
            cells = self._cells(own | change, change, search.tuning_seeds)
            settings.append([replace(cell, setting=number) for cell in cells])
        halves = search.scheduler == "asha" and self._scheme.trains
        tuning = Tuning(self._part_name, self._scheme.name, settings, search.reduction_factor if halves else None)
        self._work.tunings.append(tuning)
        return changes[self._work.winners.get((tuning.part, tuning.scheme), 0)]

    def _find_policy_spec(self, every_args: list[dict[str, Any]]) -> TrainerConfig | Policy | Plugin:
        """What the scheme trains or plays. A `Plugin` is a learner or a rule that has not received its `args` yet."""
        scheme = self._scheme
        folders = self._study.folders
        if scheme.learner or (scheme.args is not None and is_class_reference(str(scheme.policy))):
            return Plugin.find(str(scheme.learner or scheme.policy), folders, every_args)
        if scheme.policy:
            return find_policy(self._problem, scheme.policy, folders, trust=self._study.trust)
        return agent_of(self._part, scheme, folders)

    def _args(self, changes: Point) -> dict[str, Any]:
        own = dict(self._scheme.args or {})
        return own | {name: value for name, value in _section_of(changes, "args").items() if name in own}

    def _cells(self, point: Point, changes: Point, seeds: Sequence[int]) -> list[Cell]:
        """A cell for each seed, or one for a rule. `point` is what tables show, and `changes` is all that differs."""
        scheme = self._scheme
        splits: list[Split] = ["test"]
        if scheme.trains or self._draws or self._part.compares_settings:
            splits.append("validation")
        if scheme.trains:
            splits.append("train")
        world = self._world(changes, splits)
        policies: list[Any]
        if scheme.trains:
            policies = list(self._trials(point, changes, world, seeds))
        elif isinstance(self._policy_spec, Plugin):
            policies = [OwnRule(self._policy_spec, self._args(changes))]
        elif rule_args := self._problem.rule_args.get(str(scheme.policy)):
            policies = [
                BuiltInRule(str(scheme.policy), validate(rule_args, self._args(changes), self._source(changes), "args"))
            ]
        else:
            policies = [self._policy_spec]
        part = self._part
        cell = Cell(self._part_name, scheme.name, point, world, scheme.allocation, part.evaluation, policies[0])
        if scheme.trains:
            return [replace(cell, policy=policy) for policy in policies]
        is_compared = bool(self._draws) or part.compares_settings
        return [replace(cell, is_compared=is_compared, is_beside_curves=any(each.trains for each in part.schemes))]

    def _test_cells(self, cell: Cell) -> Iterator[Cell]:
        """The same policy at each point of `evaluation.sweep`."""
        sweep = self._part.evaluation.sweep
        for key in sweep:
            if other := cell.world.scenario.hides_in_test(key.removeprefix("scenario.")):
                raise InputError(f"{self._study.source.name}: evaluation.sweep: {key}: scenario.{other} overrides it")
        for test_point in _grid(sweep) if sweep else ():
            world = self._world(cell.point | test_point, ["test"])
            point = cell.point | {TEST + key: value for key, value in test_point.items()}
            yield replace(cell, point=point, world=world)

    def _world(self, changes: Point, splits: Sequence[Split]) -> BaseWorld:
        """The loaded scenario with these changes. It is checked by drawing an instance of each of the `splits`."""
        part = self._part
        worlds = self._work.worlds
        data = part.scenario.model_dump()
        for key, value in _section_of(changes, "scenario").items():
            data = part.scenario.with_key(data, key, value)
        data = self._problem.scenario_for(data, dict(self._scheme), [dict(each) for each in part.schemes])
        source = self._source(changes)
        scheme = self._scheme
        try:
            if scheme.env_args:
                source = Source(f"{source.name}: scheme {scheme.name}, with its env_args")
                data = self._problem.with_env_args(data, scheme.env_args)
            if scheme.train_args and "train" in splits:
                source = Source(f"{source.name}: scheme {scheme.name}, with its train_args")
                data = self._problem.with_train_args(data, scheme.train_args)
        except InputError as error:
            raise InputError(f"{self._study.source.name}: scheme {scheme.name}: {error}") from None
        scenario = validate(type(part.scenario), data, source, "scenario")
        key = scenario.model_dump_json()
        try:
            if key not in worlds:
                worlds[key] = self._problem.world(scenario, self._study.folders)
            for split in splits:
                worlds[key].draw(split, 0)
        except InputError as error:
            raise InputError(f"{source.name}: scenario: {error}") from None
        return worlds[key]

    def _trials(self, point: Point, changes: Point, world: BaseWorld, seeds: Sequence[int]) -> Iterator[TrialJob]:
        part = self._part
        scheme = self._scheme
        keys = part.training_keys(scheme)
        changed = _section_of(changes, "training")
        for key, value in changed.items():
            keys = part.training.with_key(keys, key, value)
        training = validate(type(part.training), keys, self._source(changes), "training")
        agent: Any = self._policy_spec
        if isinstance(agent, Plugin):
            agent, training = learner_config(
                agent, part, scheme, self._study.folders, self._args(changes), training, changed
            )
        shown = "".join(f"_{key.rpartition('.')[2]}-{_short(value)}" for key, value in point.items())
        try:
            config_key = digest(agent.identity(world, training))
        except InputError as error:
            raise InputError(f"{self._study.source.name}: scheme {scheme.name}: {error}") from None
        for seed in seeds:
            label = f"{slug(scheme.name + shown)}_seed{seed}"
            yield TrialJob(world, agent, training, seed, part.evaluation, config_key, label, scheme.gpus or 0.0)

    def _source(self, changes: Point) -> Source:
        return Source(self._study.source.name + "".join(f", at {key}={value}" for key, value in changes.items()))


def _section_of(point: Mapping[str, Any], section: str) -> dict[str, Any]:
    """The point's values under `scenario`, `training` or `args`, with that prefix removed from the keys."""
    prefix = f"{section}."
    return {key.removeprefix(prefix): value for key, value in point.items() if key.startswith(prefix)}


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    return Path(value).stem if isinstance(value, str) else str(value)


def search_draws(part: Part, source: Source) -> list[Point]:
    """The settings under `keep: all`: the distinct ones among the first `samples` draws."""
    draws = itertools.islice(_draws(part, part.search.space, source), part.search.samples)
    return list({repr(draw): draw for draw in draws}.values())


def tuning_draws(part: Part, scheme: Scheme, study: Study) -> list[Point]:
    """The settings under `keep: best`: up to `samples` distinct values of the keys that affect the scheme."""
    if part.search.keep != "best":
        return []
    space = part.space_of(scheme)
    keys = [key for key in space if not why_unread(key, part, scheme, study.folders)]
    if not keys:
        return []
    distinct: dict[str, Point] = {}
    for draw in itertools.islice(_draws(part, space, study.source), _TRIES_PER_SETTING * part.search.samples):
        own = {key: draw[key] for key in keys}
        distinct[repr(own)] = own
        if len(distinct) == part.search.samples:
            break
    return list(distinct.values())


def own_setting(part: Part, scheme: Scheme, policy_spec: object, keys: Sequence[str]) -> Point:
    """The scheme's hyperparameters without tuning. A value that only RLlib knows is None."""
    training: dict[str, Any] = {}
    if scheme.trains:
        given = type(part.training)(**part.training_keys(scheme))
        training = given.model_dump(mode="json")
        if isinstance(policy_spec, Plugin):
            for name, parameter in inspect.signature(policy_spec.load()).parameters.items():
                if name not in given.model_fields_set and isinstance(parameter.default, int | float | str):
                    training[name] = parameter.default
            training |= scheme.args or {}
    return {key: value_at({"training": training, "args": scheme.args}, key) for key in keys}


def _draws(part: Part, space: Mapping[str, Domain], source: Source) -> Iterator[Point]:
    rng = np.random.default_rng(part.search.seed)
    while True:
        yield {key: normalised(part, key, domain.draw(rng), source) for key, domain in space.items()}
