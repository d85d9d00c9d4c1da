"""A toy trainer without RLlib or torch: it tries each lever of a slot machine in turn, and then pulls the best."""

import json
import sys
from dataclasses import dataclass, replace
from typing import ClassVar

import gymnasium as gym
import numpy as np


class Levers(gym.Env):
    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(3)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1, dtype=np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), [1.0, 2.0, 5.0][action], True, False, {}


@dataclass(frozen=True)
class OneLever:
    """A `SavedPolicy`."""

    lever: int
    plugins: ClassVar = []

    @property
    def identity(self):
        return self.lever

    def controller(self, problem):
        return problem.own_controller(self)

    def act(self, observation, env):
        return self.lever

    def contents(self):
        return {"lever.txt": str(self.lever).encode()}


class TryingTrainer:
    """A `Trainer`."""

    def __init__(self, world, seed):
        self.world = world
        self.seed = seed
        self.rewards = []

    @property
    def episodes(self):
        return len(self.rewards)

    def advance(self):
        episode = self.world.draw("train", self.seed, self.episodes).start()
        rewards, _ = episode.step(self.episodes % 3)
        self.rewards.append(float(rewards[0]))

    def take_scores(self):
        return {"train_rllib_imported": float("ray.rllib" in sys.modules)}

    def policy(self, origin):
        return OneLever(int(np.argmax(self.rewards or [0])) % 3)

    def take_episodes(self):
        return []

    def checkpoint(self):
        return json.dumps(self.rewards).encode()

    def restore(self, data):
        self.rewards = json.loads(data)

    def close(self):
        pass


class Trying:
    """A `TrainerConfig`."""

    name = "trying"
    plugins: ClassVar = []
    allocation = "joint"
    may_overshoot = False
    policy_files = ("lever.txt",)

    def identity(self, world, training):
        return self.name

    def check(self, world, training):
        pass

    def trainer(self, world, training, seed):
        return TryingTrainer(world, seed)

    def untrained_policy(self, world, training):
        return OneLever(0)

    def load_policy(self, contents):
        return OneLever(int(contents["lever.txt"]))

    def memory_bytes(self, world, training):
        return 0.0

    def episode_s(self, world):
        return 0.0


def with_toy_trainer(work):
    """The same work, with every trial's trainer replaced."""
    cells = [replace(cell, policy=replace(cell.trial, agent=Trying())) if cell.trial else cell for cell in work.cells]
    return replace(work, cells=cells)
