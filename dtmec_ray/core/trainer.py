"""What a trial needs of anything that learns."""

from collections.abc import Mapping
from typing import Any, Protocol

from dtmec_ray.core.measures import Scores
from dtmec_ray.core.policy import Policy, SavedPolicy
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.user_code.plugins import Plugin


class Trainer(Protocol):
    """One training run. The same seed must give the same policies, whether or not it was restored on the way."""

    @property
    def episodes(self) -> int:
        """The training episodes that it has played."""

    def advance(self) -> object:
        """Train on a few more episodes. Raises `RunError` if training cannot go on."""

    def take_scores(self) -> dict[str, float]:
        """Its own columns of `curves.csv`: of the training since the last call, and `env_steps` since the start."""

    def take_episodes(self) -> list[Scores]:
        """The training episodes that have ended since the last call."""

    def policy(self, origin: dict[str, Any]) -> SavedPolicy:
        """How it acts now, without exploration. `origin` is for people who read the policy's files."""

    def checkpoint(self) -> bytes:
        """All that `restore` needs; empty if training cannot go on from here."""

    def restore(self, data: bytes) -> None:
        """Go on from a checkpoint. If this raises, the trial goes back to an earlier one with a new trainer."""

    def close(self) -> None:
        """Free what it holds."""


class TrainerConfig(Protocol):
    """What a scheme trains. It is pickled and sent to the node on which its trial runs."""

    def identity(self, world: BaseWorld, training: Training) -> Any:
        """Plain data that is equal where the same policies are trained, however far. Trials are named by it."""

    @property
    def name(self) -> str:
        """Of its algorithm, for the folders of its policies."""

    @property
    def plugins(self) -> list[Plugin]:
        """The user's code that it runs."""

    @property
    def allocation(self) -> str:
        """The allocation under which its policies are validated."""

    @property
    def may_overshoot(self) -> bool:
        """Whether a checkpoint is named by the episodes that were played. Otherwise it is named by those planned."""

    @property
    def policy_files(self) -> tuple[str, ...]:
        """The names of a saved policy's files."""

    def check(self, world: BaseWorld, training: Training) -> None:
        """Raise `InputError` if a trial could not even start. Ray is not running yet."""

    def trainer(self, world: BaseWorld, training: Training, seed: int) -> Trainer:
        """A new, untrained one."""

    def untrained_policy(self, world: BaseWorld, training: Training) -> Policy:
        """To try on the scenarios at which the trained one is to be tested. Ray is not running yet."""

    def load_policy(self, contents: Mapping[str, bytes]) -> Policy:
        """From what `SavedPolicy.contents` gave."""

    def memory_bytes(self, world: BaseWorld, training: Training) -> float:
        """About the most that a trial holds at once, beside what every process needs. 0 if that is unknown."""

    def episode_s(self, world: BaseWorld) -> float:
        """About the core-seconds in which its policy plays one episode."""
