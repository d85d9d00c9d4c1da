"""The paper's env for users' agents: training their own learner, and scoring an agent that was trained on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtmec_ray.arrays import Floats32, Ints
from dtmec_ray.core.learners import Actor, AgentSpaces, EnvView, LearnerEpisodes, require_no_keywords
from dtmec_ray.errors import InputError
from dtmec_ray.problems.diten.envs.batch import BatchEnv
from dtmec_ray.problems.diten.envs.single import DitenEnv
from dtmec_ray.problems.diten.envs.spaces import ActionSet, DitenSpaces, Observation
from dtmec_ray.problems.diten.episodes import Controller, Episodes
from dtmec_ray.problems.diten.solve import OneEpisodeAtATime
from dtmec_ray.user_code.location import for_new_episode, guarded


def agent_controller(
    make_agent: Callable[[DitenSpaces], Callable[[Floats32], Ints]],
    observation: Observation,
    action_set: ActionSet,
    belief: bool | None = None,
) -> Controller:
    """Drive episodes with a function from a batch of observations to actions."""

    def start(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
        env = BatchEnv(episodes, observation, action_set, seeds, belief=belief)
        act = make_agent(env.spaces)
        return lambda: env.options(act(env.observe()))

    return start


@dataclass(frozen=True)
class GymAgent:
    """An agent that was trained on `dtmec_ray/Diten-v0` elsewhere, as a policy to score.

    Args:
        act: A function from observations [n, size] to n actions.
        observation, actions: The settings of the env that it was trained on.
        reset: For an agent with a state, such as an LSTM. It is called before each episode, and `act` then gets one
            row at a time.

    >>> agent = dtmec_ray.GymAgent(lambda observations: [0] * len(observations))
    >>> dtmec_ray.evaluate(agent, "paper", episodes=1, slots=5)["local_share"].item()
    1.0
    """

    act: Callable[[Floats32], Any]
    observation: Observation = "paper"
    actions: ActionSet = "paper"
    reset: Callable[[], Any] | None = None

    @property
    def controller(self) -> Controller:
        def make_agent(spaces: DitenSpaces) -> Callable[[Floats32], Ints]:
            for_new_episode("GymAgent", self)

            def act(observations: Floats32) -> Ints:
                actions = np.asarray(guarded("GymAgent.act", self.act, observations)).ravel()
                if len(actions) != len(observations) or not np.isin(actions, np.arange(spaces.actions)).all():
                    raise InputError(
                        f"the agent must return {len(observations)} actions from 0 to {spaces.actions - 1}"
                    )
                return actions.astype(np.int64)

            return act

        return agent_controller(make_agent, self.observation, self.actions)


class DitenEpisodes(LearnerEpisodes):
    """The instances on which the built-in schemes of the same seed train."""

    def __init__(self, env_config: Mapping[str, Any]) -> None:
        self._env = DitenEnv(**env_config)
        self.spaces = AgentSpaces(None, [self._env.observation_space], [self._env.action_space])
        self._ended = True
        self._scores: dict[str, float] = {}

    @property
    def env(self) -> DitenEnv:
        return self._env

    @property
    def ended(self) -> bool:
        return self._ended

    def reset(self, number: tuple[int, int], keywords: Mapping[str, Any]) -> tuple[Any, Any]:
        require_no_keywords(keywords)
        self._ended = False
        self._scores = {"objective_j": 0.0, "misses": 0.0}
        return self._env.reset(seed=0, options={"instance": self._env.draw("train", *number)})

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Any]:
        answer = self._env.step(_action_index(action, self._env.spaces.actions))
        _, _, self._ended, _, info = answer
        self._scores["objective_j"] += info["cost_j"]
        self._scores["misses"] += info["missed"]
        return answer

    def env_view(self) -> EnvView:
        return EnvView(self._env, [], self._env.action_masks)

    def scores(self) -> dict[str, float]:
        return dict(self._scores)


def learner_controller(actor: Actor, metadata: Mapping[str, Any]) -> OneEpisodeAtATime:
    """The learner sees the observation and the mask, and nothing of the instance."""

    def start(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
        env = BatchEnv(episodes, metadata["observation"], metadata["actions"], seeds)
        actor.begin()

        def choose() -> Ints:
            observation = env.observe()[0]
            mask = observation[env.spaces.features :] > 0
            env_view = EnvView(None, [], lambda: mask)
            action = guarded(f"{actor.name}.act", lambda: _action_index(actor.act(observation, env_view), len(mask)))
            return env.options(np.array([action]))

        return choose

    return OneEpisodeAtATime(start)


def _action_index(action: Any, actions: int) -> int:
    numbers = np.ravel(action)
    if len(numbers) != 1 or numbers[0] not in range(actions):
        raise InputError(f"an action must be an integer from 0 to {actions - 1}, not {action!r:.40}")
    return int(numbers[0])
