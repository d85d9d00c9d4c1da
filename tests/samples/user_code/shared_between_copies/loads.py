"""One model twice. The only difference: Shared keeps its array in the class body and refills it in place."""

import gymnasium as gym
import numpy as np


class Shared(gym.Env):
    observation_space = gym.spaces.Box(0.0, 1.0, (3,))
    action_space = gym.spaces.Discrete(3)
    load = np.zeros(3, np.float32)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        self.load[:] = self.np_random.random(3)
        return self.load.copy(), {}

    def step(self, action):
        self.t += 1
        delay = float(self.load[action])
        self.load[:] = self.np_random.random(3)
        return self.load.copy(), -delay, False, self.t == 10, {}


class Own(Shared):
    def __init__(self):
        self.load = np.zeros(3, np.float32)


class Emptiest:
    def act(self, observation, env):
        return int(observation.argmin())
