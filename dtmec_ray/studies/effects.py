"""Refusing a swept or tuned key that has no effect. Its figure would be flat, and its tuning meaningless."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.training import RawUnitsTraining, Training
from dtmec_ray.errors import InputError
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.learning.own.trainer import LearnerConfig, parameters_of
from dtmec_ray.studies.jobs import Work
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.schemes import Scheme
from dtmec_ray.studies.study import BUDGET_KEYS, Part
from dtmec_ray.user_code.plugins import Plugin, is_class_reference

_FOR_AN_UNTRAINED_NETWORK = ("episodes", "hidden")


def agent_of(part: Part, scheme: Scheme, folders: Sequence[Path]) -> AgentConfig:
    """The `AgentConfig` of a scheme with a built-in algorithm."""

    def found(name: str) -> str | Plugin:
        return Plugin.find(name, folders) if is_class_reference(name) else name

    return AgentConfig(
        algorithm=found(str(scheme.algorithm)),
        network=found(str(scheme.network)),
        observation=str(scheme.observation),
        actions=str(scheme.actions),
        allocation=problem_of(part.scenario).learning.trains_under(scheme.allocation),
        is_sampled=scheme.act == "sampled",
    )


def why_unread(key: str, part: Part, scheme: Scheme, folders: Sequence[Path]) -> str:
    """Why a swept or tuned key has no effect on the scheme; an empty string if it has an effect."""
    section, name, *_ = key.split(".")
    if not scheme.takes(key):
        return "on a scheme that does not train" if section == "training" else "on a scheme without it in its args"
    if section == "args":
        return ""
    if scheme.learner:
        is_read = name in read_keys(Plugin.find(scheme.learner, folders), part, scheme)
        return "" if is_read else f"since {scheme.learner} has no such parameter"
    training = type(part.training)(**part.training_keys(scheme))
    is_budget_varied = "training.episodes" in (*part.sweep, *part.space_of(scheme))
    if not training.episodes and not is_budget_varied and name not in _FOR_AN_UNTRAINED_NETWORK:
        return "with training.episodes: 0"
    return agent_of(part, scheme, folders).unread_keys(problem_of(part.scenario).learning, training).get(name, "")


def require_read(study: Study, part: Part) -> None:
    """Each swept or tuned key must affect some scheme, and every user's learner to which it applies."""
    searched = [key for scheme in part.schemes for key in part.space_of(scheme)]
    for key in dict.fromkeys([*part.sweep, *part.search.space, *searched]):
        if key.startswith("scenario."):
            continue
        place = f"{study.source.name}: {'sweep' if key in part.sweep else 'search'}: {key}"
        meant = [scheme for scheme in part.schemes if key in part.sweep or key in part.space_of(scheme)]
        reasons = {scheme.name: why_unread(key, part, scheme, study.folders) for scheme in meant}
        for scheme in meant:
            # The learner may have the parameter under another name. It would then look robust, or be the only untuned
            # scheme.
            if scheme.learner and scheme.takes(key) and reasons[scheme.name]:
                apart = "move it to a part of its own under include" if key in part.sweep else "give it its own search"
                raise InputError(
                    f"{place}: does not reach the scheme {scheme.name}, {reasons[scheme.name]}. "
                    f"Add the parameter, or vary the one that it has as args.NAME, or {apart}"
                )
        if meant and all(reasons.values()):
            reason = next((reasons[scheme.name] for scheme in meant if scheme.trains), reasons[meant[0].name])
            raise InputError(f"{place}: has no effect {reason}; leave it out")


def require_scenarios_differ(work: Work) -> None:
    """Each scenario key that is varied must have an effect at some point."""
    for name, part in work.study.parts.items():
        worlds = {id(cell.world): cell.world for cell in work.cells if cell.part == name}
        ignored = [world.scenario.ignored_keys() for world in worlds.values()]
        varied: dict[str, Mapping[str, Any]] = {
            "sweep": part.sweep,
            "search": part.search.space,
            "evaluation.sweep": part.evaluation.sweep,
        }
        for place, keys in varied.items():
            for key in (key for key in keys if key.startswith("scenario.")):
                reasons = [each.get(key.removeprefix("scenario.")) for each in ignored]
                if all(key.removeprefix("scenario.args.") in (scheme.env_args or {}) for scheme in part.schemes):
                    reasons = ["beside env_args, which give it for every scheme"]
                if all(reasons):
                    raise InputError(f"{work.study.source.name}: {place}: {key}: has no effect {reasons[0]}")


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
