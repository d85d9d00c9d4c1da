import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Drones(ParallelEnv):
    """Each slot pays each live agent 1. `drone` may land (action 1) for 1.5 once, and is then terminated.

    `tower` never leaves, so every episode has 10 steps. Landing in the last slot gives 20.5, and at once 11.5.
    With leaves_at, the drone is truncated after that step instead.
    """

    metadata = {"name": "drones"}
    possible_agents = ["tower", "drone"]

    def __init__(self, leaves_at=None):
        self.leaves_at, self.spaces = leaves_at, (spaces.Box(0, 1, (2,), np.float32), spaces.Discrete(2))

    def observation_space(self, agent):
        return self.spaces[0]

    def action_space(self, agent):
        return self.spaces[1]

    def _seen(self):
        return {a: np.array([self.t / 10, self.rng.random()], np.float32) for a in self.agents}

    def reset(self, seed=None, options=None):
        self.rng, self.t, self.agents = np.random.default_rng(seed), 0, list(self.possible_agents)
        return self._seen(), {a: {} for a in self.agents}

    def step(self, actions):
        self.t += 1
        lands = {a: a == "drone" and actions[a] == 1 and not self.leaves_at for a in self.agents}
        ended = {a: bool(lands[a] or self.t == 10) for a in self.agents}
        cut = {a: a == "drone" and self.t == self.leaves_at for a in self.agents}
        out = self._seen(), {a: 1.5 if lands[a] else 1.0 for a in self.agents}, ended, cut, {a: {} for a in self.agents}
        self.agents = [a for a in self.agents if not (ended[a] or cut[a])]
        return out
