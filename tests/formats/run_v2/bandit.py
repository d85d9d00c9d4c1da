"""A user's own learner for the stored run in this folder."""

import numpy as np


class Bandit:
    def __init__(self, env, step=0.1):
        self.env = env
        self.step = step
        self.slopes = np.zeros(2)

    def train(self):
        observation, _ = self.env.reset()
        ended = False
        while not ended:
            action = np.random.randint(2)
            load = observation[action]
            observation, reward, _, ended, _ = self.env.step(action)
            self.slopes[action] += self.step * (reward - self.slopes[action] * load) * load

    def act(self, observation, env):
        return int((self.slopes * observation).argmax())
