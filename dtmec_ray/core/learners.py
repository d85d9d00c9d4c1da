"""What a problem gives a user's own learner: episodes in the env's own units, and a way to be scored."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import gymnasium as gym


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
    """Training episodes, one at a time, with Gymnasium's API or, for several agents, PettingZoo's."""

    spaces: AgentSpaces
    runs_on = False  # Whether an episode depends on those before it.
    must_close_for_scoring = False  # Whether another copy of the env would disturb this one.

    @abstractmethod
    def reset(self, number: tuple[int, int]) -> tuple[Any, Any]:
        """Start the training instance of this seed and count."""

    @abstractmethod
    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]: ...

    @property
    @abstractmethod
    def ended(self) -> bool: ...

    @abstractmethod
    def scene(self) -> Scene:
        """Before the first reset too."""

    @abstractmethod
    def scores(self) -> dict[str, float]:
        """Of the episode so far, as `EnvBatch.scores` has them."""

    def close(self) -> None:  # noqa: B027
        """Free what is open. A later reset opens it again."""


class Actor(Protocol):
    """A trained learner, while it is scored."""

    name: str

    def begin(self) -> None:
        """Before each episode."""

    def act(self, observation: Any, scene: Scene) -> Any: ...
