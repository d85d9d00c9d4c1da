"""The policies that a user can name, and scoring one on held-out instances."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dtmec_ray.core.learning import ControllerT
from dtmec_ray.core.measures import Measures
from dtmec_ray.core.problem import DEFAULT_TOLERANCE, Case, Details, Outcome, Problem, RuleArgs
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.trainer import Policy
from dtmec_ray.core.world import BaseWorld, Split
from dtmec_ray.errors import InputError
from dtmec_ray.learning.own.policies import LearnerFiles
from dtmec_ray.learning.policy_files import METADATA_FILE, PolicyFiles
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.importing import may_use_torch
from dtmec_ray.user_code.location import CodeContext, class_name
from dtmec_ray.user_code.plugins import Plugin, is_class_reference

T = TypeVar("T")
_POLICY_SEED = 2
_KEPT_SETS = 3
_cases: OrderedDict[tuple[object, Split, int], list[Case]] = OrderedDict()


@dataclass(frozen=True)
class BuiltInRule:
    """One of a problem's `policies`, or a rule of its `rule_args` with those arguments."""

    name: str
    args: RuleArgs | None = None

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        return problem.policies[self.name] if self.args is None else problem.rule_with_args(self.name, self.args)

    @property
    def identity(self) -> Any:
        return self.name if self.args is None else [self.name, self.args.model_dump()]

    @property
    def plugins(self) -> list[Plugin]:
        return []


@dataclass(frozen=True)
class OwnRule:
    """A user's class by its reference or, outside a study, the class or object itself."""

    given: Plugin | Any
    args: Mapping[str, Any] | None = None  # The arguments of its constructor.

    def load(self) -> Any:
        return self.given.load_with(self.args or {}) if isinstance(self.given, Plugin) else self.given

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        return problem.own_controller(self.load())

    @property
    def identity(self) -> list[Any]:
        return [*self.given.identity, dict(self.args)] if self.args else self.given.identity

    @property
    def plugins(self) -> list[Plugin]:
        return [self.given] if isinstance(self.given, Plugin) else []


def find_policy(
    problem: Problem, given: str | Path | Any, folders: Sequence[Path] = (Path(),), *, trust: bool = False
) -> Policy:
    """Find a policy by built-in name, `module:Class`, saved folder or shipped name, or wrap a class or an object."""
    if isinstance(given, PolicyFiles | LearnerFiles):
        return given
    if not isinstance(given, str | Path):
        return OwnRule(given)
    name = str(given)
    if name in problem.policies:
        return BuiltInRule(name)
    if name in problem.rule_args and not (Path(name) / METADATA_FILE).is_file():
        return BuiltInRule(name, problem.rule_args[name]())
    if is_class_reference(name):
        return OwnRule(Plugin.find(name, folders))
    saved = LearnerFiles.find(Path(name), trust=trust) or PolicyFiles.find(
        name, folders, [*problem.policies, *problem.rule_args]
    )
    if saved.metadata.problem != problem.name:
        raise InputError(f"policy '{name}' was trained for the problem {saved.metadata.problem}, not {problem.name}")
    return saved


def policy_name(given: str | Path | Any) -> str:
    """The policy's name in tables."""
    return str(given) if isinstance(given, str | Path) else class_name(given)


def held_out(world: BaseWorld, split: Split, count: int, known: Callable[[], dict[int, Any]] = dict) -> list[Case]:
    """The first `count` instances of a split, with any bounds that are `known`. The last few sets are cached."""
    # The fingerprint omits a user's data files.
    key = (world if world.plugins else world.fingerprint(split), split, count)
    case = problem_of(world.scenario).case
    if key not in _cases:
        references = known()
        _cases[key] = [case(world.draw(split, number), number, references.get(number)) for number in range(count)]
    _cases.move_to_end(key)
    if len(_cases) > _KEPT_SETS:
        _cases.popitem(last=False)
    return _cases[key]


def outcomes(
    cases: Sequence[Case], policy: Policy, allocation: str, tolerance: float = DEFAULT_TOLERANCE
) -> Iterator[Outcome]:
    """The policy's outcomes on instances of one scenario."""
    problem = problem_of(cases[0].instance)
    solved = problem.solve(cases, policy.controller(problem), problem.allocation(allocation), tolerance)
    return _in_context(solved, policy.plugins[0]) if policy.plugins else solved


def details(
    cases: Sequence[Case],
    policy: Policy,
    allocation: str,
    tolerance: float,
    distributions: Sequence[str],
    trace: Sequence[str],
) -> Details:
    """The timing, trace and distributions of the same episodes that `outcomes` plays."""
    # A warm-up, so that imports do not count as decision time.
    next(outcomes(cases[:1], policy, allocation, tolerance))
    problem = problem_of(cases[0].instance)
    controller = policy.controller(problem)

    def played() -> Iterator[Details]:
        yield problem.details(cases, controller, problem.allocation(allocation), tolerance, distributions, trace)

    return next(_in_context(played(), policy.plugins[0]) if policy.plugins else played())


def _in_context(solved: Iterator[T], plugin: Plugin) -> Iterator[T]:
    """Run a user's policy in its working folder, with seeded global generators."""
    generators = GlobalGenerators(_POLICY_SEED, with_torch=may_use_torch(plugin.location))
    while True:
        with generators, CodeContext(plugin.location):
            outcome = next(solved, None)
        if outcome is None:
            return
        yield outcome


def means(rows: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The mean of each column, over the episodes that have a value."""
    found = {}
    for key in rows[0]:
        values = [row[key] for row in rows if not math.isnan(row[key])]
        found[key] = float(np.mean(values)) if values else math.nan
    return found


def validation_means(rows: Sequence[Mapping[str, float]], measures: Measures) -> dict[str, float]:
    """A row of `validation.csv`."""
    validation = means(rows)
    if measures.bound and measures.bound.column in validation:
        main = validation[measures.main.column]
        bound = validation[measures.bound.column]
        validation["gap"] = measures.sign * (main - bound) / max(abs(bound), 1e-300)
    return validation
