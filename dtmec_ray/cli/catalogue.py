"""What `list` and `config` print."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from dtmec_ray.config.schema import Section
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.core.problem import Problem
from dtmec_ray.core.registry import NAMES, problem_named, problem_of, shipped_scenarios
from dtmec_ray.errors import InputError
from dtmec_ray.learning.policy_files import shipped_policies
from dtmec_ray.runs.folder import read_study
from dtmec_ray.studies.loading import shipped_studies
from dtmec_ray.studies.schemes import Scheme, built_in_scheme
from dtmec_ray.studies.study import FORMAT, Part

_STARTER = {"name": "my_study", "schemes": ["paper_ddqn", "twin_ddqn", "myopic", "optimal"], "seeds": [0, 1, 2]}


def shipped_names() -> dict[str, dict[str, str]]:
    """A line of help for each name, by kind."""
    groups = {
        "Studies": {name: _first_comment(path) for name, path in shipped_studies().items()},
        "Scenarios": {name: _first_comment(path) for name, path in shipped_scenarios().items()},
    }
    for problem in map(problem_named, NAMES):
        groups[f"Schemes of the problem {problem.name}"] = {name: about for name, (about, _) in problem.schemes.items()}
    return groups


def listing() -> str:
    """Everything that can be named on the command line or in a study."""
    lines = []
    for title, entries in shipped_names().items():
        lines += [title, *(f"  {name:26}{about}" for name, about in entries.items()), ""]
    for problem in map(problem_named, NAMES):
        lines.append(f"Policies of {problem.name}: {', '.join([*problem.policies, *problem.rule_args])}")
        lines.append(f"Allocations of {problem.name}: {', '.join(problem.allocations)}")
    return "\n".join([*lines, f"Trained policies: {', '.join(shipped_policies())}"])


def commented_config(name: str | None) -> str:
    """A study file that shows every key. Training keys that the study does not set are commented out."""
    study = read_study(name or _STARTER)
    if "" not in study.parts:
        raise InputError(f"{name} includes other studies; name one of them: {', '.join(study.parts)}")
    part = study.parts[""]
    problem = problem_of(part.scenario)
    lines = [f"format: {FORMAT}", f"name: {dump_yaml(study.name, inline=True)}"]
    for key, field in Part.model_fields.items():
        lines += ["", f"# {field.description}"]
        value = getattr(part, key)
        if isinstance(value, Section):
            defaults = defaults_by_scheme(problem, part.schemes) if key == "training" else None
            lines += [f"{key}:", *_section(value, defaults)]
        elif key == "schemes":
            lines += [f"{key}:", *(f"  - {dump_yaml(_shortest(s, problem), inline=True)}" for s in part.schemes)]
        else:
            lines.append(f"{key}: {dump_yaml(part.model_dump(mode='json')[key], inline=True)}")
    return "\n".join(lines)


def defaults_by_scheme(problem: Problem, schemes: Iterable[Scheme]) -> dict[str, dict[str, Any]]:
    """For each scheme that trains, the default training keys of its algorithm and network."""
    return {
        scheme.name: problem.learning.training_defaults(str(scheme.algorithm), str(scheme.network))
        for scheme in schemes
        if scheme.trains and not scheme.learner
    }


def _first_comment(path: Path) -> str:
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def _section(section: Section, defaults: Mapping[str, Mapping[str, Any]] | None) -> Iterator[str]:
    """The lines of one section. If `defaults` are given, keys that the study does not set are commented out."""
    for key, value in section.model_dump(mode="json").items():
        about = type(section).model_fields[key].description
        if own := {name: keys[key] for name, keys in (defaults or {}).items() if key in keys}:
            # A scheme's name may contain a line break, which would end the YAML comment.
            about = f"{about} Default by scheme: {' '.join(dump_yaml(own, inline=True).split())}."
        if isinstance(value, dict):
            value = {inner: item for inner, item in value.items() if item is not None}
        yield f"  # {about}"
        off = "# " if defaults is not None and key not in section.model_fields_set else ""
        yield f"  {off}{key}: {dump_yaml(value, inline=True)}"


def _shortest(scheme: Scheme, problem: Problem) -> Any:
    if scheme.name in problem.schemes and scheme.model_dump() == built_in_scheme(problem, scheme.name).model_dump():
        return scheme.name
    return scheme.model_dump(mode="json", exclude_defaults=True) | {"allocation": scheme.allocation}
