import gymnasium as gym
import numpy as np


class Cost(gym.Env):
    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.slot = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.slot += 1
        return (
            np.zeros(1, np.float32),
            -(100, 10)[action] * self.np_random.uniform(0.9, 1.1),
            False,
            self.slot == 20,
            {},
        )


def make():
    return gym.wrappers.NormalizeReward(Cost())
