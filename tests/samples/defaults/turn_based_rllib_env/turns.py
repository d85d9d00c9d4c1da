"""Two users offload in turn. With delay=1 a task's reward comes with the user's next observation, as in RLlib."""

import numpy as np
from gymnasium import spaces
from ray.rllib.env.multi_agent_env import MultiAgentEnv


class Turns(MultiAgentEnv):
    def __init__(self, delay=1):
        super().__init__()
        self.delay = delay
        self.agents = self.possible_agents = ["a", "b"]
        self.observation_spaces = {n: spaces.Box(0, 1, (2,), np.float32) for n in self.agents}
        self.action_spaces = {n: spaces.Discrete(2) for n in self.agents}

    def _next(self):
        self.good = int(self.rng.integers(2))  # The observation shows which server is the good one.
        return {self.agents[self.t % 2]: np.eye(2, dtype=np.float32)[self.good]}

    def reset(self, *, seed=None, options=None):
        self.rng, self.t, self.owed = np.random.default_rng(seed), 0, {}
        return self._next(), {}

    def step(self, actions):
        [(name, action)] = actions.items()
        earned = {name: float(action == self.good)}
        paid, self.owed = (self.owed, earned) if self.delay else (earned, {})
        self.t += 1
        done = self.t == 20
        return self._next(), paid, {"__all__": done}, {"__all__": False}, {}
