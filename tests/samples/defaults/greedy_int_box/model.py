import gymnasium as gym
import numpy as np
from tiny import Edge


class Cores(Edge):
    """The best action is the top of the range: 3 cores."""

    def __init__(self):
        super().__init__()
        self.action_space = gym.spaces.Box(0, 3, (1,), np.int64)

    def step(self, action):
        self.slot += 1
        a = float(action[0])
        return (
            self.look(),
            a - 3 + 0.01 * float(self.queues[0]),
            False,
            self.slot == 10,
            {"cores": a, "fraction": a % 1},
        )
