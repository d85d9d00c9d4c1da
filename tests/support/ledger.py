"""Small envs, a learner and a rule, whose results can be worked out by hand. Each env notes the seeds that it plays."""

import os

import gymnasium as gym
import numpy as np


class Target(gym.Env):
    """Four steps. The reward is minus the squared distance of the action from `target`, times `weight`."""

    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, target=0.7, weight=1.0, size=1):
        self.target = target
        self.weight = weight
        self.observation_space = gym.spaces.Box(0, 1, (size,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.episode_seed = seed
        self.step_count = 0
        self.offset = self.np_random.uniform(0, 0.01)
        return self.observation_space.low + np.float32(self.offset), {"uav_xy": [0, 0]}

    def step(self, action):
        if self.step_count == 0 and (log := os.environ.get("LEDGER_LOG")):
            with open(log, "a") as file:
                file.write(f"{self.episode_seed}\n")
        self.step_count += 1
        error = float(action[0]) - self.target
        info = {
            "error": abs(error),
            "delay_s": [self.step_count, self.step_count + self.offset],
            "uav_xy": [self.step_count, 2 * self.step_count],
        }
        return self.observation_space.low, -self.weight * error**2 - self.offset, False, self.step_count == 4, info


class Fixed:
    def __init__(self, level=0.0):
        self.level = level

    def act(self, observation, env):
        return np.float32([self.level])


class Climber:
    """In each episode it goes a share `rate` of the way to the env's target. Its seed shifts the start a little."""

    def __init__(self, env, seed, rate=0.1):
        self.env = env
        self.rate = rate
        self.level = 0.001 * (seed % 7)

    def train(self):
        if self.rate > 0.9:
            raise FloatingPointError("diverged")
        self.env.reset()
        for _ in range(4):
            self.env.step(np.float32([self.level]))
        self.level += self.rate * (self.env.unwrapped.target - self.level)

    def act(self, observation, env):
        return np.float32([self.level])


class Team:
    """Two agents and three steps. `b` has no delay in its first step, and none at all unless `b_reports`."""

    possible_agents = ("a", "b")

    def __init__(self, b_reports=True):
        self.b_reports = b_reports

    def observation_space(self, agent):
        return gym.spaces.Box(0, 1, (1,))

    def action_space(self, agent):
        return gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        self.step_count = 0
        self.seen = np.random.default_rng(seed).random(1, dtype=np.float32)
        return dict.fromkeys(self.agents, self.seen), {}

    def step(self, actions):
        step = self.step_count
        self.step_count += 1
        infos = {
            "a": {"delay_s": [[1, 2, 3], [], [10]][step], "dropped": [1, 0, 2][step], "tasks": 4, "none": 0},
            "b": {"dropped": 1, "tasks": np.array([2, 2]), "never": []},
        }
        if step and self.b_reports:
            infos["b"]["delay_s"] = [None, 8, 6][step]
        ended = dict.fromkeys(self.agents, step == 2)
        going_on = dict.fromkeys(self.agents, False)
        return dict.fromkeys(self.agents, self.seen), {"a": 1.0, "b": 3.0}, going_on, ended, infos
