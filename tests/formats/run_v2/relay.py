"""An env and a rule for the stored run in this folder."""

import gymnasium as gym
import numpy as np
from relay_costs import DELAY_S


class Relay(gym.Env):
    observation_space = gym.spaces.Box(0.0, 1.0, (2,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self):
        self.distance = np.random.uniform(1, 2, 2)  # The map.

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.slot = 0
        self.load = self.np_random.random(2, dtype=np.float32)
        return self.load, {}

    def step(self, action):
        delay_s = DELAY_S * float(self.load[action] * self.distance[action]) + 0.01 * np.random.random()
        self.slot += 1
        self.load = self.np_random.random(2, dtype=np.float32)
        return self.load, -delay_s, False, self.slot == 5, {"delay_s": delay_s}


class Emptiest:
    def act(self, observation, env):
        return int(observation.argmin())
