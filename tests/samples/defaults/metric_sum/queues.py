import gymnasium as gym
import numpy as np


class QueueEnv(gym.Env):
    """Each task waits about 0.2 s, and each slot costs 1 J."""

    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.slot = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.slot += 1
        delay = self.np_random.uniform(0.1, 0.3)
        return (
            np.zeros(1, np.float32),
            -delay,
            False,
            self.slot == 100,
            {"delay_s": delay, "mean_delay_s": delay, "total_energy_j": float(self.slot)},
        )
