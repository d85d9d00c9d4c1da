"""The hyperparameters that a search tries. They are sampled here, not by Tune, so a resumed run gets the same."""

import inspect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dtmec_ray.config.schema import Domain
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.studies.effects import why_unread
from dtmec_ray.studies.jobs import value_at
from dtmec_ray.studies.loading import Study, normalised
from dtmec_ray.studies.schemes import Scheme
from dtmec_ray.studies.study import Part
from dtmec_ray.user_code.plugins import Plugin

Point = dict[str, Any]  # Values by dotted key.
_TRIES_PER_SETTING = 20  # A space with few choices may have fewer distinct settings than `samples`.


def search_draws(part: Part, source: Source) -> list[Point]:
    """The settings under `keep: all`: the distinct ones among the first `samples` draws."""
    draws = itertools.islice(_draws(part, part.search.space, source), part.search.samples)
    return list({repr(draw): draw for draw in draws}.values())


def tuning_draws(part: Part, scheme: Scheme, study: Study) -> list[Point]:
    """The settings under `keep: best`: up to `samples` distinct values of the keys that affect the scheme."""
    if part.search.keep != "best":
        return []
    space = part.space_of(scheme)
    keys = [key for key in space if not why_unread(key, part, scheme, study.folders)]
    if not keys:
        return []
    distinct: dict[str, Point] = {}
    for draw in itertools.islice(_draws(part, space, study.source), _TRIES_PER_SETTING * part.search.samples):
        own = {key: draw[key] for key in keys}
        distinct[repr(own)] = own
        if len(distinct) == part.search.samples:
            break
    return list(distinct.values())


def own_setting(part: Part, scheme: Scheme, decider: object, keys: Sequence[str]) -> Point:
    """The scheme's hyperparameters without tuning. A value that only RLlib knows is None."""
    training: dict[str, Any] = {}
    if scheme.trains:
        given = type(part.training)(**part.training_keys(scheme))
        training = given.model_dump(mode="json")
        if isinstance(decider, Plugin):
            for name, parameter in inspect.signature(decider.load()).parameters.items():
                if name not in given.model_fields_set and isinstance(parameter.default, int | float | str):
                    training[name] = parameter.default
            training |= scheme.args or {}
    return {key: value_at({"training": training, "args": scheme.args}, key) for key in keys}


def _draws(part: Part, space: Mapping[str, Domain], source: Source) -> Iterator[Point]:
    rng = np.random.default_rng(part.search.seed)
    while True:
        yield {key: normalised(part, key, domain.draw(rng), source) for key, domain in space.items()}
