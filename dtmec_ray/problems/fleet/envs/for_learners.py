"""The fleet's PettingZoo env for a user's own learner."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dtmec_ray.core.learners import Actor, AgentSpaces, LearnerEpisodes, Scene, require_no_keywords
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.agent import FleetAgent
from dtmec_ray.problems.fleet.envs.parallel import FleetParallelEnv
from dtmec_ray.problems.fleet.envs.spaces import MOVES


def _agents_and_actions(actions: str) -> dict[str, str]:
    """Under `shares` the users are agents too."""
    return {"agents": "all", "actions": "continuous"} if actions == "shares" else {"agents": "uavs", "actions": actions}


def _masks(observations: Mapping[str, Any], actions: str) -> Any:
    return {name: seen[-MOVES:] > 0 for name, seen in observations.items()} if actions == "discrete" else None


class FleetEpisodes(LearnerEpisodes):
    """The instances on which the built-in schemes of the same seed train."""

    def __init__(self, env_config: Mapping[str, Any]) -> None:
        self._actions = env_config["actions"]
        env = FleetParallelEnv(**dict(env_config) | _agents_and_actions(self._actions))
        self._env = env
        if self._actions == "shares" and not env.source.spaces.splits:
            raise InputError("actions: shares needs a scenario with offloading: partial")
        names = env.possible_agents
        self.spaces = AgentSpaces(names, [*map(env.observation_space, names)], [*map(env.action_space, names)])
        self._observations: Mapping[str, Any] = {}

    @property
    def env(self) -> FleetParallelEnv:
        return self._env

    @property
    def ended(self) -> bool:
        return not self._env.agents

    def reset(self, number: tuple[int, int], keywords: Mapping[str, Any]) -> tuple[Any, Any]:
        require_no_keywords(keywords)
        seed = int(np.random.SeedSequence(number).generate_state(1)[0])  # For the twin's forecasts.
        answer = self._env.reset(seed, {"instance": self._env.source.draw("train", *number)})
        self._observations = answer[0]
        return answer

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]:
        answer = self._env.step(action)
        self._observations = answer[0]
        return answer

    def scene(self) -> Scene:
        return Scene(self._env, self._env.agents, lambda: _masks(self._observations, self._actions))

    def scores(self) -> dict[str, float]:
        return self._env.source.episode().scores()[0]


def learner_controller(actor: Actor, metadata: Mapping[str, Any]) -> FleetAgent:
    """The learner sees the observations and the masks, and nothing of the instance."""

    def act(observations: Mapping[str, Any]) -> Any:
        scene = Scene(None, list(observations), lambda: _masks(observations, metadata["actions"]))
        return actor.act(observations, scene)

    keys = _agents_and_actions(metadata["actions"])
    named = type(actor.name, (FleetAgent,), {})  # For messages.
    agent: FleetAgent = named(act, metadata["observation"], keys["actions"], keys["agents"], actor.begin)
    return agent
