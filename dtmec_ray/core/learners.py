"""What a problem gives a user's own learner: training episodes in the env's own units, and evaluation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import gymnasium as gym

from dtmec_ray.core.measures import Scores
from dtmec_ray.errors import InputError


class AgentSpaces(NamedTuple):
    """The spaces of each agent. For a single agent, `names` is None and each list has one entry."""

    names: list[Any] | None
    observations: list[gym.Space[Any]]
    actions: list[gym.Space[Any]]


@dataclass
class EnvView:
    """What a learner can read through its env at one step."""

    env: Any  # The learner may read its attributes and `fork` it. None if no env can be shown.
    agents: list[Any]  # The agents that act next.
    masks: Callable[[], Any]  # The allowed discrete actions; by agent if there are several.


class LearnerEpisodes(ABC):
    """One env for a whole trial, with Gymnasium's API or, for several agents, PettingZoo's. It is pickled to resume."""

    spaces: AgentSpaces
    is_shown_in_scoring = False  # Whether the learner can read the real env during evaluation too.
    is_resumable = True  # Whether a pickle holds all its state.

    @property
    @abstractmethod
    def env(self) -> Any:
        """The real env, whose attributes a learner may use."""

    @abstractmethod
    def reset(self, number: tuple[int, int], keywords: Mapping[str, Any]) -> tuple[Any, Any]:
        """Start the training instance with this seed and count. `keywords` are the learner's, such as `options`."""

    @abstractmethod
    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]: ...

    @property
    @abstractmethod
    def ended(self) -> bool: ...

    @abstractmethod
    def env_view(self) -> EnvView:
        """The view of the present step. It is also available before the first reset."""

    @abstractmethod
    def scores(self) -> Scores:
        """The measures of the episode so far, in the form of `EnvBatch.scores`."""

    def make_way_for_scoring(self, used: Collection[str]) -> None:  # noqa: B027
        """Close the env if a second one cannot be open. `used` lists the attributes that the learner has used."""

    def close(self) -> None:  # noqa: B027
        """Close the env."""


def require_no_keywords(keywords: Mapping[str, Any]) -> None:
    """Refuse arguments to `reset`. On the built-in problems, the trial chooses each instance."""
    if keywords:
        raise InputError(f"it passes {', '.join(keywords)} to reset; on this problem the study chooses each episode")


class Actor(Protocol):
    """A trained learner during evaluation."""

    name: str
    keeps_parts: bool  # Whether it holds objects of its env. All its episodes then use one env.

    def begin(self, env_view: EnvView | None = None) -> None:
        """Called before each episode, after the env's reset."""

    def act(self, observation: Any, env_view: EnvView) -> Any: ...
