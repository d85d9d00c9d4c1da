"""What a problem gives a user's own learner: episodes in the env's own units, and a way to be scored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import gymnasium as gym

from dtmec_ray.core.measures import Scores
from dtmec_ray.errors import InputError


class AgentSpaces(NamedTuple):
    """`names` is None for a single agent, whose spaces are then the one entry of each list."""

    names: list[Any] | None
    observations: list[gym.Space[Any]]
    actions: list[gym.Space[Any]]


@dataclass
class Scene:
    """What a learner can reach through its env at one moment."""

    env: Any  # Its attributes are in reach, and it is what `fork` copies. None where there is none to show.
    agents: list[Any]  # Those who act next.
    masks: Callable[[], Any]  # The allowed discrete actions; by agent if there are several.


class LearnerEpisodes(ABC):
    """One env for a whole trial, with Gymnasium's API or, for several agents, PettingZoo's. It is pickled to resume."""

    spaces: AgentSpaces
    is_shown_in_scoring = False  # Whether a `Scene` has such an env while the learner is scored.
    is_resumable = True  # Whether a pickle holds all its state.

    @property
    @abstractmethod
    def env(self) -> Any:
        """The real one, whose attributes a learner may use."""

    @abstractmethod
    def reset(self, number: tuple[int, int], keywords: Mapping[str, Any]) -> tuple[Any, Any]:
        """Start the training instance of this seed and count. The `keywords` are the learner's, such as options."""

    @abstractmethod
    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]: ...

    @property
    @abstractmethod
    def ended(self) -> bool: ...

    @abstractmethod
    def scene(self) -> Scene:
        """Before the first reset too."""

    @abstractmethod
    def scores(self) -> Scores:
        """Of the episode so far, as `EnvBatch.scores` has them."""

    def make_way_for_scoring(self, used: Collection[str]) -> None:  # noqa: B027
        """Close the env if no other can be open beside it. The learner has `used` these of its attributes."""

    def close(self) -> None:  # noqa: B027
        """Free what is open."""


def require_no_keywords(keywords: Mapping[str, Any]) -> None:
    """For our own problems, whose trials choose the instances."""
    if keywords:
        raise InputError(f"it passes {', '.join(keywords)} to reset; on this problem the study chooses each episode")


class Actor(Protocol):
    """A trained learner, while it is scored."""

    name: str
    keeps_parts: bool  # Whether it keeps objects of its env. It is then best scored on one env.

    def begin(self, scene: Scene | None = None) -> None:
        """Before each episode, after the env's reset."""

    def act(self, observation: Any, scene: Scene) -> Any: ...
