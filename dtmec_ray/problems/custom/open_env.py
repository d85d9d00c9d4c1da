"""A built env behind one interface, whichever API it has: Gymnasium's, the old Gym's, PettingZoo's or RLlib's."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.actions import MASK
from dtmec_ray.problems.custom.gym_spaces import as_gymnasium_space
from dtmec_ray.user_code.location import CodeContext, guarded, takes

ONE_AGENT = ""
_ALL = "__all__"
_MASK_METHOD = "action_masks"
_WRAPPERS = "docs/own-env.md has a short wrapper for that"
_LISTS = f"If it has a list with an entry for each agent, {_WRAPPERS}"
ByAgent = Mapping[Any, Any]


class Answer(NamedTuple):
    """The result of a step. Each field is a mapping by agent, and may omit agents."""

    observations: ByAgent
    rewards: ByAgent
    terminated: ByAgent
    truncated: ByAgent
    infos: ByAgent


def layers_of(env: Any) -> Iterator[Any]:
    """The env, and what it wraps, from the outside in."""
    seen: list[Any] = []
    while callable(getattr(env, "step", None)) and not any(env is outer for outer in seen):
        yield env
        seen.append(env)
        inner = getattr(env, "__dict__", {})
        env = inner.get("env", inner.get("aec_env"))


class OpenEnv:
    """Wraps a built env. `playing` lists the agents that act next, and is empty once the episode has ended.

    `by_agent` is for a Gymnasium env whose observations, actions and rewards are dicts by agent, as in RLlib.
    """

    def __init__(
        self, env: Any, name: str, context: CodeContext, unseeded: list[Any], *, by_agent: bool = False
    ) -> None:
        self.env = env
        self.unseeded = unseeded  # The generators that it made without a seed when it was built.
        self._name = name
        self._context = context
        self._require_api()
        self._takes_seed = takes(env.reset, seed=0)
        self._shares_flags = by_agent
        self._last_observations: ByAgent = {}
        self._is_rllibs = by_agent or any(base.__name__ == "MultiAgentEnv" for base in type(env).__mro__)
        self.parallel = self._is_rllibs or hasattr(env, "possible_agents")
        self.agents = self._possible_agents() if self.parallel else [ONE_AGENT]
        self.playing: list[Any] = []
        self.mask_owner = _mask_owner(env)
        self._left: set[Any] = set()

    def on_copy(self, env: Any) -> "OpenEnv":
        """The same wrapper around a copy of the env in its present state."""
        opened = copy.copy(self)
        opened.env = env
        opened.mask_owner = None if self.mask_owner is None else _mask_owner(env)
        opened.playing = list(self.playing)
        opened._left = set(self._left)
        return opened

    def call(self, method: str, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._context:
            return guarded(f"{self._name}.{method}", function, *arguments)

    def reset(self, seed: int, keywords: Mapping[str, Any]) -> tuple[ByAgent, ByAgent]:
        """Return the observations and the infos. A user's learner may pass `keywords`, such as `options`."""
        env = self.env
        if self._takes_seed:
            answer = self.call("reset", lambda: env.reset(seed=seed, **keywords))
        else:
            if callable(getattr(env, "seed", None)) and takes(env.seed, seed):
                self.call("seed", env.seed, seed)
            answer = self.call("reset", lambda: env.reset(**keywords))
        if answer is None:
            raise InputError(f"reset returns no observation; {_WRAPPERS}")
        has_info = isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Mapping)
        observations, infos = map(self._by_agent, answer if has_info else (answer, {}))
        self._require_known(observations, "an observation")
        if self._shares_flags:
            infos = self._infos_by_agent(infos)
            self._last_observations = observations
        self._left = set()
        self.playing = self._present(observations)
        return observations, infos

    def step(self, action: Any) -> Answer:
        answer = self.call("step", self.env.step, action)
        if not self.parallel and type(answer) is tuple and len(answer) == 5 and type(answer[2]) in (bool, np.bool_):
            return self._usual_answer(*answer)
        if not isinstance(answer, tuple | list) or len(answer) not in (4, 5):
            raise InputError(
                "step must return (observation, reward, terminated, truncated, info), "
                f"or (observation, reward, done, info); {_WRAPPERS}"
            )
        if not self.parallel and isinstance(answer[2], list | tuple) and len(answer[2]) > 1:
            raise InputError(f"step says whether the episode has ended with {answer[2]!r:.40}. {_LISTS}")
        if self._shares_flags:
            answer = self._with_flags_by_agent(*answer)
        observations, rewards, *flags, infos = map(self._by_agent, answer)
        infos = {name: info for name, info in infos.items() if isinstance(info, Mapping)}
        terminated, truncated = flags if len(flags) == 2 else _split_done(flags[0], infos)
        self._require_known(observations, "an observation")
        self._require_known(rewards, "a reward")
        if terminated.get(_ALL):
            terminated = {name: not truncated.get(name) for name in self.agents}
        elif truncated.get(_ALL):
            truncated = dict.fromkeys(self.agents, True)
        present = self._present(observations)
        # An agent that has ended may stay in the env's list. It plays again only after it was absent, or unflagged.
        for name in self.agents:
            if terminated.get(name) or truncated.get(name):
                self._left.add(name)
            elif name in terminated:
                self._left.discard(name)
        self._left &= set(present)
        self.playing = [name for name in present if name not in self._left]
        return Answer(observations, rewards, terminated, truncated, infos)

    def _with_flags_by_agent(self, observations: Any, rewards: Any, *rest: Any) -> list[Any]:
        *flags, info = rest
        if not observations:  # For a truncated episode, the last observations are better than blank ones.
            observations = self._last_observations
        self._last_observations = observations
        by_agent = [flag if isinstance(flag, Mapping) else {_ALL: flag} for flag in flags]
        return [observations, rewards, *by_agent, self._infos_by_agent(info)]

    def _infos_by_agent(self, info: Mapping[Any, Any]) -> ByAgent:
        """The infos by agent. An info for the whole env is counted once, as the first agent's."""
        return info if all(key in self.agents for key in info) else {self.agents[0]: info}

    def _usual_answer(self, observation: Any, reward: Any, terminated: bool, truncated: Any, info: Any) -> Answer:
        """A shortcut for one Gymnasium agent. The general path takes longer than the step of a small env."""
        self.playing = [] if terminated or truncated else self.agents
        infos = {ONE_AGENT: info} if isinstance(info, dict | Mapping) else {}
        return Answer(
            {ONE_AGENT: observation}, {ONE_AGENT: reward}, {ONE_AGENT: terminated}, {ONE_AGENT: truncated}, infos
        )

    def mask(self, name: Any, observation: Any, info: Mapping[str, Any]) -> Any:
        """Which discrete actions the agent may take now; None if the env does not say."""
        mask = given_mask(observation, info)
        if mask is not None or self.mask_owner is None or name not in self.playing:
            return mask
        mask = getattr(self.mask_owner, _MASK_METHOD)
        if callable(mask):
            agent = [name] if self.parallel and takes(mask, name) else []
            mask = self.call(_MASK_METHOD, mask, *agent)
        return mask.get(name) if self.parallel and isinstance(mask, Mapping) else mask

    def spaces(self, kind: str) -> list[Any]:
        """Each agent's `observation_space` or `action_space` as Gymnasium's; None where the env declares none."""
        return [as_gymnasium_space(space, kind) for space in self.own_spaces(kind)]

    def own_spaces(self, kind: str) -> list[Any]:
        """Each agent's space, as the env's own object."""
        space = getattr(self.env, kind, None)
        if not self.parallel:
            if isinstance(space, list):
                raise InputError(f"its {kind} is a list. {_LISTS}")
            return [space]
        if callable(space) and not (self._is_rllibs or _is_inherited_from_pettingzoo(space)):
            return [self.call(kind, space, name) for name in self.agents]
        by_agent = None if self._shares_flags else getattr(self.env, f"{kind}s", None)
        if isinstance(by_agent, Mapping) and by_agent:
            found = [by_agent.get(name) for name in self.agents]
        elif isinstance(space, Mapping) and set(self.agents) <= set(space):  # A space's `in` asks for a sample.
            found = [space[name] for name in self.agents]
        else:
            found = [None if callable(space) else space for _ in self.agents]
        return found

    def close(self) -> None:
        if callable(getattr(self.env, "close", None)):
            self.call("close", self.env.close)

    def _require_api(self) -> None:
        env = self.env
        if hasattr(env, "agent_iter"):
            raise InputError("it is a PettingZoo AEC env; name its parallel_env")
        if isinstance(env, gym.vector.VectorEnv) or (hasattr(env, "step_async") and hasattr(env, "num_envs")):
            raise InputError("it is a vector env; name a single env, and dtmec plays copies of it side by side")
        for name in ("reset", "step"):
            if not callable(getattr(env, name, None)):
                raise InputError(f"it is no env: {type(env).__name__} has no method {name}; {_WRAPPERS}")

    def _possible_agents(self) -> list[Any]:
        if self._shares_flags:
            return list(self.env.action_space)
        for name in ("possible_agents", "agents", "observation_spaces", "action_spaces", "_agent_ids"):
            if agents := getattr(self.env, name, None):
                return sorted(agents, key=str) if isinstance(agents, set) else list(agents)
        raise InputError("it names no agents; set possible_agents in __init__")

    def _present(self, observations: ByAgent) -> list[Any]:
        """The agents that act next. In RLlib, these are the agents that got an observation."""
        listed = getattr(self.env, "agents", None) if self.parallel and not self._is_rllibs else None
        present = observations if listed is None else listed
        return [name for name in self.agents if name in present]

    def _by_agent(self, value: Any) -> ByAgent:
        if not self.parallel:
            return {ONE_AGENT: value}
        if not isinstance(value, Mapping):
            raise InputError(f"an env for several agents returns dicts by agent, not {value!r:.60}. {_LISTS}")
        return value

    def _require_known(self, by_agent: ByAgent, what: str) -> None:
        for name in by_agent:
            if name not in self.agents and name not in (_ALL, "__common__"):
                raise InputError(f"it gives {what} to {name!r}, which is not among its possible_agents {self.agents}")


def given_mask(observation: Any, info: Mapping[str, Any]) -> Any:
    """The mask in an agent's info or in its observation; None if there is none."""
    return info.get(MASK, observation.get(MASK) if isinstance(observation, Mapping) else None)


def _split_done(done: ByAgent, infos: ByAgent) -> tuple[ByAgent, ByAgent]:
    """Split the old API's `done` flag into terminated and truncated."""
    truncated = {name: bool(flag and infos.get(name, {}).get("TimeLimit.truncated")) for name, flag in done.items()}
    return {name: bool(flag) and not truncated[name] for name, flag in done.items()}, truncated


def _mask_owner(env: Any) -> Any:
    return next((layer for layer in layers_of(env) if _has_own(layer, _MASK_METHOD)), None)


def _has_own(layer: Any, name: str) -> bool:
    """Like `hasattr`, but without calling a wrapper's `__getattr__`, which may warn."""
    return hasattr(type(layer), name) or name in getattr(layer, "__dict__", ())


def _is_inherited_from_pettingzoo(method: Any) -> bool:
    return getattr(method, "__qualname__", "").startswith("ParallelEnv.")
