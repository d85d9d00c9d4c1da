"""What scoring needs of anything that makes choices: a rule, a user's class or a trained network."""

from typing import Any, Protocol

from dtmec_ray.core.learning import ControllerT
from dtmec_ray.core.problem import Problem
from dtmec_ray.user_code.plugins import Plugin


class Policy(Protocol):
    """A rule, a user's class or a trained network. It is pickled and sent to the actor that evaluates it."""

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        """The object that makes its decisions in this problem. Raises `InputError` if the policy does not fit."""

    @property
    def identity(self) -> Any:
        """Plain data that is equal for policies with the same results. It enters the hash of stored results."""

    @property
    def plugins(self) -> list[Plugin]:
        """The user's code that it runs."""


class SavedPolicy(Policy, Protocol):
    """The policy that a trainer exports at a checkpoint."""

    def contents(self) -> dict[str, bytes]:
        """The policy's files by name. The dict is empty if the policy cannot leave its trial's process."""
