"""What the tests of researchers' habits share."""

import random

import gymnasium as gym
import numpy as np
import pandas as pd
from gymnasium import spaces

import dtmec_ray
from tests.support.helpers import ROOT, run_here

SAMPLES = ROOT / "tests" / "samples" / "user_code"
SUMMED = {"episode_return": {"over_agents": "sum"}}


def returns(env, policy="random", episodes=3, **keys):
    return dtmec_ray.evaluate(policy, {"env": env, **keys}, episodes=episodes)["episode_return"]


def summary(name, out, *changes):
    done = run_here(SAMPLES / name / "study.yaml", out, *changes)
    return pd.read_csv(out / "summary.csv").set_index("scheme"), done.err


class Base(gym.Env):
    """Ten steps, each of which pays what `pay` says."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Box(0, 1, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.slot = 0
        return self.np_random.random(1, dtype=np.float32), {}

    def step(self, action):
        self.slot += 1
        return self.np_random.random(1, dtype=np.float32), self.pay(action), False, self.slot == 10, {}

    def pay(self, action):
        return float(action[0]) - 1


class Arrivals(Base):
    def __init__(self, seed, kind="numpy"):
        self.rng = np.random.default_rng(seed) if kind == "numpy" else random.Random(seed)

    def pay(self, action):
        return self.rng.random()
