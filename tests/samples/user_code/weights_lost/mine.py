import gymnasium as gym
import numpy as np


class One(gym.Env):
    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), action + self.np_random.normal(0, 0.1), True, False, {}


class WithLogger:
    """A usual script: weights, and a log file that stays open."""

    def __init__(self, env):
        self.env, self.weights = env, np.zeros(2)
        self.log = open("train.log", "a")  # noqa: SIM115

    def train(self):
        for action in (0, 1):
            self.env.reset()
            self.weights[action] += self.env.step(action)[1]
        print(self.weights, file=self.log)

    def act(self, observation, env):
        return int(self.weights.argmax())
