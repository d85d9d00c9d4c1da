"""Small envs and a learner for the tests of figures, tables and baselines."""

import gymnasium as gym
import numpy as np


class Offload(gym.Env):
    """Compute locally at a cost of 1, or offload at 0.5 over the channel's gain. Episodes may vary in length."""

    observation_space = gym.spaces.Box(0, 1, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, most_slots=5):
        self.most_slots = most_slots

    def observe(self):
        self.gain = self.np_random.uniform(0.1, 1)
        return np.float32([self.gain])

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.slots_left = self.np_random.integers(5, self.most_slots + 1)
        return self.observe(), {}

    def cost(self, action):
        return 0.5 / self.gain if action else 1.0

    def step(self, action):
        cost = self.cost(action)
        self.slots_left -= 1
        info = {"cost": cost, "rate": 0.9996, "saved": -cost}
        return self.observe(), -cost, False, bool(self.slots_left == 0), info


class Power(Offload):
    def __init__(self, users=1):
        super().__init__()
        self.action_space = gym.spaces.Box(0, 1, (users,), np.float32)

    def cost(self, action):
        return float(np.square(action - self.gain).sum())


class Dispatcher(gym.Env):
    """It cannot see the two queues, so spreading tasks at random beats any fixed choice."""

    observation_space = gym.spaces.Box(0, 1, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.queues = np.zeros(2)
        self.slot = 0
        self.size = self.np_random.uniform(0.9, 1, 1).astype(np.float32)
        return self.size, {}

    def step(self, action):
        self.queues[action] += self.size[0]
        wait = float(self.queues[action])
        self.queues = np.maximum(self.queues - 0.55, 0)
        self.slot += 1
        return self.size, -wait, False, self.slot == 30, {}


class Threshold:
    """It offloads above a gain that falls by `step` in each episode, from 1. The best threshold is 0.5."""

    def __init__(self, env, step=0.06):
        self.env = env
        self.step = step
        self.threshold = 1.0

    def act(self, observation, env):
        return int(observation[0] > self.threshold)

    def train(self):
        observation, _ = self.env.reset()
        ended = False
        while not ended:
            observation, _, _, ended, _ = self.env.step(self.act(observation, self.env))
        self.threshold -= self.step
