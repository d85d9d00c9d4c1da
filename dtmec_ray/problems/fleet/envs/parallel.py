"""The fleet as a PettingZoo environment, also for a user's own learner."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from dtmec_ray.arrays import Floats32
from dtmec_ray.core.learners import Actor, AgentSpaces, EnvView, LearnerEpisodes, require_no_keywords
from dtmec_ray.core.spaces import box
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.agent import FleetAgent, actions_of, by_agent
from dtmec_ray.problems.fleet.envs.batch import AnyScenario, EpisodeSource
from dtmec_ray.problems.fleet.envs.spaces import MOVES

Infos = dict[str, dict[str, Any]]


class FleetParallelEnv(ParallelEnv):
    """A fleet in which each step is a slot. The agents are `uav_0`, ..., and with `agents="all"` `user_0`, ... too.

    Actions of a UAV: with `actions="discrete"`, 0 stays and 1 to 8 fly at top speed to the east, the north-east, and
    so on. With `"continuous"`, a velocity in [-1, 1]^2, as shares of the top speed. Either leads to the nearest
    reachable hover point. `info["action_mask"]` is 0 for a move that leads where an earlier one does; taking it is
    not an error. Tasks get the cheapest assignment, unless users are agents. A user then chooses an option, as
    `FleetView` numbers them, while the UAVs move. Lower numbers go first, and a user without a free channel runs
    locally. Under `offloading: partial` a task gets the best share, unless actions are continuous. A user's action is
    then a score for each option, of which the highest counts, and its share, with -1 for none and 1 for all. Powers and
    frequencies are always the best for what was chosen.

    Observations of a UAV end with its mask. `observation="raw"` has its number and position, the time left, and the
    other UAVs and the users with their tasks, nearest first. `"sets"` has the users and the other UAVs in the UAV's own
    frame, for networks that serve any number of them. `"twin"` has, for each move, what its channels would earn there
    now and over the next slots, given the others. A user sees its position, its task and the way to each UAV and
    device; under `"twin"` also what each option would cost if no UAV moved. Under `twin_error` all carry the twin's
    belief, and under `fading` all but a UAV's `"twin"` show the logarithms of the gains. No size depends on the hover
    points. `state()` has all positions and tasks.

    Rewards: `reward="team"` gives everyone minus the slot's share of the objective, as `allocation` expects it and
    without synchronisation. `"own"` splits that: a UAV pays its flight and earns what its tasks save against local
    computing, or half of it where users are agents; the rest falls to the users, or else evenly to the UAVs.
    `"marginal"` is what the slot would cost without that UAV, less what it costs. `savings=True` adds the cost of
    computing everything locally to the first two, which no action changes and which takes out much of the noise.
    `info["cost_j"]` is always the slot's share of the objective.

    An episode terminates after the last slot and is never truncated. Each reset draws a new instance from `split`,
    unless `options={"instance": ...}` gives one.

    Args:
        scenario: A shipped name, a YAML file, or a mapping of scenario keys.
        render_mode: None, or "rgb_array".
        settings: `actions`, `observation`, `agents`, `reward`, `savings`, `allocation` and `split`, as above.

    >>> env = dtmec_ray.FleetParallelEnv("fleet", actions="continuous")
    >>> observations, infos = env.reset(seed=0)
    >>> observations, rewards, *_ = env.step({name: [1.0, 0.0] for name in env.agents})
    >>> list(rewards), observations["uav_0"].shape
    (['uav_0', 'uav_1', 'uav_2'], (119,))
    """

    metadata: dict[str, Any] = {"name": "fleet_v0", "render_modes": ["rgb_array"], "render_fps": 12}  # noqa: RUF012

    def __init__(self, scenario: AnyScenario = "fleet", render_mode: str | None = None, **settings: Any) -> None:
        self.source = EpisodeSource(scenario, render_mode, **settings)
        spaces = self.source.spaces
        self.render_mode = self.source.render_mode
        by_name = {f"uav_{uav}": spaces.gym_spaces() for uav in range(spaces.uavs)}
        for user in range(spaces.users if self.source.settings.agents == "all" else 0):
            choice = (
                box(spaces.user_action_dims, 1.0) if spaces.user_action_dims else gym.spaces.Discrete(spaces.options)
            )
            by_name[f"user_{user}"] = (box(spaces.user_features), choice)
        self.possible_agents = list(by_name)
        self.agents: list[str] = []
        self.observation_spaces = {name: observations for name, (observations, _) in by_name.items()}
        self.action_spaces = {name: actions for name, (_, actions) in by_name.items()}
        self.state_space = box(spaces.state_size)
        self._rng: np.random.Generator | None = None

    @property
    def np_random(self) -> np.random.Generator:
        """Made on first use, so that unseeded copies of a new env play different episodes."""
        if self._rng is None:
            self._rng = np.random.default_rng()
        return self._rng

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def observation_space(self, agent: str) -> gym.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Floats32], Infos]:
        self._rng = self._rng if seed is None else np.random.default_rng(seed)
        self.source.start(self.np_random, options)
        self.agents = list(self.possible_agents)
        return self._seen(0.0)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Floats32], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        episode = self.source.episode(open_=True)
        names = self.possible_agents
        cost_j, rewards = episode.play(*actions_of(actions, names))
        observations, infos = self._seen(float(cost_j[0]))
        self.agents = [] if episode.done else self.agents
        paid = dict(zip(names, rewards[0].tolist(), strict=True))
        return observations, paid, dict.fromkeys(names, episode.done), dict.fromkeys(names, False), infos

    def state(self) -> Floats32:
        state: Floats32 = self.source.episode().observer.state()[0]
        return state

    def render(self) -> Any:
        return self.source.picture()

    def _seen(self, cost_j: float) -> tuple[dict[str, Floats32], Infos]:
        observations = by_agent(self.source.episode().observer, with_users=self.source.settings.agents == "all")
        infos: Infos = {name: {"cost_j": cost_j} for name in observations}
        for name, observation in observations.items():
            if isinstance(space := self.action_spaces[name], gym.spaces.Discrete):
                mask = observation[-MOVES:] if name.startswith("uav") else np.ones(int(space.n))
                infos[name]["action_mask"] = mask.astype(np.int8)
        return observations, infos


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

    def env_view(self) -> EnvView:
        return EnvView(self._env, self._env.agents, lambda: _masks(self._observations, self._actions))

    def scores(self) -> dict[str, float]:
        return self._env.source.episode().scores()[0]


def learner_controller(actor: Actor, metadata: Mapping[str, Any]) -> FleetAgent:
    """The learner sees the observations and the masks, and nothing of the instance."""

    def act(observations: Mapping[str, Any]) -> Any:
        env_view = EnvView(None, list(observations), lambda: _masks(observations, metadata["actions"]))
        return actor.act(observations, env_view)

    keys = _agents_and_actions(metadata["actions"])
    named = type(actor.name, (FleetAgent,), {})  # For messages.
    agent: FleetAgent = named(act, metadata["observation"], keys["actions"], keys["agents"], actor.begin)
    return agent
