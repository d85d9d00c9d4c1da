"""The env that a user's learner holds: a thin wrapper that seeds and counts the episodes of one real env."""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from dtmec_ray.core.learners import AgentSpaces, EnvView, LearnerEpisodes
from dtmec_ray.core.measures import Scores
from dtmec_ray.errors import InputError
from dtmec_ray.user_code.copying import copier

# The last rollout may exceed the budget. If it does so by this many steps and doubles the episodes, it is stopped.
_MOST_STEPS_BEYOND = 20_000
NO_ENV_VIEW = EnvView(None, [], lambda: None)


class BudgetSpent(BaseException):
    """Not an `Exception`, so that a learner's loop does not catch it."""


@dataclass
class CountedEpisodes:
    """A trial's training episodes. Whatever seed the learner passes to `reset`, it gets the next one."""

    real: LearnerEpisodes
    seed: int
    budget: int
    resets: int = 0
    episodes: int = 0
    steps: int = 0
    steps_beyond: int = 0
    is_uncounted: bool = False  # Whether the episode under way has taken a step, and has not ended.
    scores: list[Scores] = field(default_factory=list)
    observation: Any = None  # The latest observation.
    used: set[str] = field(default_factory=set)  # The attributes that the learner has set or called.

    def reset(self, keywords: Mapping[str, Any]) -> tuple[Any, Any]:
        if self.is_uncounted:  # The learner has abandoned the episode.
            self._count_episode()
        self.used.update(keywords)
        self.observation, info = self.real.reset((self.seed, self.resets), keywords)
        self.resets += 1
        return self.observation, info

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]:
        if not self.resets or self.real.ended:
            raise InputError("it calls step without an episode under way; call reset first, and after each end")
        answer = self.real.step(action)
        self.observation = answer[0]
        self.steps += 1
        self.is_uncounted = True
        if self.episodes >= self.budget:
            self.steps_beyond += 1
            if self.steps_beyond > _MOST_STEPS_BEYOND and self.episodes >= 2 * self.budget:
                raise BudgetSpent
        if self.real.ended:
            self._count_episode()
        return answer

    def _count_episode(self) -> None:
        self.episodes += 1
        self.is_uncounted = False
        self.scores.append(self.real.scores())


class LearnerEnv:
    """A wrapper that forwards attributes to the real env. It is its own `unwrapped`, so every step is counted.

    During evaluation it shows the evaluated episode instead.
    """

    _OWN: ClassVar = ("_spaces", "_training", "_scored", "_np_random", "_np_random_seed", "render_mode", "metadata")
    _spaces: AgentSpaces  # Copies with their own generators, since a learner may sample from them.
    _training: CountedEpisodes | None
    _scored: EnvView | None

    def __init__(self, spaces: AgentSpaces, training: CountedEpisodes | None = None) -> None:
        self._spaces = spaces
        self._training = training
        self._scored = None if training else NO_ENV_VIEW

    def action_masks(self) -> Any:
        """The allowed discrete actions, as booleans; by agent if there are several."""
        return self._env_view().masks()

    def close(self) -> None:
        """Do nothing. The trial closes the env."""

    def render(self, *arguments: Any, **keywords: Any) -> None:
        """Do nothing. A study does not render."""

    def present_env(self) -> Any:
        env = self._real_env()
        if env is None:
            raise InputError("the env cannot be copied here")
        return env

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in self._OWN:
            raise AttributeError(name)
        env = self._real_env()
        if env is None:
            raise AttributeError(f"the env has no {name} here; it shows only its spaces and action_masks()")
        value = getattr(attribute_owner(env, name), name)
        if self._training and callable(value):
            self._training.used.add(name)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._OWN:
            object.__setattr__(self, name, value)
            return
        if self._scored or not self._training:
            raise InputError(f"it sets {name} on the env that is being scored")
        self._training.used.add(name)
        setattr(attribute_owner(self._real_env(), name), name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """A copy of the env in its present state. Its steps do not count as the trial's."""
        return copier(self.present_env(), share_spaces=False)()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _env_being_loaded, ()

    def _real_env(self) -> Any:
        return self._training.real.env if self._training and not self._scored else self._env_view().env

    def _env_view(self) -> EnvView:
        return self._scored or self._episodes("").real.env_view()

    def _episodes(self, method: str) -> CountedEpisodes:
        if self._scored or not self._training:
            raise InputError(f"it calls {method} on the env that is being scored; try actions on dtmec_ray.fork(env)")
        return self._training

    def _reset(self, options: Any, keywords: dict[str, Any]) -> tuple[Any, Any]:
        observation, info = self._episodes("reset").reset(({"options": options} if options else {}) | keywords)
        return as_arrays(observation, self._spaces), info

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]:
        observation, reward, terminated, truncated, info = self._episodes("step").step(action)
        return as_arrays(observation, self._spaces), reward, terminated, truncated, info


def attribute_owner(env: Any, name: str) -> Any:
    return env if hasattr(env, name) else getattr(env, "unwrapped", env)


class SingleEnv(LearnerEnv, gym.Env[Any, Any]):
    @property
    def observation_space(self) -> gym.Space[Any]:  # type: ignore[override]
        return self._spaces.observations[0]

    @property
    def action_space(self) -> gym.Space[Any]:  # type: ignore[override]
        return self._spaces.actions[0]

    @property  # type: ignore[misc]
    def np_random(self) -> Any:
        """In evaluation the learner gets a separate generator, since its draws must not change the episode."""
        real = None if self._scored else getattr(self._real_env(), "np_random", None)
        return real or super().np_random

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return getattr(self._real_env(), "spec", None)

    def reset(self, *, seed: int | None = None, options: Any = None, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        return self._reset(options, keywords)


class SeveralEnv(LearnerEnv, ParallelEnv):
    metadata: ClassVar = {"name": "learner_env", "render_modes": []}

    @property
    def possible_agents(self) -> list[Any]:
        return list(self._spaces.names or ())

    @property
    def agents(self) -> list[Any]:
        return list(self._env_view().agents)

    def observation_space(self, agent: Any) -> gym.Space[Any]:
        return self._spaces.observations[self.possible_agents.index(agent)]

    def action_space(self, agent: Any) -> gym.Space[Any]:
        return self._spaces.actions[self.possible_agents.index(agent)]

    def state(self) -> Any:
        return self.__getattr__("state")()

    def reset(self, seed: int | None = None, options: Any = None, **keywords: Any) -> tuple[Any, Any]:
        return self._reset(options, keywords)


def env_for(spaces: AgentSpaces, training: CountedEpisodes | None = None) -> LearnerEnv:
    return (SingleEnv if spaces.names is None else SeveralEnv)(spaces, training)


def as_arrays(observation: Any, spaces: AgentSpaces) -> Any:
    """Convert lists to arrays. An old env may return a list where its space is a Box."""
    if spaces.names is None:
        return _as_array(observation, spaces.observations[0])
    by_name = dict(zip(spaces.names, spaces.observations, strict=True))
    return {name: _as_array(value, by_name[name]) for name, value in observation.items() if name in by_name}


def _as_array(value: Any, space: gym.Space[Any]) -> Any:
    return np.asarray(value, space.dtype) if type(value) is list and isinstance(space, gym.spaces.Box) else value


@contextlib.contextmanager
def showing(env: LearnerEnv, env_view: EnvView, spaces: AgentSpaces) -> Iterator[None]:
    """Within the context, the env shows an evaluated episode."""
    usual = (env._scored, env._spaces)
    env._scored = env_view
    env._spaces = spaces
    try:
        yield
    finally:
        env._scored, env._spaces = usual


_LOADED_WITH: ContextVar[LearnerEnv] = ContextVar("env")


@contextlib.contextmanager
def loading_with(env: LearnerEnv) -> Iterator[None]:
    """A pickled learner holds no wrapper. A learner that is unpickled within the context gets `env`."""
    token = _LOADED_WITH.set(env)
    try:
        yield
    finally:
        _LOADED_WITH.reset(token)


def _env_being_loaded() -> LearnerEnv | None:
    """Saved policies name this function, so it must keep its name and its module."""
    return _LOADED_WITH.get(None)
