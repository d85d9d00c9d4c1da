"""One user, two choices per slot: compute locally (cost 1) or offload (cost 0.5 / gain)."""

import gymnasium as gym
import numpy as np


class Toy(gym.Env):
    observation_space = gym.spaces.Box(0, 2, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, price=0.5):
        self.price = price

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.gain = 0, self.np_random.uniform(0.1, 1)
        return np.float32([self.gain]), {}

    def step(self, action):
        cost = self.price / self.gain if action else 1.0
        self.t, self.gain = self.t + 1, self.np_random.uniform(0.1, 1)
        return np.float32([self.gain]), -cost, False, self.t == 5, {"cost": cost}
