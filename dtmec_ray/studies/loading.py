"""Reading a study file into validated sub-studies, and writing it back with all defaults resolved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dtmec_ray.config.schema import check_format, suggestion, tuples_as_lists, validate
from dtmec_ray.config.yaml_files import Source, read_yaml, shown_value
from dtmec_ray.core.registry import expand_base, problem_in, problem_of, scenario_type, with_scenario_key
from dtmec_ray.errors import InputError, noted_warnings, warn
from dtmec_ray.files import shipped
from dtmec_ray.studies.figure_keys import FigureKeys, with_anchored_style
from dtmec_ray.studies.schemes import Scheme
from dtmec_ray.studies.study import FORMAT, Part, Sweep

_MERGED = ("scenario", "training", "evaluation", "search", "figures")
Upgrade = Callable[[dict[str, Any]], dict[str, Any]]


@dataclass(frozen=True)
class Study:
    """A validated study. Its sub-studies are `parts`. Without `include` it has one, whose name is empty."""

    name: str
    parts: dict[str, Part]
    folders: tuple[Path, ...]  # Where users' modules are looked for.
    source: Source
    warnings: tuple[str, ...] = ()  # The warnings from reading it.
    trust: bool = False  # Whether its schemes may name saved policies that hold a pickle.

    def resolved(self) -> dict[str, Any]:
        """The content of a run's `config.yaml`, which is itself a study."""
        parts = {name: _resolved(part) for name, part in self.parts.items()}
        return {"format": FORMAT, "name": self.name, **parts.get("", {"include": parts})}


def shipped_studies() -> dict[str, Path]:
    """The studies that come with the package, by name."""
    return {path.stem: path for path in sorted(shipped("tune_configs").glob("*.yaml"))}


def load_study(
    study: str | Path | Mapping[str, Any], changes: Mapping[str, Any] | None = None, upgrade: Upgrade = dict
) -> Study:
    """Load a shipped name, a YAML file or a mapping. `upgrade` and then `changes` are applied to every sub-study."""
    if isinstance(study, Mapping):
        data = dict(study)
        source = Source("study")
        folder = Path()
        name = "study"
    else:
        data, source, path = _read(str(study), Path())
        folder = path.parent
        name = path.stem
    check_format(data, FORMAT, source.name)
    data.pop("format", None)
    changes = dict(changes or {})
    name = changes.pop("name", data.pop("name", name))
    if isinstance(name, dict | list) or not str(name or "").strip():
        raise InputError(f"{source.place('name')}: name: expected a string")
    include = data.pop("include", None)
    own = _anchored(upgrade(data), folder, source)
    folders = [folder.resolve(), Path.cwd()]
    parts = {}
    warnings: list[str] = []
    for part_name, (included, part_source, part_folder) in _included(include, folder, source).items():
        keys = upgrade(included)
        merged = keys | own | {key: keys[key] | own[key] for key in _MERGED if key in keys and key in own}
        for key, value in changes.items():
            merged = _changed(merged, key, value)
        lines = {key: line for key, line in part_source.lines.items() if key not in changes}
        with noted_warnings(warnings):
            parts[part_name] = _checked(merged, Source(part_source.name, lines))
        folders.append(part_folder.resolve())
    return Study(str(name), parts, tuple(dict.fromkeys(folders)), source, tuple(warnings))


def _read(name: str, folder: Path) -> tuple[dict[str, Any], Source, Path]:
    known = shipped_studies()
    path = known.get(name, folder / name)
    if not path.is_file():
        raise InputError(f"study '{name}' is neither a file nor a shipped name; {suggestion(name, known)}")
    data, source = read_yaml(path)
    return data, Source(name) if name in known else source, path


def _included(include: Any, folder: Path, source: Source) -> dict[str, tuple[dict[str, Any], Source, Path]]:
    if include is None:
        return {"": ({}, source, folder)}
    if isinstance(include, list) and all(isinstance(name, str) for name in include):
        if len({Path(name).stem for name in include}) < len(include):
            raise InputError(f"{source.place('include')}: include: two studies have the same name")
        include = {Path(name).stem: name for name in include}
    if not isinstance(include, Mapping) or not include or not all(include):
        raise InputError(f"{source.place('include')}: include: expected a list of studies, or studies by name")
    parts = {}
    for name, entry in include.items():
        if isinstance(entry, Mapping):
            data = dict(entry)
            part_source = Source(f"{source.name}, part {name}")
            part_folder = folder
        else:
            data, part_source, path = _read(str(entry), folder)
            part_folder = path.parent
        check_format(data, FORMAT, part_source.name)
        if "include" in data:
            raise InputError(f"{part_source.name}: an included study cannot include others")
        keys = {key: value for key, value in data.items() if key not in ("format", "name")}
        parts[str(name)] = (_anchored(keys, part_folder, part_source), part_source, part_folder)
    return parts


def _anchored(data: dict[str, Any], folder: Path, source: Source) -> dict[str, Any]:
    """Expand the scenario's base, and make paths independent of the current folder."""
    data = {key: value for key, value in data.items() if value is not None}
    if isinstance(data.get("scenario"), str):
        data["scenario"] = {"base": data["scenario"]}
    for key in (*_MERGED, "sweep"):
        if not isinstance(data.get(key, {}), Mapping):
            raise InputError(f"{source.place(key)}: {key}: expected lines of the form `key: value`")
    if "scenario" in data:
        data["scenario"] = expand_base(data["scenario"], folder)
    if "sweep" in data:
        data["sweep"] = _anchored_sweep(data["sweep"], data.get("scenario"), folder)
    if isinstance(test_sweep := data.get("evaluation", {}).get("sweep"), Mapping):
        data["evaluation"] = {**data["evaluation"], "sweep": _anchored_sweep(test_sweep, data.get("scenario"), folder)}
    if "figures" in data:
        data["figures"] = with_anchored_style(data["figures"], folder)
    if isinstance(data.get("schemes"), list):
        data["schemes"] = [_anchored_scheme(scheme, folder) for scheme in data["schemes"]]
    return data


def _anchored_sweep(sweep: Mapping[str, Any], scenario: Any, folder: Path) -> dict[str, Any]:
    kind = scenario_type(scenario)
    anchored = dict(sweep)
    for key, values in sweep.items():
        if isinstance(values, list):
            anchored[key] = [kind.anchored(str(key).removeprefix("scenario."), value, folder) for value in values]
    return anchored


def _anchored_scheme(scheme: Any, folder: Path) -> Any:
    policy = scheme.get("policy") if isinstance(scheme, Mapping) else None
    if isinstance(policy, str) and (folder / policy / "policy.json").is_file():
        return {**scheme, "policy": str((folder / policy).resolve())}
    return scheme


def _changed(data: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """Apply one `--set`. It overrides every other place where the file sets that key."""
    if key == "scenario.base":
        return {**data, "scenario": data.get("scenario", {}) | expand_base({"base": value}, Path())}
    if key in data.get("sweep", {}):
        raise InputError(f"--set {key}: the study sweeps this key; use --set 'sweep.{key}=[...]'")
    section, _, inner = key.partition(".")
    if not inner or section == "sweep":
        anchored = _anchored(Part.with_key({}, key, value), Path(), Source(f"--set {key}")).get(section)
        value = anchored[inner] if inner and anchored else anchored
    if section == "scenario" and inner:
        return {**data, "scenario": with_scenario_key(data.get("scenario", {}), inner, value)}
    if section == "figures" and inner:
        figures = FigureKeys.with_key(data.get("figures", {}), inner, value)
        return {**data, "figures": with_anchored_style(figures, Path())}
    data = Part.with_key(data, key, value)
    if section == "training" and isinstance(data.get("schemes"), list):
        data["schemes"] = list(data["schemes"])
        for index, scheme in enumerate(data["schemes"]):
            if isinstance(scheme, Mapping) and scheme.get("training") and inner:
                data["schemes"][index] = Scheme.with_key(scheme, key, value)
    return {key: value for key, value in data.items() if value is not None}


def _checked(data: dict[str, Any], source: Source) -> Part:
    """Validate a sub-study, and convert swept values to their key's type: `50 Mbit` becomes 50.0."""
    problem = problem_in(data.get("scenario"), source, "scenario.problem")
    part = _with_allocations(validate(Part, data, source, context=problem), source)
    for index, scheme in enumerate(part.schemes):
        if scheme.trains:
            own = validate(type(part.training), part.training_keys(scheme), source, f"schemes.{index}.training")
            if lost := sorted(part.training.rllib.keys() - own.rllib.keys()):
                warn(
                    f"{source.name}: scheme {scheme.name} has its own training.rllib, and so not the study's {lost[0]}"
                )
    test_sweep = _normalised_sweep(part, part.evaluation.sweep, "evaluation.sweep", source)
    evaluation = part.evaluation.model_copy(update={"sweep": test_sweep})
    sweep = _normalised_sweep(part, part.sweep, "sweep", source)
    return part.model_copy(update={"sweep": sweep, "evaluation": evaluation})


def _with_allocations(part: Part, source: Source) -> Part:
    """Give each scheme its default allocation. Refuse if that would give a user's scheme a hidden advantage."""
    problem = problem_of(part.scenario)
    varied = [key.removeprefix("scenario.") for key in (*part.sweep, *part.search.space, *part.evaluation.sweep)]
    default = problem.default_allocation(part.scenario, varied)
    named = [scheme for scheme in part.schemes if "allocation" in scheme.model_fields_set]
    other = next((scheme for scheme in named if scheme.allocation != default), None)
    schemes = []
    for index, scheme in enumerate(part.schemes):
        is_open = "allocation" not in scheme.model_fields_set
        built_in = problem.schemes.get(str(scheme.policy))
        is_ours = scheme.algorithm or (built_in and "allocation" not in built_in[1])
        if is_open and other and not is_ours:
            raise InputError(
                f"{source.place(f'schemes.{index}')}: scheme {scheme.name}: give its allocation, since that decides "
                f"much of its cost. allocation: {other.allocation} puts it on equal terms with {other.name}; "
                f"the default is {default}"
            )
        schemes.append(scheme.model_copy(update={"allocation": default}) if is_open else scheme)
    return part.model_copy(update={"schemes": tuple(schemes)})


def _normalised_sweep(part: Part, given: Sweep, name: str, source: Source) -> Sweep:
    sweep = {}
    for key, values in given.items():
        place = source.place(f"{name}.{key}")
        sweep[key] = tuple(normalised(part, key, value, Source(f"{place}: {name}")) for value in values)
        shown = [shown_value(value) for value in sweep[key]]
        if min(len(set(shown)), len(set(map(str, shown)))) < len(values):
            raise InputError(f"{place}: {name}.{key}: a value is listed twice, or two would look alike in a table")
    return sweep


def normalised(part: Part, key: str, value: Any, source: Source) -> Any:
    """Convert `value` to the type of the dotted `key`. Constraints between keys are checked later."""
    section, name, *inner = key.split(".")
    if section == "args":
        checked = validate(Scheme.only("args"), {"args": {name: tuples_as_lists(value)}}, source)
        return checked.model_dump()["args"][name]
    keys = part.scenario if section == "scenario" else part.training
    data = validate(keys.only(name), keys.with_key({}, ".".join([name, *inner]), value), source, section)
    value = data.model_dump(mode="json")[name]
    for step in inner:
        value = value[step]
    return value


def _resolved(part: Part) -> dict[str, Any]:
    data = part.model_dump(mode="json", exclude={"training"})
    data["search"] = part.search.model_dump(mode="json", exclude_none=True)
    del data["figures"]
    if figures := part.figures.model_dump(mode="json", exclude_defaults=True):
        data["figures"] = figures
    data["schemes"] = [_resolved_scheme(part, scheme) for scheme in part.schemes]
    return data


def _resolved_scheme(part: Part, scheme: Scheme) -> dict[str, Any]:
    data = scheme.model_dump(mode="json", exclude_none=True, exclude={"training"})
    if scheme.trains:
        # A learner gets only the keys that are set.
        training = type(part.training)(**part.training_keys(scheme))
        data["training"] = training.model_dump(mode="json", exclude_unset=bool(scheme.learner))
    return data
