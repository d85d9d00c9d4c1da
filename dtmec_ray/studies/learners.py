"""Which of a study's keys reach a user's own learner."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.training import RawUnitsTraining, Training
from dtmec_ray.errors import InputError
from dtmec_ray.learning.own.trainer import LearnerConfig, parameters_of
from dtmec_ray.studies.schemes import Scheme
from dtmec_ray.studies.study import BUDGET_KEYS, Part
from dtmec_ray.user_code.plugins import Plugin


def read_keys(learner: Plugin, part: Part, scheme: Scheme) -> set[str]:
    """The training keys that the trial, the learner's constructor or its env reads."""
    learning = problem_of(part.scenario).learning
    for_env = learning.training.model_fields.keys() - RawUnitsTraining.model_fields.keys()
    return {*BUDGET_KEYS, *parameters_of(learner), *for_env.difference(learning.unread_keys(str(scheme.observation)))}


def learner_config(
    learner: Plugin,
    part: Part,
    scheme: Scheme,
    folders: Sequence[Path],
    args: Mapping[str, Any],
    training: Training,
    swept: Mapping[str, Any],
) -> tuple[LearnerConfig, Training]:
    """The learner's config and the training keys that affect it. A sweep overrides `args`, then `training`."""
    learning = problem_of(part.scenario).learning
    keys = training.model_dump(mode="json", exclude_unset=True)
    parameters = parameters_of(learner)
    passed = {key: value for key, value in keys.items() if key in parameters and key not in ("episodes", "continue_to")}
    read = read_keys(learner, part, scheme)

    # A key of the study may be meant for another scheme. A run's config.yaml repeats it under each.
    others = [part.training_keys(other) for other in part.schemes if other.trains and not other.learner]
    for key, value in part.training_keys(scheme).items():
        is_shared = any(key in other and other[key] == value for other in others)
        if key not in read and not is_shared and not _is_read_by_another(key, part, scheme, folders):
            raise InputError(
                f"scheme {scheme.name}: training.{key} has no effect, since {learner.reference} has no such parameter; "
                "add the parameter, or set the one that it has in the scheme's args"
            )
    config = LearnerConfig(
        learner=learner,
        args=passed | dict(args) | {key: value for key, value in passed.items() if key in swept},
        observation=str(scheme.observation),
        actions=str(scheme.actions),
        allocation=learning.trains_under(scheme.allocation),
    )
    return config, type(training)(**{key: value for key, value in keys.items() if key in read})


def _is_read_by_another(key: str, part: Part, scheme: Scheme, folders: Sequence[Path]) -> bool:
    """Whether another learner of the user's gets the same value for this key, and reads it."""
    value = part.training_keys(scheme)[key]
    others = [other for other in part.schemes if other.learner and part.training_keys(other).get(key) == value]
    return any(key in read_keys(Plugin.find(str(other.learner), folders), part, other) for other in others)
