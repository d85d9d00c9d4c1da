"""What scoring needs of anything that makes choices: a rule, a user's class or a trained network."""

from typing import Any, Protocol

from dtmec_ray.core.learning import ControllerT
from dtmec_ray.core.problem import Problem
from dtmec_ray.user_code.plugins import Plugin


class Policy(Protocol):
    """It is pickled and sent to the actor that scores it."""

    def controller(self, problem: Problem[ControllerT]) -> ControllerT:
        """What makes its choices in that problem. Raises `InputError` if it is no policy there."""

    @property
    def identity(self) -> Any:
        """Plain data that is equal for policies that give the same results. Stored results are named by it."""

    @property
    def plugins(self) -> list[Plugin]:
        """The user's code that it runs."""


class SavedPolicy(Policy, Protocol):
    """What a trainer hands out at a checkpoint."""

    def contents(self) -> dict[str, bytes]:
        """The policy's folder, by file name. It is empty for a policy that cannot leave its trial's process."""
