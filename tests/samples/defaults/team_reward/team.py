import gymnasium as gym
import numpy as np


class Team:
    """More UAVs share the load, so the system's energy falls: 10 + 10 / uavs in each of 5 slots."""

    def __init__(self, uavs=2):
        self.possible_agents = [f"uav{i}" for i in range(uavs)]
        self.action_spaces = dict.fromkeys(self.possible_agents, gym.spaces.Discrete(2))

    def each(self, value):
        return dict.fromkeys(self.possible_agents, value)

    def reset(self, seed=None):
        self.slot, self.rng = 0, np.random.default_rng(seed)
        return self.each(np.zeros(1)), self.each({})

    def step(self, actions):
        self.slot += 1
        energy = 10 + 10 / len(actions) + self.rng.normal(0, 0.1)
        return (
            self.each(np.zeros(1)),
            self.each(-energy),
            self.each(False),
            self.each(self.slot == 5),
            self.each({"energy_j": energy}),
        )
