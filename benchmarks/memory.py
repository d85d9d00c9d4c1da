"""The memory that mappo's training takes with 3 agents and with 30, at the same observation for each."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import numpy as np
import psutil

from benchmarks.common import trainer_of

OBSERVED = 20
STEPS = 100


class Crowd:
    def __init__(self, agents, steps=STEPS):
        self.possible_agents = list(range(agents))
        self.steps = steps

    def observation_space(self, agent):
        return gym.spaces.Box(0, 1, (OBSERVED,))

    def action_space(self, agent):
        return gym.spaces.Discrete(5)

    def reset(self, seed=None, options=None):
        self.rng = np.random.default_rng(seed)
        self.step_count = 0
        return self.observations(), {}

    def step(self, actions):
        self.step_count += 1
        rewards = {agent: float(action == agent % 5) for agent, action in actions.items()}
        truncated = dict.fromkeys(actions, self.step_count == self.steps)
        return self.observations(), rewards, dict.fromkeys(actions, False), truncated, {}

    def observations(self):
        return dict(enumerate(self.rng.random((len(self.possible_agents), OBSERVED), dtype=np.float32)))


def crowd_trainer(**args):
    training = {"episodes": 16, "checkpoints": 1, "rllib": {"num_epochs": 1}}
    return trainer_of(
        {"scenario": {"env": f"{__name__}:Crowd", "args": args}, "schemes": ["mappo"], "training": training}
    )


def added_mb(agents):
    """The peak over two rollouts, above a process that has trained a tiny one, and what `--dry-run` expects of that."""
    crowd_trainer(agents=2, steps=2).advance()
    before_bytes = psutil.Process().memory_info().rss
    trainer = crowd_trainer(agents=agents)
    trainer.advance()
    trainer.advance()
    peak_bytes = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    expected_bytes = trainer.agent.memory_bytes(trainer.world, trainer.training)
    return {"measured_mb": (peak_bytes - before_bytes) / 1e6, "expected_mb": expected_bytes / 1e6}


def measure():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        few, many = pool.map(added_mb, (3, 30))
    return {"mappo_memory": {"3_agents": few, "30_agents": many, "ratio": many["measured_mb"] / few["measured_mb"]}}
