"""The agent picks who offloads; CVXPY then shares the server's CPU."""

import cvxpy as cp
import gymnasium as gym
import numpy as np


class Toy(gym.Env):
    observation_space = gym.spaces.Box(0, 2, (2,), np.float32)
    action_space = gym.spaces.MultiBinary(2)

    def __init__(self, allocation="cvx"):
        self.allocation = allocation
        self.load, self.f = cp.Parameter(2, nonneg=True), cp.Variable(2)
        self.problem = cp.Problem(cp.Minimize(self.load @ cp.inv_pos(self.f)), [cp.sum(self.f) <= 3])

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.work = 0, self.np_random.uniform(0.1, 2, 2)
        return np.float32(self.work), {}

    def step(self, action):
        self.load.value = self.work * action + 1e-6
        remote = self.problem.solve() if self.allocation == "cvx" else self.load.value.sum() / 1.5
        cost = float(remote + self.work @ (1 - np.asarray(action)))
        self.t, self.work = self.t + 1, self.np_random.uniform(0.1, 2, 2)
        return np.float32(self.work), -cost, False, self.t == 3, {"cost": cost}
