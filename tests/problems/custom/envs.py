"""Envs with the habits of the field's scripts, and with their faults."""

# ruff: noqa: NPY002
import random

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces


class Habits(gym.Env):
    """Global generators, raw bits and metres, one array for all observations, and a varying length.

    Offloading (1) is right for a large task near the server, and pays 1e6 where the other choice costs as much.
    """

    observation_space = spaces.Box(0, np.array([1e8, 1000]), dtype=np.float64)
    action_space = spaces.Discrete(2)

    def __init__(self, longest=20):
        self.longest, self.state = longest, np.zeros(2)

    def reset(self, seed=None, options=None):
        self.left = random.randint(5, self.longest)
        return self.draw(), {}

    def draw(self):
        self.state[:] = np.random.uniform(1e6, 1e8), random.uniform(0, 1000)
        return self.state

    def step(self, action):
        right = action == (self.state[0] / 1e8 > self.state[1] / 1000)
        self.left -= 1
        return self.draw(), 1e6 if right else -1e6, self.left == 0, False, {"right": right, "slots": 1}

    def return_bound(self):
        return 1e6 * self.longest


class Oracle:
    def act(self, observation, env):
        np.random.rand(), random.random()  # These draws must not shift the env's.
        return int(observation[0] / 1e8 > env.state[1] / 1000)


DAYS = []


class DayByDay(Habits):
    """A global counts the days, and a generator from `__init__` runs on too."""

    def __init__(self):
        super().__init__()
        self.rng = np.random.default_rng(42)

    def reset(self, seed=None, options=None):
        DAYS.append(self.rng.random())
        return super().reset()

    def step(self, action):
        observation, reward, ended, cut, info = super().step(action)
        return observation, reward * (1 + DAYS[-1]), ended, cut, info | {"day": len(DAYS) * ended}

    def return_bound(self):
        return 2 * super().return_bound()


class FromTorch(Habits):
    def draw(self):
        self.state[:] = torch.rand(2).numpy() * [1e8, 1000]
        return self.state


ACTIONS = {
    "discrete": (spaces.Discrete(3, start=5), lambda cue: 5 + cue),
    "multi_discrete": (spaces.MultiDiscrete([3, 4]), lambda cue: np.array([cue, 3 - cue])),
    "multi_binary": (spaces.MultiBinary(2), lambda cue: np.array([cue, 1 - cue])),
    "box": (spaces.Box(100, 300, (1,)), lambda cue: np.array([150 + 100 * cue])),
}
# Another kind of action for each of its parts.
ACTIONS["nested"] = (
    spaces.Dict(server=ACTIONS["discrete"][0], link=spaces.Tuple([ACTIONS["multi_binary"][0], ACTIONS["box"][0]])),
    lambda cue: np.array([5 + cue, cue, 1 - cue, 1.5 + cue]),
)
ACTIONS["tuple"] = (spaces.Tuple([spaces.Discrete(3), spaces.Discrete(4)]), ACTIONS["multi_discrete"][1])


class Cue(gym.Env):
    """Pays -1 for each unit by which the action misses the one that the cue asks for; a Box counts in hundreds."""

    observation_space = spaces.Dict({"cue": spaces.Discrete(2), "noise": spaces.Box(0, 1e9, (1,))})

    def __init__(self, kind):
        (self.action_space, self.wanted), self.unit = ACTIONS[kind], 100 if kind == "box" else 1

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.draw(), {}

    def draw(self):
        self.cue = int(self.np_random.integers(2))
        return {"cue": self.cue, "noise": self.np_random.uniform(0, 1e9, 1)}

    def step(self, action):
        assert self.action_space.contains(action)
        if isinstance(action, dict):
            bits, level = action["link"]
            action = np.array([action["server"], *bits, *level / 100])
        reward = -np.abs(action - self.wanted(self.cue)).sum() / self.unit
        self.steps += 1
        return self.draw(), reward, False, self.steps == 10, {}


class Masked(Cue):
    def __init__(self):
        super().__init__("discrete")

    def mask(self):
        return {"action_mask": np.arange(3) != self.cue}

    def reset(self, seed=None, options=None):
        return super().reset(seed)[0], self.mask()

    def step(self, action):
        assert action != 5 + self.cue
        return *super().step(action)[:4], self.mask()


class Constant(gym.Env):
    """Pays 1 in each of its two steps, and looks the same in both."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)

    def __init__(self, terminates=False):
        self.terminates = terminates

    def reset(self, seed=None, options=None):
        self.steps = 0
        return np.ones(1), {}

    def step(self, action):
        self.steps += 1
        return np.ones(1), 1.0, self.steps == 2 and self.terminates, self.steps == 2 and not self.terminates, {}


class Unseeded(Habits):
    def draw(self):
        return np.array([random.SystemRandom().uniform(0, 1000), 0])


class Outside(Habits):
    def draw(self):
        return np.array([1.0, 2000.0])


class TooLong(Habits):
    def draw(self):
        return np.ones(3)


class NanObservation(Habits):
    def draw(self):
        return np.array([np.nan, 0])


class NanReward(Habits):
    def step(self, action):
        return self.draw(), np.nan, True, False, {}


class Endless(Habits):
    def step(self, action):
        return self.draw(), 1.0, False, False, {}


class Broken(Habits):
    def step(self, action):
        return np.zeros(2).reshape(3)  # The broken line.
