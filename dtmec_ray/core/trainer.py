"""What a trial needs of anything that learns, and what an evaluation needs of anything that makes choices."""

from collections.abc import Mapping
from typing import Any, Protocol

from dtmec_ray.core.learning import ControllerT
from dtmec_ray.core.measures import Scores
from dtmec_ray.core.problem import Problem
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import BaseWorld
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


class Trainer(Protocol):
    """One training run. The same seed must give the same policies, whether or not it was restored on the way."""

    @property
    def episodes(self) -> int:
        """The number of training episodes so far."""

    def advance(self) -> object:
        """Train for a few more episodes. Raises `RunError` if training cannot continue."""

    def take_scores(self) -> dict[str, float]:
        """The trainer's own columns of `curves.csv` since the last call, and the total `env_steps`."""

    def take_episodes(self) -> list[Scores]:
        """The training episodes that have ended since the last call."""

    def policy(self, origin: dict[str, Any]) -> SavedPolicy:
        """The present policy, without exploration. `origin` is saved with it, for people to read."""

    def checkpoint(self) -> bytes:
        """The state that `restore` needs; empty if training cannot be resumed from here."""

    def restore(self, data: bytes) -> None:
        """Resume from a checkpoint. If this raises, the trial tries an earlier checkpoint with a new trainer."""

    def close(self) -> None:
        """Release its resources."""


class TrainerConfig(Protocol):
    """What a scheme trains. It is pickled and sent to the node on which its trial runs."""

    def identity(self, world: BaseWorld, training: Training) -> Any:
        """Plain data that is equal where the same policies are trained. It enters the trial's hash."""

    @property
    def name(self) -> str:
        """The algorithm's name, for the folders of its policies."""

    @property
    def plugins(self) -> list[Plugin]:
        """The user's code that it runs."""

    @property
    def allocation(self) -> str:
        """The allocation under which its policies are validated."""

    @property
    def may_overshoot(self) -> bool:
        """Whether a checkpoint is labelled with the episodes played, which may exceed the episodes planned."""

    @property
    def policy_files(self) -> tuple[str, ...]:
        """The names of a saved policy's files."""

    def check(self, world: BaseWorld, training: Training) -> None:
        """Raise `InputError` if a trial could not even start. Ray is not running yet."""

    def trainer(self, world: BaseWorld, training: Training, seed: int) -> Trainer:
        """A new, untrained trainer."""

    def untrained_policy(self, world: BaseWorld, training: Training) -> Policy:
        """A policy with which to check the test scenarios before training. Ray is not running yet."""

    def load_policy(self, contents: Mapping[str, bytes]) -> Policy:
        """Load a policy from the files that `SavedPolicy.contents` gave."""

    def memory_bytes(self, world: BaseWorld, training: Training) -> float:
        """The estimated peak memory of a trial, beyond what every process needs; 0 if it is unknown."""

    def episode_s(self, world: BaseWorld) -> float:
        """The estimated core-seconds in which its policy plays one episode."""
