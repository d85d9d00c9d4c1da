"""Scoring a policy on held-out instances; shared by trials, refiners and the Python API."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dtmec_ray.core.policy import Policy
from dtmec_ray.core.problem import DEFAULT_TOLERANCE, Case, Outcome
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import BaseWorld, Split
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.home import AtHome
from dtmec_ray.user_code.importing import may_use_torch
from dtmec_ray.user_code.plugins import Plugin

_POLICY_SEED = 2
_KEPT_SETS = 3
_cases: OrderedDict[tuple[object, Split, int], list[Case]] = OrderedDict()


def held_out(world: BaseWorld, split: Split, count: int, known: Callable[[], dict[int, Any]] = dict) -> list[Case]:
    """The first `count` instances of a split, with what is `known` of each one's bounds. The last few sets are kept."""
    key = (world if world.plugins else world.fingerprint, split, count)  # A fingerprint leaves out a user's packages.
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
    """The policy's outcomes on cases of one scenario."""
    problem = problem_of(cases[0].instance)
    solved = problem.solve(cases, policy.controller(problem), problem.allocation(allocation), tolerance)
    return _at_home(solved, policy.plugins[0]) if policy.plugins else solved


def _at_home(solved: Iterator[Outcome], plugin: Plugin) -> Iterator[Outcome]:
    """A user's policy finds its files, and what it draws from the global generators repeats."""
    generators = GlobalGenerators(_POLICY_SEED, with_torch=may_use_torch(plugin.home))
    while True:
        with generators, AtHome(plugin.home):
            outcome = next(solved, None)
        if outcome is None:
            return
        yield outcome


def curve_point(rows: Sequence[Mapping[str, float]], columns: Sequence[str]) -> dict[str, float]:
    """The validation columns of `curves.csv`, from each episode's summary. A bound may be missing from those."""
    return {f"validation_{key}": float(np.mean([row[key] for row in rows])) for key in columns if key in rows[0]}
