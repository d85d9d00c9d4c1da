"""All that learning knows of a problem: shapes, batches of episodes, networks and defaults."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import gymnasium as gym
import numpy as np

from dtmec_ray.arrays import Bools, Floats, Floats32
from dtmec_ray.inputs.schema import suggestion
from dtmec_ray.model.base import BaseWorld

MAX_OBSERVED = 1e6  # No number in an observation is larger.
# What makes a policy's choices. Only its own problem looks inside.
Controller = Any
# A trained network: from observations [rows, size] to an action for each row.
Act = Callable[[Floats32], np.ndarray]


class Shape(ABC):
    """What an algorithm sees of one agent. An observation is `features` numbers, and then a 0 or 1 for each action.

    All agents share one network. With `axes`, an action is that many numbers from -1 to 1, and the mask is not read.
    """

    @property
    @abstractmethod
    def features(self) -> int:
        """The length of an observation without its mask."""

    @property
    @abstractmethod
    def actions(self) -> int:
        """A network's outputs: one for each action, or a mean and a log standard deviation for each axis."""

    @property
    def axes(self) -> int:
        """0 where actions are discrete."""
        return 0

    @property
    def branches(self) -> tuple[int, ...]:
        """The choices in each part of a discrete action. With several parts, an action has a number for each."""
        return () if self.axes else (self.actions,)

    @property
    def raw_units(self) -> bool:
        """Whether observations and rewards are in the env's own units, and learning must normalise them."""
        return False

    @property
    def agents(self) -> int:
        """How many act at once. Each has a row in a batch."""
        return 1

    @property
    def turns(self) -> int:
        """The agents' actions in one time slot. Epsilon falls by the slot, and by default each slot has one update."""
        return self.agents

    @property
    def state_size(self) -> int:
        """The length of the global state that a centralised critic reads; 0 if there is none."""
        return 0

    def spaces(self) -> tuple[gym.Space[Any], gym.Space[Any]]:
        """One agent's observations and actions."""
        if self.axes:
            return box(self.features), box(self.axes, 1.0)
        several = len(self.branches) > 1
        actions = gym.spaces.MultiDiscrete(list(self.branches)) if several else gym.spaces.Discrete(self.actions)
        return box(self.features + self.actions), actions

    def best_actions(self, values: np.ndarray) -> np.ndarray:
        """The discrete actions of highest value, from values [rows, actions]."""
        if len(self.branches) == 1:
            return np.asarray(values.argmax(axis=1))
        return np.column_stack(
            [part.argmax(axis=1) for part in np.split(values, np.cumsum(self.branches)[:-1], axis=1)]
        )

    def random_actions(self, observation: Floats32, rng: np.random.Generator) -> np.ndarray:
        """Uniform over what is allowed."""
        if self.axes:
            return rng.uniform(-1, 1, (len(observation), self.axes)).astype(np.float32)
        allowed = self.explored(observation)
        return self.best_actions(allowed * (1 + rng.random(allowed.shape)))

    def explored(self, observation: Floats32) -> Bools:
        """[rows, actions] Those among which a random action is drawn."""
        return observation[:, self.features :] > 0

    def card_keys(self) -> dict[str, Any]:
        """What a saved policy's card says of these sizes."""
        return {}

    def require_trained_for(self, card: Mapping[str, Any]) -> None:  # noqa: B027
        """Raise `InputError` if a policy with that card cannot serve these sizes. Its weights are checked anyway."""


class SetLayout(NamedTuple):
    """An observation of sets, in the agent's own frame. Its parts stand in this order."""

    own: int  # The agent's own features.
    moves: int  # The x and y of each discrete move.
    landmarks: int  # The x and y of the direction to each.
    members: tuple[tuple[int, int], ...]  # For each set, its size and its features. A member is x, y and features.

    @property
    def sizes(self) -> list[int]:
        sets = (count * (2 + features) for count, features in self.members)
        return [self.own, 2 * self.moves, 2 * self.landmarks, *sets]


def box(size: int, bound: float = MAX_OBSERVED) -> gym.spaces.Box:
    return gym.spaces.Box(-bound, bound, (size,), np.float32)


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
    def scores(self) -> list[dict[str, float]]:
        """Once done: each episode's true main measure, and the one that is shown beside it."""

    def endings(self, rows: int) -> tuple[Bools, Bools]:
        """[rows] each, after a step: whether nothing more can be earned, and whether the row's episode has ended."""
        return np.full(rows, self.done), np.full(rows, self.done)

    def states(self) -> Floats32:
        """[rows, state_size] The global state of each row's episode."""
        raise NotImplementedError

    def shaping(self) -> Floats | float:
        """[rows] An estimate of the observed state's value, which makes up for what the discount cuts off."""
        return 0.0


class TrainingEnvs(ABC):
    """Where one trial's training episodes come from."""

    shape: Shape

    @abstractmethod
    def batches(self, numbers: Sequence[tuple[int, int]]) -> Iterator[EnvBatch]:
        """The training instances of these numbers, each a seed and a count, in order and in one batch or more."""

    def require_fit(self, *, any_size: bool, fast: bool) -> None:  # noqa: B027
        """Raise `InputError` if the episodes differ in a way that this kind of network or sampler cannot follow."""


@dataclass(frozen=True)
class Network:
    """One of a problem's own networks, beside the `mlp` that all have."""

    reference: str  # module:Class of a torch module that is built as Class(shape, hidden). Imported only when needed.
    observation: str
    actions: str | None  # None for any.
    update_s: float  # About the core-seconds of a DQN update, at its default batch and widths.
    any_size: bool = False  # Whether it can train on episodes of several sizes.
    critic: str | None = None  # The same for the value of its features, followed by any action. Else it is an MLP.


class LearningSetup(ABC):
    """How a problem is learned. The first observation and the first action set are the defaults."""

    observations: ClassVar[tuple[str, ...]]
    actions: ClassVar[tuple[str, ...]]
    networks: ClassVar[Mapping[str, Network]] = {}
    # Training keys that differ from the paper's, by algorithm or else by network.
    defaults: ClassVar[Mapping[str, dict[str, Any]]] = {}
    # For RLlib's stock algorithms: a Gymnasium env that takes `env_config` and notes `scores` as `EnvBatch` gives them.
    stock_env: ClassVar[type[gym.Env[Any, Any]] | None] = None

    @abstractmethod
    def envs(self, env_config: Mapping[str, Any]) -> TrainingEnvs:
        """`env_config` has `scenario`, which is the world, `observation`, `actions`, `allocation` and `env_keys`."""

    @abstractmethod
    def controller(self, make_act: Callable[[Shape], Act], card: Mapping[str, Any]) -> Controller:
        """The controller of a saved policy. `make_act` gives its network for a shape."""

    @abstractmethod
    def base_scheme(self, keys: Mapping[str, Any]) -> str:
        """The built-in scheme that fills in what a scheme with these keys leaves out."""

    def env_keys(self, training: Mapping[str, Any]) -> dict[str, Any]:
        """Further keys of `env_config`, given the training keys."""
        return {}

    def open_env_keys(self, *, fast: bool) -> set[str]:
        """Those that users may set under `training.rllib.env_config`."""
        return set()

    def unread_keys(self, observation: str) -> tuple[str, ...]:
        """Training keys that are for envs, and that this problem's does not read."""
        return ("soft_clip_j",)

    def actions_per_episode(self, world: Any, shape: Shape) -> int:
        """Of all agents together, for estimates of time."""
        return int(world.steps * shape.agents)

    def trains_under(self, allocation: str) -> str:
        """The allocation under which a policy for this one trains. Several may share one policy."""
        return allocation

    def training_defaults(self, algorithm: str, network: str) -> dict[str, Any]:
        return self.defaults.get(algorithm) or self.defaults.get(network, {})

    def agent_error(self, network: str, observation: str, actions: str) -> str:
        """Why these do not make an agent for this problem; empty if they do."""
        for key, name, known in (("observation", observation, self.observations), ("actions", actions, self.actions)):
            if name not in known:
                return f"unknown {key} '{name}'; {suggestion(name, known)}"
        if (own := self.networks.get(network)) and (own.observation, own.actions or actions) != (observation, actions):
            needed = f" and actions: {own.actions}" if own.actions else ""
            return f"the {network} network needs observation: {own.observation}{needed}"
        return ""


@functools.lru_cache(maxsize=256)
def shape_of(learning: LearningSetup, world: BaseWorld, observation: str, actions: str, allocation: str) -> Shape:
    env_config = {"scenario": world, "observation": observation, "actions": actions, "allocation": allocation}
    return learning.envs(env_config).shape
