import ctypes
import sys
import time

import gymnasium as gym
import numpy as np


class Flaky(gym.Env):
    observation_space = action_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, mode):
        self.mode = mode

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.hit = seed == 425677610  # Training episode 37 of seed 1.
        return self.np_random.random(1, dtype=np.float32), {}

    def step(self, action):
        if self.hit and self.mode == "sys.exit":
            sys.exit("queue overflow")
        if self.hit and self.mode == "segfault":
            ctypes.string_at(0)
        if self.hit and self.mode == "hang":
            time.sleep(1e6)
        reward = float("nan") if self.hit and self.mode == "nan" else float(action[0])
        return self.np_random.random(1, dtype=np.float32), reward, True, False, {}
