"""Writes the references from the code, in place of a page's comment `generated: NAME`."""

import inspect
import re

import typer.main

import dtmec_ray
from dtmec_ray.cli.catalogue import defaults_by_scheme, shipped_names
from dtmec_ray.cli.main import app as program
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.core.registry import DEFAULT, NAMES, problem_named
from dtmec_ray.core.training import RawUnitsTraining
from dtmec_ray.problems.custom.scenario import Metric
from dtmec_ray.studies.figure_keys import FigureKeys
from dtmec_ray.studies.schemes import Scheme, built_in_scheme
from dtmec_ray.studies.study import Evaluation, Part, Search


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def plain(text):
    """Help text is not Markdown, apart from its backticks."""
    return re.sub(r"([*<\[\]$])", r"\\\1", text)


def api():
    entries = []
    for name in sorted(dtmec_ray.__all__, key=lambda name: (name[0].isupper(), name)):
        is_class = inspect.isclass(getattr(dtmec_ray, name))
        directive = f"autoclass:: dtmec_ray.{name}\n   :members:" if is_class else f"autofunction:: dtmec_ray.{name}"
        entries.append(f"```{{eval-rst}}\n.. {directive}\n```")
    return "\n\n".join(entries)


def commands():
    sections = []
    for name, command in typer.main.get_command(program).commands.items():
        arguments = [each.metavar for each in command.params if each.param_type_name == "argument"]
        rows = [(f"`{_usage(each)}`", plain(each.help) + _default(each)) for each in command.params]
        sections += [f"## {name}", f"`{' '.join(['dtmec', name, *arguments])}`", plain(command.help)]
        sections += [table(["argument", "meaning"], rows)] if rows else []
    return "\n\n".join(sections)


def _usage(parameter):
    if parameter.param_type_name == "argument":
        return parameter.metavar
    return parameter.opts[0] + ("" if parameter.is_flag else f" {parameter.metavar or 'N'}")


def _default(parameter):
    if parameter.required:
        return " Required."
    return "" if parameter.default is None or parameter.default is False else f" Default: {parameter.default}."


def keys():
    problems = [problem_named(name) for name in NAMES]
    sections = {
        "A study": Part,
        "An entry of `schemes`": Scheme,
        "`training`": problem_named(DEFAULT).learning.training,
    }
    sections |= {"`evaluation`": Evaluation, "`search`": Search, "`figures`": FigureKeys}
    sections |= {f"`scenario`, for the problem `{problem.name}`": problem.scenario for problem in problems}
    sections["An entry of `scenario.metrics`"] = Metric
    parts = [f"## {title}\n\n{_keys_of(section)}" for title, section in sections.items()]
    for_own_env = _keys_of(RawUnitsTraining, RawUnitsTraining.__annotations__)
    parts.append(f"## Further keys of `training`, for your own env\n\n{for_own_env}")
    parts += [f"## Training defaults of the problem `{each.name}`\n\n{_training_defaults(each)}" for each in problems]
    return "\n\n".join(parts)


def _training_defaults(problem):
    schemes = [built_in_scheme(problem, name) for name in problem.schemes]
    sharing = {}
    for name, own in defaults_by_scheme(problem, schemes).items():
        if own:
            sharing.setdefault(f"`{dump_yaml(own, inline=True)}`", []).append(f"`{name}`")
    return table(["schemes", "keys"], [(", ".join(names), own) for own, names in sharing.items()])


def _keys_of(section, names=None):
    defaults = section.model_construct().model_dump(mode="json", warnings=False)
    rows = []
    for key in names or section.model_fields:
        field = section.model_fields[key]
        assert field.description, f"{section.__name__}.{key} has no description"
        default = dump_yaml(defaults[key], inline=True) if key in defaults else ""
        shown = "required" if not default else f"`{default}`" if len(default) < 40 else "see `dtmec config`"
        rows.append((f"`{key}`", plain(field.description), shown))
    return table(["key", "meaning", "default"], rows)


def names():
    return "\n\n".join(
        f"## {title}\n\n" + table(["name", "what it is"], [(f"`{name}`", plain(about)) for name, about in each.items()])
        for title, each in shipped_names().items()
    )


def _fill_in(app, page, source):
    writers = {writer.__name__: writer for writer in (api, commands, keys, names)}
    source[0] = re.sub(r"<!-- generated: (\w+) -->", lambda found: writers[found[1]](), source[0])


def setup(app):
    app.connect("source-read", _fill_in)
    return {"parallel_read_safe": True}
