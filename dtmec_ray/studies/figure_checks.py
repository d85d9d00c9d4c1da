"""Whether the keys under `figures` name anything, and whether Matplotlib can read them."""

import logging
from pathlib import Path
from typing import Any
from unittest import mock

from dtmec_ray.config.mathematics import unreadable_formulas
from dtmec_ray.config.schema import suggestion
from dtmec_ray.core.registry import problem_of
from dtmec_ray.errors import InputError, warn
from dtmec_ray.studies.jobs import TEST
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.study import Part


def check_figure_keys(study: Study) -> None:
    """A name counts if any part has it, since an including study gives its keys to all."""
    place = f"{study.source.name}: figures"
    parts = study.parts.values()
    schemes = list(dict.fromkeys(scheme.name for part in parts for scheme in part.schemes))
    quantities = list(dict.fromkeys(name for part in parts for name in _quantities(part)))
    for part in parts:
        figures = part.figures
        for name in figures.schemes:
            if name not in schemes:
                raise InputError(f"{place}.schemes: unknown scheme '{name}'; {suggestion(name, schemes)}")
        shown = [figures.labels.get(scheme.name, scheme.name) for scheme in part.schemes]
        for label in shown:
            if shown.count(label) > 1:
                raise InputError(f"{place}.labels: two schemes would be called '{label}'")
        for field, known in (("labels", [*schemes, *quantities]), ("axes", quantities)):
            for name in getattr(figures, field):
                if name not in known:
                    warn(f"{place}.{field}: '{name}' has no effect in this study; {suggestion(name, known)}")
        for name, label in figures.labels.items():
            for formula in unreadable_formulas(label):
                warn(f"{place}.labels.{name}: Matplotlib cannot read {formula}, so it stays text")
        try:
            style_settings(figures.style)
        except InputError as error:
            raise InputError(f"{study.source.name}: {error}") from None


def style_settings(style: str | None) -> dict[str, Any]:
    """Matplotlib's settings in a style of that name, or in that file."""
    if style is None:
        return {}
    import matplotlib as mpl
    import matplotlib.style

    known = [name for name in matplotlib.style.library if not name.startswith("_")]
    if style in known:
        settings = dict(matplotlib.style.library[style])
    elif Path(style).is_file():
        # Matplotlib only logs a line that it cannot read.
        with mock.patch.object(logging.getLogger("matplotlib"), "warning") as logged:
            try:
                settings = dict(mpl.rc_params_from_file(style, use_default_template=False))
            except ValueError as error:
                raise InputError(f"figures.style: {style}: {error}") from None
        for call in logged.call_args_list:
            message, *arguments = call.args
            text = message % (arguments[0] if isinstance(arguments[0], dict) else tuple(arguments))
            raise InputError(f"figures.style: {text.strip().splitlines()[0]}")
    else:
        raise InputError(f"figures.style: '{style}' is neither a file nor a style's name; {suggestion(style, known)}")
    if settings.pop("text.usetex", False):
        warn("figures.style: text.usetex is left off, since LaTeX would read every name as a command")
    unused = ("backend", "interactive", "text.parse_math")
    return {str(key): value for key, value in settings.items() if key not in unused}


def _quantities(part: Part) -> list[str]:
    """All that an axis or a table's heading may show."""
    measures = problem_of(part.scenario).measures(part.scenario)
    columns = [measure.column for measure in (measures.main, *measures.others, measures.bound) if measure]
    tuned = [key for scheme in part.schemes for key in part.space_of(scheme)]
    at_test = [prefix + key for key in part.evaluation.sweep for prefix in ("", TEST)]
    return [*columns, *part.sweep, *tuned, *at_test, *part.evaluation.trace]
