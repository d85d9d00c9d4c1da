"""The price is a module constant, as in most research code. The class sets it so that it can be swept."""

import gymnasium as gym
import numpy as np

PRICE = 1.0


class Toy(gym.Env):
    observation_space = gym.spaces.Box(0, 2, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, price=1.0):
        global PRICE
        PRICE = price

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return np.float32([self.np_random.uniform()]), {}

    def step(self, action):
        self.t += 1
        return np.float32([self.np_random.uniform()]), -PRICE, False, self.t == 5, {"cost": PRICE}
