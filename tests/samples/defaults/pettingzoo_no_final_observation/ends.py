"""Ends as many hand-written ParallelEnvs do: it empties `agents`, and then builds the observations for `agents`."""

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Env(ParallelEnv):
    possible_agents = ("a", "b")

    def observation_space(self, a):
        return spaces.Box(0, 1e9, (1,))

    def action_space(self, a):
        return spaces.Discrete(2)

    def seen(self):
        return {a: np.float32([5e8 + self.t]) for a in self.agents}

    def reset(self, seed=None, options=None):
        self.agents, self.t = list(self.possible_agents), 0
        return self.seen(), {}

    def step(self, actions):
        self.t += 1
        parts = [dict.fromkeys(self.agents, v) for v in (-1.0, False, self.t == 3, {})]
        if self.t == 3:
            self.agents = []
        return self.seen(), *parts
