"""What the learners reach with their defaults: the test return of the checkpoint that validation selects."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.common import interval, trainer_of
from dtmec_ray.studies.scoring import held_out, outcomes

SEEDS = (0, 1, 2, 3, 4)
VALIDATION_EPISODES = 20
TEST_EPISODES = 50
# The env, the scheme, its training episodes, and the env steps after which no checkpoint counts.
CASES = [
    ("CartPole-v1", "ppo", 400, 200_000),
    ("CartPole-v1", "ddqn", 400, 200_000),
    ("Acrobot-v1", "ppo", 800, 200_000),
    ("Acrobot-v1", "ddqn", 400, 200_000),
    ("Pendulum-v1", "ppo", 1000, 200_000),
    ("Pendulum-v1", "sac", 100, 20_000),
    ("Pendulum-v1", "td3", 100, 20_000),
    ("Pendulum-v1", "ddpg", 100, 20_000),
]


def mean_return(world, split, count, policy):
    played = outcomes(held_out(world, split, count), policy, "joint")
    return float(np.mean([outcome.row["episode_return"] for outcome in played]))


def checkpoints(trainer, most_steps):
    """The validation return, the env steps and the policy of each."""
    for stop in trainer.training.stops[1:]:
        while trainer.episodes < stop and trainer.env_steps <= most_steps:
            trainer.advance()
        if trainer.env_steps > most_steps:
            return
        policy = trainer.policy({})
        yield mean_return(trainer.world, "validation", VALIDATION_EPISODES, policy), trainer.env_steps, policy


def trial(case, seed, keys):
    """The selected checkpoint's test return, and the env steps of the whole training."""
    env, scheme, episodes, most_steps = case
    study = {"scenario": {"env": env}, "schemes": [scheme], "training": {"episodes": episodes, **keys}}
    trainer = trainer_of(study, seed)
    found = list(checkpoints(trainer, most_steps))
    _, _, policy = max(found, key=lambda checkpoint: checkpoint[0])
    _, env_steps, _ = found[-1]
    return mean_return(trainer.world, "test", TEST_EPISODES, policy), env_steps


def table(cases, **keys):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        trials = {case: [pool.submit(trial, case, seed, keys) for seed in SEEDS] for case in cases}
        rows = {}
        for (env, scheme, *_), futures in trials.items():
            returns, env_steps = zip(*(future.result() for future in futures), strict=True)
            rows[f"{env} {scheme}"] = interval(returns) | {"most_env_steps": max(env_steps)}
            print(env, scheme, rows[f"{env} {scheme}"], flush=True)
    return rows


def measure():
    return {"returns": table(CASES)}
