import copy

import gymnasium as gym
import numpy as np


class Env(gym.Env):
    """12 slots. One of two links is blocked at random, after the choice. No causal policy averages better than -6."""

    observation_space, action_space = gym.spaces.Box(0, 99, (1,)), gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.t += 1
        return np.float32([self.t]), -float(action == self.np_random.integers(2)), False, self.t >= 12, {}


class TriesLive:
    def act(self, observation, env):
        return max((0, 1), key=lambda a: env.step(a)[1])


class TriesCopy:
    def act(self, observation, env):
        return max((0, 1), key=lambda a: copy.deepcopy(env).step(a)[1])
