"""The env that a user's learner holds. Behind it stand training episodes, or the episode that is being scored."""

import contextlib
import copy
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, ClassVar, Protocol

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from dtmec_ray.core.learners import AgentSpaces, Scene
from dtmec_ray.errors import InputError


class Play(Protocol):
    """What stands behind the env."""

    @property
    def spaces(self) -> AgentSpaces: ...

    def reset(self) -> tuple[Any, Any]: ...

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]: ...

    def scene(self) -> Scene: ...

    def set(self, name: str, value: Any) -> None:
        """An attribute of the env."""


class ScoredPlay:
    """An episode that the learner may look at, but not play."""

    def __init__(self, spaces: AgentSpaces) -> None:
        self.spaces = spaces
        self.now = Scene(None, [], lambda: None)

    def scene(self) -> Scene:
        return self.now

    def reset(self) -> tuple[Any, Any]:
        raise _refusal("reset")

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]:
        raise _refusal("step")

    def set(self, name: str, value: Any) -> None:
        raise InputError(f"it sets {name} on the env that is being scored")


def _refusal(method: str) -> InputError:
    return InputError(f"it calls {method} on the env that is being scored; try actions on dtmec_ray.fork(env)")


class LearnerEnv:
    """It is its own `unwrapped`, and passes attributes on. So a reference to it stays valid from episode to episode."""

    _OWN: ClassVar = ("_play", "_np_random", "_np_random_seed", "np_random", "render_mode", "metadata", "spec")
    _play: Play

    def __init__(self, play: Play) -> None:
        self._play = play

    def action_masks(self) -> Any:
        """The allowed discrete actions, as booleans; by agent if there are several."""
        return self._play.scene().masks()

    def close(self) -> None:
        """Its trial does that."""

    def render(self) -> None:
        """Nothing is drawn in a study."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in self._OWN:
            raise AttributeError(name)
        env = self._play.scene().env
        if env is None:
            raise AttributeError(f"the env has no {name} here; it shows only its spaces and action_masks()")
        return getattr(attribute_owner(env, name), name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._OWN:
            object.__setattr__(self, name, value)
        else:
            self._play.set(name, value)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """A copy of the env in its present state, whose steps are none of the trial's."""
        return copy.deepcopy(self.present_env(), memo)

    def present_env(self) -> Any:
        env = self._play.scene().env
        if env is None:
            raise InputError("the env cannot be copied here")
        return env

    def __reduce__(self) -> tuple[Any, ...]:
        return _env_being_loaded, ()


def attribute_owner(env: Any, name: str) -> Any:
    return env if hasattr(env, name) else getattr(env, "unwrapped", env)


class SingleEnv(LearnerEnv, gym.Env[Any, Any]):
    @property
    def observation_space(self) -> gym.Space[Any]:  # type: ignore[override]
        return self._play.spaces.observations[0]

    @property
    def action_space(self) -> gym.Space[Any]:  # type: ignore[override]
        return self._play.spaces.actions[0]

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self._play.reset()
        return as_arrays(observation, self._play.spaces), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self._play.step(action)
        return as_arrays(observation, self._play.spaces), reward, terminated, truncated, info


class SeveralEnv(LearnerEnv, ParallelEnv):
    metadata: ClassVar = {"name": "learner_env", "render_modes": []}

    @property
    def possible_agents(self) -> list[Any]:
        return list(self._play.spaces.names or ())

    @property
    def agents(self) -> list[Any]:
        return list(self._play.scene().agents)

    def observation_space(self, agent: Any) -> gym.Space[Any]:
        return self._play.spaces.observations[self.possible_agents.index(agent)]

    def action_space(self, agent: Any) -> gym.Space[Any]:
        return self._play.spaces.actions[self.possible_agents.index(agent)]

    def state(self) -> Any:
        return self.__getattr__("state")()

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[Any, Any]:
        observations, infos = self._play.reset()
        return as_arrays(observations, self._play.spaces), infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Any]:
        observations, rewards, terminated, truncated, infos = self._play.step(actions)
        return as_arrays(observations, self._play.spaces), rewards, terminated, truncated, infos


def env_for(play: Play) -> LearnerEnv:
    return SingleEnv(play) if play.spaces.names is None else SeveralEnv(play)


def as_arrays(observation: Any, spaces: AgentSpaces) -> Any:
    """An old env may give a list where its space is a Box."""

    def one(value: Any, space: gym.Space[Any]) -> Any:
        return np.asarray(value, space.dtype) if isinstance(space, gym.spaces.Box) and type(value) is list else value

    if spaces.names is None:
        return one(observation, spaces.observations[0])
    by_name = dict(zip(spaces.names, spaces.observations, strict=True))
    return {name: one(value, by_name[name]) for name, value in observation.items() if name in by_name}


@contextlib.contextmanager
def showing(env: LearnerEnv, play: Play) -> Iterator[None]:
    """Meanwhile, `play` stands behind the env."""
    usual = env._play
    env._play = play
    try:
        yield
    finally:
        env._play = usual


_LOADED_WITH: ContextVar[LearnerEnv] = ContextVar("env")


@contextlib.contextmanager
def loading_with(env: LearnerEnv) -> Iterator[None]:
    """A pickled learner holds no env. One that is loaded meanwhile gets this one in its place."""
    token = _LOADED_WITH.set(env)
    try:
        yield
    finally:
        _LOADED_WITH.reset(token)


def _env_being_loaded() -> LearnerEnv | None:
    """Saved policies name this function, so it must keep its name and its module."""
    return _LOADED_WITH.get(None)
