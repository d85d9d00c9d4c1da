"""`Fleet-v0`'s steps a second, and its share of the time of Stable-Baselines3's PPO."""

import time

import gymnasium as gym
from stable_baselines3 import PPO

import dtmec_ray  # noqa: F401
from benchmarks.common import spread, timed

ROUNDS = 5
EPISODES = 20
SLOTS = 100


def steps_per_s():
    """With its resets, but without the first step, which may compile."""
    env = gym.make("dtmec_ray/Fleet-v0")
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(SLOTS)]
    env.reset(seed=0)
    env.step(actions[0])

    def play():
        for _ in range(EPISODES):
            env.reset()
            for action in actions:
                env.step(action)

    return EPISODES * SLOTS / timed(play)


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
    return {
        "fleet_step": {
            "steps_per_s": spread([steps_per_s() for _ in range(ROUNDS)]),
            "share_of_sb3_ppo": spread([share_of_ppo() for _ in range(3)]),
        }
    }
