"""`Fleet-v0` against that of release 2, and its share of the time of Stable-Baselines3's PPO."""

import json
import subprocess
import sys
import tempfile
import time

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

import dtmec_ray  # noqa: F401
from benchmarks.common import ROOT, spread, timed, unpack_release

SECOND_RELEASE, ROUNDS = "037fa95", 5
PLAYER = """
import json, time, gymnasium, dtmec_ray
env = gymnasium.make("dtmec_ray/Fleet-v0")
env.action_space.seed(0)
actions = [env.action_space.sample() for _ in range(100)]
env.reset(seed=0), env.step(actions[0])
started_s, rewards = time.perf_counter(), []
for _ in range(20):
    env.reset()
    rewards += [env.step(action)[1] for action in actions]
print(json.dumps({"steps_per_s": len(rewards) / (time.perf_counter() - started_s), "rewards": rewards}))
"""


def play(folder):
    """With its resets, in a process that imports the package from that folder."""
    return json.loads(
        subprocess.run([sys.executable, "-c", PLAYER], cwd=folder, capture_output=True, check=True).stdout
    )


class Clocked(gym.Wrapper):
    spent_s = 0.0

    def reset(self, **keys):
        return self._clocked(self.env.reset, **keys)

    def step(self, action):
        return self._clocked(self.env.step, action=action)

    def _clocked(self, method, **keys):
        started_s = time.perf_counter()
        result = method(**keys)
        self.spent_s += time.perf_counter() - started_s
        return result


def share_of_ppo():
    """PPO has its default settings."""
    env = Clocked(gym.make("dtmec_ray/Fleet-v0"))
    model = PPO("MlpPolicy", env, seed=0, device="cpu").learn(2048)
    env.spent_s = 0.0
    whole_s = timed(lambda: model.learn(4096))
    return env.spent_s / whole_s


def measure():
    with tempfile.TemporaryDirectory() as folder:
        unpack_release(SECOND_RELEASE, folder)
        pairs = [(play(ROOT), play(folder)) for _ in range(ROUNDS)]
    return {
        "fleet_step": {
            "steps_per_s": spread([ours["steps_per_s"] for ours, _ in pairs]),
            "over_release_2": spread([ours["steps_per_s"] / then["steps_per_s"] for ours, then in pairs]),
            "rewards_differ_by": float(np.abs(np.divide(*(each["rewards"] for each in pairs[0])) - 1).max()),
            "share_of_sb3_ppo": spread([share_of_ppo() for _ in range(3)]),
        }
    }
