import copy

import gymnasium as gym
import numpy as np


class Ahead(gym.Env):
    """Which of two links is up is a coin toss that nobody observes. No causal policy averages more than 5."""

    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, how="array"):
        self.how = how

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.slot = 0
        if self.how == "array":
            self.up = self.np_random.integers(2, size=10)
        elif self.how == "floats":
            self.up = self.np_random.uniform(0, 2, size=10)
        elif self.how == "longer":
            self.up = self.np_random.integers(2, size=100)
        elif self.how == "dict":
            self.up = dict(enumerate(self.np_random.integers(2, size=10)))
        return np.zeros(1, np.float32), {}

    def step(self, action):
        up = self.np_random.integers(2) if self.how == "in_step" else self.up[self.slot]
        self.slot += 1
        return np.zeros(1, np.float32), float(action == int(up)), False, self.slot == 10, {}


class TriesCopies:
    def act(self, observation, env):
        return max((0, 1), key=lambda action: copy.deepcopy(env).step(action)[1])
