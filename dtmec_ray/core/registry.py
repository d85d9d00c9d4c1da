"""Problems by name. Each folder of `problems` that has a `problem.py` is one, and that file sets `PROBLEM`."""

import functools
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from dtmec_ray.config.schema import suggestion
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.problem import Problem
from dtmec_ray.core.world import BaseScenario
from dtmec_ray.errors import InputError

DEFAULT = "diten"
_FOLDER = Path(__file__).parents[1] / "problems"
NAMES = tuple(sorted(file.parent.name for file in _FOLDER.glob("*/problem.py")))


@functools.cache
def problem_named(name: str) -> Problem:
    problem: Problem = import_module(f"dtmec_ray.problems.{name}.problem").PROBLEM
    return problem


def problem_of(thing: Any) -> Problem:
    """The problem of a scenario or an instance."""
    return problem_named(thing.problem)


def problem_in(data: Any, source: Source, key: str = "problem") -> Problem:
    """The problem that a scenario's or an instance's unchecked keys name."""
    name = _name_in(data)
    if name not in NAMES:
        raise InputError(f"{source.place(key)}: {key}: unknown problem {name!r:.40}; {suggestion(str(name), NAMES)}")
    return problem_named(name)


def scenario_type(data: Any) -> type[BaseScenario]:
    """The scenario class for keys that are still incomplete. An unknown problem is refused later, with its line."""
    name = _name_in(data)
    return problem_named(name if name in NAMES else DEFAULT).scenario


def _name_in(data: Any) -> Any:
    keys = data if isinstance(data, Mapping) else {}
    return keys.get("problem", "custom" if "env" in keys else DEFAULT)
