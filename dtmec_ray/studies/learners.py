"""Which of a study's keys reach a user's own learner."""

from collections.abc import Mapping
from typing import Any

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.training import RawUnitsTraining, Training
from dtmec_ray.errors import warn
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
    learner: Plugin, part: Part, scheme: Scheme, args: Mapping[str, Any], training: Training, swept: Mapping[str, Any]
) -> tuple[LearnerConfig, Training]:
    """Its config, and the training keys that affect it. A sweep wins over `args`, and those over `training`."""
    learning = problem_of(part.scenario).learning
    keys = training.model_dump(mode="json", exclude_unset=True)
    parameters = parameters_of(learner)
    passed = {key: value for key, value in keys.items() if key in parameters and key != "episodes"}
    read = read_keys(learner, part, scheme)

    # Beside a built-in scheme that trains, the study's own keys are for that one.
    is_alone = all(other.learner or not other.trains for other in part.schemes)
    meant = keys if is_alone else [*scheme.training, *swept]
    if unread := [key for key in meant if key not in read]:
        warn(
            f"scheme {scheme.name}: training.{unread[0]} has no effect, since {learner.reference} has no such parameter"
        )

    config = LearnerConfig(
        learner=learner,
        args=passed | dict(args) | {key: value for key, value in passed.items() if key in swept},
        observation=str(scheme.observation),
        actions=str(scheme.actions),
        allocation=learning.trains_under(scheme.allocation),
    )
    return config, type(training)(**{key: value for key, value in keys.items() if key in read})
