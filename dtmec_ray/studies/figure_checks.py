"""Checking that the keys under `figures` name things in the study, and that Matplotlib can read them."""

import importlib.machinery
import logging
from pathlib import Path
from typing import Any
from unittest import mock

from dtmec_ray.config.schema import suggestion
from dtmec_ray.core.registry import problem_of
from dtmec_ray.errors import InputError, warn
from dtmec_ray.studies.figure_keys import CURVE_AXES, Style, listed_styles, unreadable_formulas
from dtmec_ray.studies.jobs import TEST
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.study import Part

# The legends need the constrained layout.
_NOT_FOR_A_STYLE = ("backend", "interactive", "text.parse_math", "figure.constrained_layout.use", "figure.autolayout")


def check_figure_keys(study: Study) -> None:
    """A name is valid if any sub-study has it, since an including study passes its keys to all of them."""
    place = f"{study.source.name}: figures"
    parts = study.parts.values()
    schemes = list(dict.fromkeys(scheme.name for part in parts for scheme in part.schemes))
    quantities = list(dict.fromkeys(name for part in parts for name in _quantities(part)))
    measures = list(dict.fromkeys(name for part in parts for name in _measures(part)))
    for part in parts:
        figures = part.figures
        for name in figures.schemes:
            if name not in schemes:
                raise InputError(f"{place}.schemes: unknown scheme '{name}'; {suggestion(name, schemes)}")
        shown = [figures.labels.get(scheme.name, scheme.name) for scheme in part.schemes]
        for label in shown:
            if shown.count(label) > 1:
                raise InputError(f"{place}.labels: two schemes would be called '{label}'")
        for field, known in (("labels", [*schemes, *quantities, *CURVE_AXES]), ("axes", quantities)):
            for name in getattr(figures, field):
                if name not in known:
                    warn(f"{place}.{field}: '{name}' has no effect in this study; {suggestion(name, known)}")
        for name in figures.digits if isinstance(figures.digits, dict) else ():
            if name not in measures:
                raise InputError(f"{place}.digits: unknown measure '{name}'; {suggestion(name, measures)}")
        for name, label in figures.labels.items():
            for formula in unreadable_formulas(label):
                warn(f"{place}.labels.{name}: Matplotlib cannot read {formula}, so it stays text")
        try:
            style_settings(figures.style)
        except InputError as error:
            raise InputError(f"{study.source.name}: {error}") from None


def style_settings(style: Any) -> dict[str, Any]:
    """Matplotlib's settings for the value of `figures.style`. Of several styles, the later one wins."""
    settings: dict[str, Any] = {}
    for each in listed_styles(style):
        settings |= _settings_of(each)
    if settings.pop("text.usetex", False):
        warn("figures.style: text.usetex is left off, since LaTeX would read every name as a command")
    return {str(key): value for key, value in settings.items() if key not in _NOT_FOR_A_STYLE}


def style_file(style: Any) -> Path | None:
    """The style file for a path, or for a name such as `package.style`. The package is not imported."""
    if not isinstance(style, str):
        return None
    files = [Path(style)]
    package, *inner = style.split(".")
    if inner and package.isidentifier() and (spec := importlib.machinery.PathFinder.find_spec(package)):
        files += [Path(folder, "/".join(inner) + ".mplstyle") for folder in spec.submodule_search_locations or ()]
    return next((file for file in files if file.is_file()), None)


def _settings_of(style: Style) -> dict[Any, Any]:
    import matplotlib as mpl
    import matplotlib.style

    if isinstance(style, dict):
        try:
            return dict(mpl.RcParams(style))
        except (KeyError, ValueError) as error:
            raise InputError(f"figures.style: {error.args[0]}") from None
    library = {"default": mpl.rcParamsDefault, **matplotlib.style.library}
    known = [name for name in library if not name.startswith("_")]
    if style in known:
        return dict(dict.items(library[style]))
    file = style_file(style)
    if file is None:
        raise InputError(f"figures.style: '{style}' is neither a file nor a style's name; {suggestion(style, known)}")
    # Matplotlib only logs a line that it cannot read.
    with mock.patch.object(logging.getLogger("matplotlib"), "warning") as logged:
        try:
            settings = dict(mpl.rc_params_from_file(file, use_default_template=False))
        except ValueError as error:
            raise InputError(f"figures.style: {style}: {error}") from None
    for call in logged.call_args_list:
        message, *arguments = call.args
        text = message % (arguments[0] if isinstance(arguments[0], dict) else tuple(arguments))
        raise InputError(f"figures.style: {text.strip().splitlines()[0]}")
    return settings


def _measures(part: Part) -> list[str]:
    measures = problem_of(part.scenario).measures(part.scenario)
    return [measure.column for measure in (measures.main, *measures.others, measures.bound) if measure]


def _quantities(part: Part) -> list[str]:
    """The names that an axis or a table's heading may show."""
    tuned = [key for scheme in part.schemes for key in part.space_of(scheme)]
    at_test = [prefix + key for key in part.evaluation.sweep for prefix in ("", TEST)]
    return [*_measures(part), *part.sweep, *tuned, *at_test, *part.evaluation.trace]
