"""Refusing a swept or tuned key that has no effect. Its figure would be flat, and its tuning meaningless."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dtmec_ray.core.registry import problem_of
from dtmec_ray.errors import InputError
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.studies.jobs import Work
from dtmec_ray.studies.learners import read_keys
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.schemes import Scheme
from dtmec_ray.studies.study import Part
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
        void = [world.scenario.void_keys() for world in worlds.values()]
        varied: dict[str, Mapping[str, Any]] = {
            "sweep": part.sweep,
            "search": part.search.space,
            "evaluation.sweep": part.evaluation.sweep,
        }
        for place, keys in varied.items():
            for key in (key for key in keys if key.startswith("scenario.")):
                reasons = [each.get(key.removeprefix("scenario.")) for each in void]
                if all(key.removeprefix("scenario.args.") in (scheme.env_args or {}) for scheme in part.schemes):
                    reasons = ["beside env_args, which give it for every scheme"]
                if all(reasons):
                    raise InputError(f"{work.study.source.name}: {place}: {key}: has no effect {reasons[0]}")
