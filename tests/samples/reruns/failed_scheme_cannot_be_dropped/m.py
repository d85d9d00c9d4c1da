import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Env(gym.Env):
    """One step. Action 0 (local) pays 5; action 1 (offload) pays bandwidth; other actions pay themselves."""

    observation_space = spaces.Box(0, 1, (1,), np.float32)
    action_space = spaces.Discrete(10)

    def __init__(self, bandwidth=1, tag="x"):
        self.bandwidth = bandwidth * {"": 100, "1.10": 10}.get(tag, 1)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1, dtype=np.float32), {}

    def step(self, a):
        return np.zeros(1, np.float32), float({0: 5, 1: self.bandwidth}.get(int(a), a)), True, False, {"m": 1}


class Rule:
    def __init__(self, a=1):
        self.a = a

    def act(self, o, env):
        return self.a


class Learner:
    """Earns 2 + 2 * seed."""

    def __init__(self, env, seed, bad=-1, k=0):
        self.env, self.seed, self.bad, self.k = env, seed, bad, k

    def train(self):
        if self.seed == self.bad:
            raise FloatingPointError("diverged")
        self.env.reset()
        self.env.step(0)

    def act(self, o, env):
        return 2 + (2 * self.seed + self.k) % 8
