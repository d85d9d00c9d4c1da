"""The interface through which the algorithms see a problem: batches of episodes, networks and defaults."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic

import gymnasium as gym
import numpy as np
from typing_extensions import TypeVar

from dtmec_ray.arrays import Bools, Floats, Floats32
from dtmec_ray.config.schema import Section, suggestion
from dtmec_ray.core.learners import Actor, LearnerEpisodes
from dtmec_ray.core.measures import Scores
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.core.training import RawUnitsTraining, Training
from dtmec_ray.errors import InputError

ControllerT = TypeVar("ControllerT", default=Any)
# A trained network. It maps observations [rows, size] to an action for each row.
Act = Callable[[Floats32], np.ndarray]


class EnvBatch(ABC):
    """A vectorised env: E episodes that start together, with a row for each agent of each episode.

    The rows of an episode that has ended are observed once more, and are then left out of the actions.
    """

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether all episodes have ended."""

    @abstractmethod
    def observe(self) -> Floats32:
        """[rows, size] A new array of observations. It is called once before the first step and once after each."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> Floats:
        """Take an action for each row. Returns the rewards [rows], of order 1 unless they are in raw units."""

    @abstractmethod
    def scores(self) -> list[Scores]:
        """The measures of each episode, once all have ended: the main measure and the one shown beside it."""

    def endings(self, rows: int) -> tuple[Bools, Bools]:
        """Two arrays [rows] after a step: whether the agent has terminated, and whether its episode has ended."""
        return np.full(rows, self.done), np.full(rows, self.done)

    def presence(self) -> tuple[Bools, Bools] | None:
        """Two arrays [rows] after a step: whether the agent acted in it, and whether it has now left.

        Returns None if all agents play until their episode ends.
        """
        return None

    def waiting(self) -> Bools | None:
        """[rows] Whether the agent has acted before and now waits for its next turn. None if no agent waits."""
        return None

    def states(self) -> Floats32:
        """[episodes, state_size] The global state of each episode that `observe` shows."""
        raise NotImplementedError

    def shaping(self) -> Floats | float:
        """[rows] An estimate of the observed state's value. It compensates for the discount's short horizon."""
        return 0.0


class TrainingEnvs(ABC):
    """The source of one trial's training episodes."""

    spaces: Spaces
    takes_turns = False  # Whether an agent may wait between its actions.

    @abstractmethod
    def batches(self, numbers: Sequence[tuple[int, int]]) -> Iterator[EnvBatch]:
        """The training instances with these numbers (seed, count), in order, as one batch or several."""

    def require_fit(self, *, any_size: bool, fast: bool) -> None:  # noqa: B027
        """Raise `InputError` if the episodes vary in a way that this network or sampler cannot handle."""

    def state(self) -> Any:
        """The state on which later episodes depend, for a checkpoint. None if they depend only on their numbers."""
        return None

    def restore(self, state: Any) -> None:  # noqa: B027
        """Continue from `state`."""

    def close(self) -> None:  # noqa: B027
        """Close the envs."""


@dataclass(frozen=True)
class Network:
    """A network that belongs to one problem. Every problem also has `mlp`."""

    reference: str  # module:Class of a torch module that is built as Class(spaces, hidden). Imported only when needed.
    observation: str
    actions: str | None  # None if it fits any action set.
    any_size: bool = False  # Whether it can train on episodes of several sizes.
    critic: str | None = None  # module:Class of its critic, which reads features and an action. Default: MLP.


class LearningSetup(ABC, Generic[ControllerT]):
    """How a problem is learned. The first observation and the first action set are the defaults."""

    observations: ClassVar[tuple[str, ...]]
    actions: ClassVar[tuple[str, ...]]
    networks: ClassVar[Mapping[str, Network]] = {}
    training: ClassVar[type[Training]] = Training  # A subclass adds keys for its envs.
    policy_sizes: ClassVar[type[Section]] = Section  # The keys of `Spaces.trained_sizes`, each with a default.
    # Training keys that differ from the defaults of `Training`, by algorithm or else by network.
    defaults: ClassVar[Mapping[str, dict[str, Any]]] = {}
    # The Gymnasium env for RLlib's stock algorithms. It takes `env_config`, and records `scores` like `EnvBatch`.
    stock_env: ClassVar[type[gym.Env[Any, Any]] | None] = None

    @abstractmethod
    def envs(self, env_config: Mapping[str, Any]) -> TrainingEnvs:
        """The training envs. `env_config` has the world as `scenario`, and `observation`, `actions`, `allocation`."""

    @abstractmethod
    def controller(self, make_act: Callable[[Spaces], Act], metadata: Mapping[str, Any]) -> ControllerT:
        """The controller of a saved policy. `make_act` gives its network for given spaces."""

    @abstractmethod
    def base_scheme(self, keys: Mapping[str, Any]) -> str:
        """The built-in scheme that fills in what a scheme with these keys leaves out."""

    def learner_episodes(self, env_config: Mapping[str, Any]) -> LearnerEpisodes:
        """The training episodes of a user's own learner. `env_config` is the same as for `envs`."""
        raise InputError("this problem takes no learner of your own")

    def learner_controller(self, actor: Actor, metadata: Mapping[str, Any]) -> ControllerT:
        """The controller of a user's own learner. `metadata` has its `observation` and `actions`."""
        raise InputError("this problem takes no learner of your own")

    def env_keys(self, training: Mapping[str, Any]) -> dict[str, Any]:
        """Further keys of `env_config`, given the training keys."""
        return {}

    def open_env_keys(self, *, fast: bool) -> set[str]:
        """The keys that users may set under `training.rllib.env_config`."""
        return set()

    def unread_keys(self, observation: str) -> tuple[str, ...]:
        """The env-specific training keys that this observation does not read."""
        return tuple(key for key in self.training.model_fields if key not in RawUnitsTraining.model_fields)

    def actions_per_episode(self, world: Any, spaces: Spaces) -> int:
        """The number of actions of all agents in one episode, for estimates of time and memory."""
        return int(world.steps * spaces.agents)

    def trains_under(self, allocation: str) -> str:
        """The allocation that is used in training. Schemes with different allocations may share one policy."""
        return allocation

    def training_defaults(self, algorithm: str, network: str) -> dict[str, Any]:
        """The default training keys for this algorithm and network."""
        return self.defaults.get(algorithm.lower()) or self.defaults.get(network, {})

    def agent_error(self, network: str, observation: str, actions: str) -> str:
        """Why this combination is invalid for the problem; an empty string if it is valid."""
        for key, name, known in (("observation", observation, self.observations), ("actions", actions, self.actions)):
            if name not in known:
                return f"unknown {key} '{name}'; {suggestion(name, known)}"
        if (own := self.networks.get(network)) and (own.observation, own.actions or actions) != (observation, actions):
            needed = f" and actions: {own.actions}" if own.actions else ""
            return f"the {network} network needs observation: {own.observation}{needed}"
        return ""
