"""An agent that was trained on the env, as a policy to score."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtmec_ray.arrays import Floats32, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.diten.envs.batch import BatchEnv
from dtmec_ray.problems.diten.envs.spaces import ActionSet, DitenSpaces, Observation
from dtmec_ray.problems.diten.episodes import Controller, Episodes
from dtmec_ray.user_code.calls import for_new_episode, guarded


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
