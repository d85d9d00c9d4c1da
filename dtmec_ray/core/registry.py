"""Finding a problem by its name, and loading a scenario from a YAML file, a mapping or a shipped name.

Each folder of `problems` that has a `problem.py` is a problem, and that file sets `PROBLEM`.
"""

import functools
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from dtmec_ray.config.schema import check_format, suggestion, validate
from dtmec_ray.config.yaml_files import Source, read_yaml
from dtmec_ray.core.problem import Problem
from dtmec_ray.core.world import BaseScenario
from dtmec_ray.errors import InputError
from dtmec_ray.files import shipped

DEFAULT = "diten"
_FOLDER = Path(__file__).parents[1] / "problems"
NAMES = tuple(sorted(file.parent.name for file in _FOLDER.glob("*/problem.py")))
FORMAT = 1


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


def shipped_scenarios() -> dict[str, Path]:
    """The scenarios that come with the package, by name."""
    return {path.stem: path for path in sorted((shipped("tune_configs") / "scenarios").glob("*.yaml"))}


def load_scenario(scenario: str | Path | Mapping[str, Any] | BaseScenario = "paper", /, **changes: Any) -> BaseScenario:
    """Load and validate a scenario from a shipped name, a YAML file or a mapping, with `changes` applied."""
    source = Source("scenario")
    if isinstance(scenario, BaseScenario):
        data = scenario.model_dump()
    elif isinstance(scenario, Mapping):
        data = expand_base(scenario, Path())
    else:
        data, source = _read_scenario(str(scenario), Path(), ())
    for key, value in changes.items():
        key = key.removeprefix("scenario.")
        data = with_scenario_key(data, key, value)
        source.lines.pop(key, None)
    return validate(problem_in(data, source).scenario, data, source)


def with_scenario_key(data: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A copy of the scenario's keys with one key set. A path in `value` is relative to the current folder."""
    kind = scenario_type(data)
    return kind.with_key(data, key, kind.anchored(key, value, Path()))


def expand_base(data: Mapping[str, Any], folder: Path, parents: tuple[Path, ...] = ()) -> dict[str, Any]:
    """The scenario's keys merged over those of its `base`, with absolute file paths."""
    own = {key: scenario_type(data).anchored(key, value, folder) for key, value in data.items() if key != "base"}
    return _read_scenario(str(data["base"]), folder, parents)[0] | own if "base" in data else own


def _read_scenario(name: str, folder: Path, parents: tuple[Path, ...]) -> tuple[dict[str, Any], Source]:
    known = shipped_scenarios()
    path = known.get(name, folder / name)
    if not path.is_file():
        raise InputError(f"scenario '{name}' is neither a file nor a shipped name; {suggestion(name, known)}")
    if path.resolve() in parents:
        raise InputError(f"{path}: base: the scenario is its own base")
    data, source = read_yaml(path)
    check_format(data, FORMAT, str(path))
    data.pop("format", None)
    return expand_base(data, path.parent, (*parents, path.resolve())), Source(name, {}) if name in known else source
