from pathlib import Path

import gymnasium as gym
import numpy as np


class Link(gym.Env):
    def __init__(self, trace="gain.csv"):
        self.gain = float(np.loadtxt(Path(__file__).parent / trace))
        self.observation_space = gym.spaces.Box(0, 1, (1,))
        self.action_space = gym.spaces.Box(0, 1, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.np_random.random(1, dtype=np.float32), {}

    def step(self, action):
        self.t += 1
        reward = self.gain * (1 + 0.1 * self.np_random.random())
        return self.np_random.random(1, dtype=np.float32), reward, False, self.t == 10, {}


class Rule:
    def act(self, observation, env):
        return np.zeros(1, np.float32)
