"""Train a Stable-Baselines3 agent on the env and score it against the optimum.

python examples/sb3_agent.py [STEPS]
"""

import sys

import gymnasium as gym
import torch
from stable_baselines3 import DQN

import dtmec_ray

torch.set_num_threads(1)  # On a busy machine, more threads make so small a network many times slower.
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 60_000
env = gym.make("dtmec_ray/Diten-v0", scenario="paper", allocation="joint", reward="shaped")
model = DQN("MlpPolicy", env, learning_rate=1e-3, gamma=0.8, train_freq=6, target_update_interval=1200, seed=0)
agent = dtmec_ray.GymAgent(lambda observations: model.predict(observations, deterministic=True)[0])


def show(name, policy):
    mean = dtmec_ray.evaluate(policy, "paper", allocation="joint", episodes=10).mean()
    gap = mean.objective_j / mean.lower_bound_j - 1
    print(f"{name}: {mean.objective_j:.1f} J, {mean.misses:.1f} misses, {abs(gap):.1%} above the optimum")


show("untrained", agent)
model.learn(steps)
show("sb3_dqn", agent)
show("myopic", "myopic")
show("optimal", "optimal")
