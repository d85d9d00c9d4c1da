"""A user stands at a distance that is drawn for each episode; the right power level follows from it."""

import gymnasium as gym
import numpy as np


class Link(gym.Env):
    observation_space = gym.spaces.Box(0.0, 400.0, (1,))
    action_space = gym.spaces.Discrete(4)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.distance_m = 0, self.np_random.uniform(0, 400, 1).astype(np.float32)
        return self.distance_m, {}

    def step(self, action):
        self.t += 1
        cost = 1.0 + 3 * abs(action - int(self.distance_m[0] // 100))
        return self.distance_m, -cost, False, self.t == 10, {"cost": cost}


def with_observation_wrapper():
    return gym.wrappers.NormalizeObservation(Link())


def with_reward_wrapper():
    return gym.wrappers.NormalizeReward(Link())


class Right:
    def act(self, observation, env):
        return int(env.unwrapped.distance_m[0] // 100)


def with_clip_action():
    """CleanRL's usual first wrapper for continuous actions."""
    return gym.wrappers.ClipAction(gym.make("Pendulum-v1"))
