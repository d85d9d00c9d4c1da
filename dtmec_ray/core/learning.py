"""All that learning knows of a problem: batches of episodes, networks and defaults."""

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
# A trained network: from observations [rows, size] to an action for each row.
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
        """Take an action for each row. Returns the rewards [rows] to learn from; about 1, unless in raw units."""

    @abstractmethod
    def scores(self) -> list[Scores]:
        """Once done: each episode's true main measure, and the one that is shown beside it."""

    def endings(self, rows: int) -> tuple[Bools, Bools]:
        """[rows] each, after a step: whether nothing more can be earned, and whether the row's episode has ended."""
        return np.full(rows, self.done), np.full(rows, self.done)

    def presence(self) -> tuple[Bools, Bools] | None:
        """[rows] each, after a step: whether the agent acted in it, and whether it is out of play since.

        None where all agents play until their episode ends.
        """
        return None

    def waiting(self) -> Bools | None:
        """[rows] After a step: whether the agent has acted before, and waits for its next turn. None if none does."""
        return None

    def states(self) -> Floats32:
        """[episodes, state_size] The global state of each episode that `observe` shows."""
        raise NotImplementedError

    def shaping(self) -> Floats | float:
        """[rows] An estimate of the observed state's value, which makes up for what the discount cuts off."""
        return 0.0


class TrainingEnvs(ABC):
    """Where one trial's training episodes come from."""

    spaces: Spaces
    takes_turns = False  # Whether an agent may wait between its actions.

    @abstractmethod
    def batches(self, numbers: Sequence[tuple[int, int]]) -> Iterator[EnvBatch]:
        """The training instances of these numbers, each a seed and a count, in order and in one batch or more."""

    def require_fit(self, *, any_size: bool, fast: bool) -> None:  # noqa: B027
        """Raise `InputError` if the episodes differ in a way that this kind of network or sampler cannot follow."""

    def state(self) -> Any:
        """What later episodes depend on beside their numbers, for a checkpoint; None if there is nothing."""
        return None

    def restore(self, state: Any) -> None:  # noqa: B027
        """Go on from `state`."""

    def close(self) -> None:  # noqa: B027
        """Free what is open."""


@dataclass(frozen=True)
class Network:
    """One of a problem's own networks, beside the `mlp` that all have."""

    reference: str  # module:Class of a torch module that is built as Class(spaces, hidden). Imported only when needed.
    observation: str
    actions: str | None  # None for any.
    any_size: bool = False  # Whether it can train on episodes of several sizes.
    critic: str | None = None  # The same for the value of its features, followed by any action. Else it is an MLP.


class LearningSetup(ABC, Generic[ControllerT]):
    """How a problem is learned. The first observation and the first action set are the defaults."""

    observations: ClassVar[tuple[str, ...]]
    actions: ClassVar[tuple[str, ...]]
    networks: ClassVar[Mapping[str, Network]] = {}
    training: ClassVar[type[Training]] = Training  # A subclass adds keys for its envs.
    policy_sizes: ClassVar[type[Section]] = Section  # The keys of `Spaces.trained_sizes`, each with a default.
    # Training keys that differ from the defaults of `Training`, by algorithm or else by network.
    defaults: ClassVar[Mapping[str, dict[str, Any]]] = {}
    # For RLlib's stock algorithms: a Gymnasium env that takes `env_config` and notes `scores` as `EnvBatch` gives them.
    stock_env: ClassVar[type[gym.Env[Any, Any]] | None] = None

    @abstractmethod
    def envs(self, env_config: Mapping[str, Any]) -> TrainingEnvs:
        """`env_config` has `scenario`, which is the world, `observation`, `actions`, `allocation` and `env_keys`."""

    @abstractmethod
    def controller(self, make_act: Callable[[Spaces], Act], metadata: Mapping[str, Any]) -> ControllerT:
        """The controller of a saved policy. `make_act` gives its network for given spaces."""

    @abstractmethod
    def base_scheme(self, keys: Mapping[str, Any]) -> str:
        """The built-in scheme that fills in what a scheme with these keys leaves out."""

    def learner_episodes(self, env_config: Mapping[str, Any]) -> LearnerEpisodes:
        """For a user's own learner. `env_config` is as for `envs`."""
        raise InputError("this problem takes no learner of your own")

    def learner_controller(self, actor: Actor, metadata: Mapping[str, Any]) -> ControllerT:
        """The controller of a user's own learner. `metadata` has its `observation` and `actions`."""
        raise InputError("this problem takes no learner of your own")

    def env_keys(self, training: Mapping[str, Any]) -> dict[str, Any]:
        """Further keys of `env_config`, given the training keys."""
        return {}

    def open_env_keys(self, *, fast: bool) -> set[str]:
        """Those that users may set under `training.rllib.env_config`."""
        return set()

    def unread_keys(self, observation: str) -> tuple[str, ...]:
        """Training keys that are for envs, and that this problem's does not read."""
        return tuple(key for key in self.training.model_fields if key not in RawUnitsTraining.model_fields)

    def actions_per_episode(self, world: Any, spaces: Spaces) -> int:
        """Of all agents together, for estimates."""
        return int(world.steps * spaces.agents)

    def trains_under(self, allocation: str) -> str:
        """The allocation under which a policy for this one trains. Several may share one policy."""
        return allocation

    def training_defaults(self, algorithm: str, network: str) -> dict[str, Any]:
        """The training keys that hold unless a study says otherwise."""
        return self.defaults.get(algorithm.lower()) or self.defaults.get(network, {})

    def agent_error(self, network: str, observation: str, actions: str) -> str:
        """Why these do not make an agent for this problem; empty if they do."""
        for key, name, known in (("observation", observation, self.observations), ("actions", actions, self.actions)):
            if name not in known:
                return f"unknown {key} '{name}'; {suggestion(name, known)}"
        if (own := self.networks.get(network)) and (own.observation, own.actions or actions) != (observation, actions):
            needed = f" and actions: {own.actions}" if own.actions else ""
            return f"the {network} network needs observation: {own.observation}{needed}"
        return ""
