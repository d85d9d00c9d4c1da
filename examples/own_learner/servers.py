"""A user sends one task in each slot to one of several edge servers, each with a queue and a fading link."""

import gymnasium as gym
import numpy as np

SLOT_S = 0.25
WORK_S = 0.5  # For one task, on any server.
SEND_S = 0.1  # Over a link whose capacity is 1 bit/s/Hz.


class ServerEnv(gym.Env):
    """It shows each server's queue and each link's time to send, in seconds. The reward is minus the delay."""

    def __init__(self, servers=3, slots=40):
        self.servers = servers
        self.slots = slots
        self.observation_space = gym.spaces.Box(0, np.inf, (2 * servers,), np.float32)
        self.action_space = gym.spaces.Discrete(servers)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.slot = 0
        self.queue_s = self.np_random.uniform(0, 1, self.servers)
        return self._observation(), {}

    def step(self, action):
        delay_s = self.send_s[action] + self.queue_s[action] + WORK_S
        self.queue_s[action] += WORK_S
        self.queue_s = np.maximum(self.queue_s - SLOT_S, 0)
        self.slot += 1
        return self._observation(), -delay_s, False, self.slot == self.slots, {"delay_s": delay_s}

    def _observation(self):
        self.send_s = SEND_S / np.log2(1.1 + self.np_random.exponential(1, self.servers))
        return np.concatenate([self.queue_s, self.send_s]).astype(np.float32)


class Quickest:
    """Chooses the server with the least time to send, plus `weight` times its queue."""

    def __init__(self, weight=1.0):
        self.weight = weight

    def act(self, observation, env):
        return int(np.argmin(env.send_s + self.weight * env.queue_s))
