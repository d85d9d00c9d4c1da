"""Scoring a policy on held-out instances; shared by trials, evaluators and the Python API."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from dtmec_ray.core.measures import Measures
from dtmec_ray.core.policy import Policy
from dtmec_ray.core.problem import DEFAULT_TOLERANCE, Case, Details, Outcome
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import BaseWorld, Split
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.home import AtHome
from dtmec_ray.user_code.importing import may_use_torch
from dtmec_ray.user_code.plugins import Plugin

T = TypeVar("T")
_POLICY_SEED = 2
_KEPT_SETS = 3
_cases: OrderedDict[tuple[object, Split, int], list[Case]] = OrderedDict()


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
    return _at_home(solved, policy.plugins[0]) if policy.plugins else solved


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

    return next(_at_home(played(), policy.plugins[0]) if policy.plugins else played())


def _at_home(solved: Iterator[T], plugin: Plugin) -> Iterator[T]:
    """Run a user's policy in its working folder, with seeded global generators."""
    generators = GlobalGenerators(_POLICY_SEED, with_torch=may_use_torch(plugin.home))
    while True:
        with generators, AtHome(plugin.home):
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
