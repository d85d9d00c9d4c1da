"""Scoring a policy on held-out instances; shared by trials, refiners and the Python API."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, cast

import numpy as np

from dtmec_ray.errors import InputError
from dtmec_ray.inputs.plugins import Plugin, class_name, is_class_reference
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.model.base import BaseWorld, Split
from dtmec_ray.problems.interface import DEFAULT_TOLERANCE, Case, Outcome, Problem
from dtmec_ray.problems.offloading import Solution, offloading_problem
from dtmec_ray.problems.registry import problem_of
from dtmec_ray.problems.training import Controller

FoundPolicy = str | Plugin | PolicyFiles
_KEPT_SETS = 3
_cases: OrderedDict[tuple[str, Split, int], list[Case]] = OrderedDict()


def held_out(world: BaseWorld, split: Split, count: int, known: Callable[[], dict[int, Any]] = dict) -> list[Case]:
    """The first `count` instances of a split, with what is `known` of each one's bounds. The last few sets are kept."""
    key, case = (world.fingerprint, split, count), problem_of(world.scenario).case
    if key not in _cases:
        references = known()
        _cases[key] = [case(world.draw(split, number), number, references.get(number)) for number in range(count)]
    _cases.move_to_end(key)
    if len(_cases) > _KEPT_SETS:
        _cases.popitem(last=False)
    return _cases[key]


def find_policy(problem: Problem, name: str, folders: Sequence[Path]) -> FoundPolicy:
    """A built-in policy's name, a user's `module:Class`, or a saved policy's folder or shipped name."""
    if name in problem.policies:
        return name
    if is_class_reference(name):
        return Plugin.find(name, folders)
    saved = PolicyFiles.find(name, folders, problem.policies)
    if saved.card.problem != problem.name:
        raise InputError(f"policy '{name}' was trained for the problem {saved.card.problem}, not {problem.name}")
    return saved


def found_policy(problem: Problem, policy: Any) -> FoundPolicy | Any:
    """A name or a folder is looked for from the current folder. A class or an object stays as it is."""
    return find_policy(problem, str(policy), [Path()]) if isinstance(policy, str | Path) else policy


def policy_name(policy: Any) -> str:
    """What tables call a name, a folder, a class or an object."""
    return str(policy) if isinstance(policy, str | Path) else class_name(policy)


def controller_for(problem: Problem, policy: FoundPolicy | Any) -> Controller:
    """What makes the choices of a built-in, a user's or a saved policy. Only the last needs torch."""
    if isinstance(policy, str):
        return problem.policies[policy]
    if not isinstance(policy, PolicyFiles):
        return problem.own_controller(policy.load() if isinstance(policy, Plugin) else policy)
    from dtmec_ray.learning.saved import saved_controller

    return saved_controller(policy)


def outcomes(
    cases: Sequence[Case], policy: FoundPolicy | Any, allocation: str, tolerance: float = DEFAULT_TOLERANCE
) -> Iterator[Outcome]:
    """The outcomes of a found policy, or of a user's class or object, on cases of one scenario."""
    problem = problem_of(cases[0].instance)
    controller, allocation = controller_for(problem, policy), problem.allocation(allocation)
    # One object of a user's cannot follow several episodes at once.
    remembers = not isinstance(policy, type) and (hasattr(policy, "choose") or getattr(policy, "reset", None))
    groups = [[case] for case in cases] if remembers else [cases]
    return chain.from_iterable(problem.solve(group, controller, allocation, tolerance) for group in groups)


def curve_point(rows: Sequence[Mapping[str, float]], columns: Sequence[str]) -> dict[str, float]:
    """The validation columns of `curves.csv`, from each episode's summary. A bound may be missing from those."""
    return {f"validation_{key}": float(np.mean([row[key] for row in rows])) for key in columns if key in rows[0]}


def solutions(cases: Sequence[Case], policy: FoundPolicy | Any, allocation: str) -> Iterator[Solution]:
    """The same for a problem whose outcomes are audited plans."""
    offloading_problem(problem_of(cases[0].instance))
    return cast(Iterator[Solution], outcomes(cases, policy, allocation))
