"""Problems by name. Each folder here is one, with a `PROBLEM` in its `problem.py`."""

import functools
import pkgutil
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from dtmec_ray.errors import InputError
from dtmec_ray.inputs.schema import suggestion
from dtmec_ray.inputs.yaml_files import Source
from dtmec_ray.problems.interface import Problem

DEFAULT = "diten"
NAMES = tuple(folder.name for folder in pkgutil.iter_modules([str(Path(__file__).parent)]) if folder.ispkg)


@functools.cache
def problem_named(name: str) -> Problem:
    problem: Problem = import_module(f"dtmec_ray.problems.{name}.problem").PROBLEM
    return problem


def problem_of(thing: Any) -> Problem:
    """Of a scenario or an instance."""
    return problem_named(thing.problem)


def problem_in(data: Any, source: Source, key: str = "problem") -> Problem:
    """The problem that a scenario's or an instance's unchecked keys name."""
    keys = data if isinstance(data, Mapping) else {}
    name = keys.get("problem", "custom" if "env" in keys else DEFAULT)
    if name not in NAMES:
        raise InputError(f"{source.place(key)}: {key}: unknown problem {name!r:.40}; {suggestion(str(name), NAMES)}")
    return problem_named(name)
