"""Scenarios from YAML files, mappings and shipped names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dtmec_ray.config.schema import check_format, suggestion, validate
from dtmec_ray.config.yaml_files import Source, read_yaml
from dtmec_ray.core.registry import problem_in, scenario_type
from dtmec_ray.core.world import BaseScenario
from dtmec_ray.errors import InputError
from dtmec_ray.files import shipped

FORMAT = 1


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
