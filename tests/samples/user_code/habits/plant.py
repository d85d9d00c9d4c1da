"""An env with the habits of research code."""

import logging

import cvxpy as cp
import gymnasium as gym
import numpy as np

PRICE = 1.0
NOISE = 0.0


class Channel:
    def __init__(self):
        self.gains = np.ones(2)


class Plant(gym.Env):
    observation_space = gym.spaces.Box(0, 2, (2,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, price=1.0):
        global PRICE
        PRICE = price
        self.load = 1.0
        self.channel = Channel()
        self.log = logging.getLogger("plant")
        self.weight = cp.Parameter(nonneg=True)
        share = cp.Variable()
        self.problem = cp.Problem(cp.Minimize(self.weight * cp.inv_pos(share) + share))

    def set_load(self, load):
        self.load = load

    def gain(self, server):
        return self.channel.gains[server]

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.slot = 0
        self.extra = (options or {}).get("extra", 0.0)
        self.day = Channel()
        self.day.gains[:] = self.np_random.random()
        return self.look(), {}

    def look(self):
        global NOISE
        NOISE = self.np_random.random()
        self.channel.gains[:] = self.np_random.uniform(0.1, 1, 2)
        return np.float32(self.channel.gains)

    def step(self, action):
        self.weight.value = self.load / self.channel.gains[action]
        cost = PRICE * round(self.problem.solve(solver=cp.CLARABEL), 5) + self.extra
        self.slot += 1
        return self.look(), -cost, False, self.slot == 4, {"noise": NOISE}
