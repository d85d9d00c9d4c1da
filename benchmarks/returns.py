"""What the learners reach with their defaults: the return of the checkpoint that validation selects."""

import logging
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

from benchmarks.common import interval, trainer_of
from dtmec_ray.studies.policies import held_out, outcomes


@dataclass(frozen=True)
class Case:
    env: str
    scheme: str
    episodes: int
    most_env_steps: int = 200_000  # No later checkpoint counts.
    perfect_return: float = math.inf  # Training ends there, since of equal checkpoints the first is selected.
    checkpoints: int = 10
    seeds: int = 5
    validation_episodes: int = 20
    test_episodes: int = 100

    @property
    def name(self):
        return f"{self.env} {self.scheme}"


CASES = [
    Case("CartPole-v1", "ppo", 400, perfect_return=500),
    Case("CartPole-v1", "ddqn", 500, perfect_return=500),
    Case("Acrobot-v1", "ppo", 800),
    Case("Acrobot-v1", "ddqn", 300),
    Case("Pendulum-v1", "ppo", 1000),
    Case("Pendulum-v1", "sac", 60),
    Case("Pendulum-v1", "td3", 100),
    Case("Pendulum-v1", "ddpg", 100),
]


def mean_return(world, split, count, policy):
    played = outcomes(held_out(world, split, count), policy, "joint")
    return float(np.mean([outcome.row["episode_return"] for outcome in played]))


def checkpoints(trainer, case):
    """The validation return, the env steps and the policy of each."""
    for stop in trainer.training.stops[1:]:
        while trainer.episodes < stop and trainer.env_steps <= case.most_env_steps:
            trainer.advance()
        if trainer.env_steps > case.most_env_steps:
            return
        policy = trainer.policy({})
        validation = mean_return(trainer.world, "validation", case.validation_episodes, policy)
        yield validation, trainer.env_steps, policy
        if validation >= case.perfect_return:
            return


def trial(case, seed):
    """The selected checkpoint's validation and test return, and the env steps up to the last checkpoint."""
    logging.disable(logging.WARNING)
    training = {"episodes": case.episodes, "checkpoints": case.checkpoints}
    trainer = trainer_of({"scenario": {"env": case.env}, "schemes": [case.scheme], "training": training}, seed)
    found = list(checkpoints(trainer, case))
    validation, _, policy = max(found, key=lambda checkpoint: checkpoint[0])
    _, env_steps, _ = found[-1]
    return validation, mean_return(trainer.world, "test", case.test_episodes, policy), env_steps


def table(cases):
    rows = {}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        trials = {case: [pool.submit(trial, case, seed) for seed in range(case.seeds)] for case in cases}
        for case, futures in trials.items():
            validation, test, env_steps = zip(*(future.result() for future in futures), strict=True)
            rows[case.name] = {"validation": interval(validation), "test": interval(test), "env_steps": env_steps}
            print(case.name, rows[case.name], flush=True)  # The whole table takes long.
    return rows


def measure():
    return {"returns": table(CASES)}
