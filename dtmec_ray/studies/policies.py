"""The policies that a user can name: built-in rules, their own, and saved networks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dtmec_ray.core.learning import ControllerT
from dtmec_ray.core.policy import Policy
from dtmec_ray.core.problem import Problem, RuleArgs
from dtmec_ray.errors import InputError
from dtmec_ray.learning.own.policies import LearnerFiles
from dtmec_ray.learning.policy_files import METADATA_FILE, PolicyFiles
from dtmec_ray.user_code.calls import class_name
from dtmec_ray.user_code.plugins import Plugin, is_class_reference


@dataclass(frozen=True)
class BuiltInRule:
    """One of a problem's `policies`, or a rule of its `rule_args` with those arguments."""

    name: str
    args: RuleArgs | None = None

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        return problem.policies[self.name] if self.args is None else problem.rule_with_args(self.name, self.args)

    @property
    def identity(self) -> Any:
        return self.name if self.args is None else [self.name, self.args.model_dump()]

    @property
    def plugins(self) -> list[Plugin]:
        return []


@dataclass(frozen=True)
class OwnRule:
    """A user's class by its reference or, outside a study, the class or object itself."""

    given: Plugin | Any
    args: Mapping[str, Any] | None = None  # The arguments of its constructor.

    def load(self) -> Any:
        return self.given.load_with(self.args or {}) if isinstance(self.given, Plugin) else self.given

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        return problem.own_controller(self.load())

    @property
    def identity(self) -> list[Any]:
        return [*self.given.identity, dict(self.args)] if self.args else self.given.identity

    @property
    def plugins(self) -> list[Plugin]:
        return [self.given] if isinstance(self.given, Plugin) else []


def find_policy(
    problem: Problem, given: str | Path | Any, folders: Sequence[Path] = (Path(),), *, trust: bool = False
) -> Policy:
    """Find a policy by built-in name, `module:Class`, saved folder or shipped name, or wrap a class or an object."""
    if isinstance(given, PolicyFiles | LearnerFiles):
        return given
    if not isinstance(given, str | Path):
        return OwnRule(given)
    name = str(given)
    if name in problem.policies:
        return BuiltInRule(name)
    if name in problem.rule_args and not (Path(name) / METADATA_FILE).is_file():
        return BuiltInRule(name, problem.rule_args[name]())
    if is_class_reference(name):
        return OwnRule(Plugin.find(name, folders))
    saved = LearnerFiles.find(Path(name), trust=trust) or PolicyFiles.find(
        name, folders, [*problem.policies, *problem.rule_args]
    )
    if saved.metadata.problem != problem.name:
        raise InputError(f"policy '{name}' was trained for the problem {saved.metadata.problem}, not {problem.name}")
    return saved


def policy_name(given: str | Path | Any) -> str:
    """The policy's name in tables."""
    return str(given) if isinstance(given, str | Path) else class_name(given)
