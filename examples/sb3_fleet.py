"""Train Stable-Baselines3's SAC to steer the fleet, and score it against the bound.

python examples/sb3_fleet.py [STEPS [TEST_EPISODES]]
"""

import sys

import gymnasium as gym
import torch
from stable_baselines3 import SAC

import dtmec_ray

torch.set_num_threads(1)  # On a busy machine, more threads make so small a network many times slower.
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
episodes = int(sys.argv[2]) if len(sys.argv) > 2 else 10
env = gym.make("dtmec_ray/Fleet-v0", scenario="fleet", actions="continuous", savings=True)
model = SAC(
    "MlpPolicy", env, learning_rate=1e-3, gamma=0.95, train_freq=2, policy_kwargs={"net_arch": [64, 64]}, seed=0
)
agent = dtmec_ray.FleetAgent(lambda seen: model.predict(seen, deterministic=True)[0], actions="continuous")


def show(name, policy):
    mean = dtmec_ray.evaluate(policy, "fleet", episodes=episodes).mean()
    gap = mean.objective_j / mean.lower_bound_j - 1
    print(f"{name}: {mean.objective_j:.1f} J, {mean.misses:.1f} misses, {gap:.1%} above the bound")


show("untrained", agent)
model.learn(steps)
show("sb3_sac", agent)
show("hover", "hover")
show("optimal", "optimal")
