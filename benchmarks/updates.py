"""Time per update, with its 6 steps of the real env: ours, stock RLlib, Stable-Baselines3 and bare torch.

All have the same network, batch, update ratio and one thread, and take turns in one process.
"""

import copy
import logging
import os
import statistics
import tempfile
from unittest import mock

import gymnasium as gym
import numpy as np
import psutil
import torch
from stable_baselines3 import DQN

import dtmec_ray
from benchmarks.common import spread, timed
from dtmec_ray.core.scenario_file import load_scenario
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.learning.networks.layers import mlp
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.problems.diten.problem import PROBLEM
from dtmec_ray.problems.diten.solve import solve_cases
from dtmec_ray.problems.diten.training import TWIN_DEFAULTS
from dtmec_ray.problems.offloading.layout import build_world
from dtmec_ray.problems.offloading.training import OffloadingTraining
from dtmec_ray.studies.scoring import held_out

ROUNDS, STEPS_PER_UPDATE, FEATURES, ACTIONS = 7, 6, 24, 27
WORLD = build_world(load_scenario("paper"))


def paper_trainer(algorithm="ddqn", **keys):
    agent = AgentConfig(algorithm, "mlp", "paper", "paper", "alternating")
    return RllibTrainer(WORLD, agent, OffloadingTraining(**keys), 0)


def rllib(algorithm, batch, warm_steps, **keys):
    trainer = paper_trainer(algorithm, batch_size=batch, learning_starts=warm_steps, **keys)
    while trainer.env_steps < warm_steps:
        trainer.advance()

    def seconds_per_update():
        before = trainer.env_steps
        return timed(trainer.advance) * STEPS_PER_UPDATE / (trainer.env_steps - before)

    return seconds_per_update


def stable_baselines3(batch):
    # Without the mask at its end, the observation is what our network reads.
    space = gym.spaces.Box(-np.inf, np.inf, (FEATURES,), np.float32)
    env = gym.wrappers.TransformObservation(dtmec_ray.DitenEnv(reward="shaped"), lambda seen: seen[:FEATURES], space)
    model = DQN(
        "MlpPolicy",
        env,
        batch_size=batch,
        train_freq=STEPS_PER_UPDATE,
        learning_starts=1194,
        buffer_size=100_000,
        target_update_interval=1200,
        exploration_initial_eps=0.95,
        exploration_final_eps=0.95,
        policy_kwargs={"net_arch": [128, 128]},
        device="cpu",
        seed=0,
    )
    model.learn(1200)
    steps = 6000  # As many as a wave of ours.
    return lambda: timed(lambda: model.learn(steps, reset_num_timesteps=False)) * STEPS_PER_UPDATE / steps


def bare_torch(batch):
    """A Double-DQN update on one ready batch: no env, no buffer, no mask."""
    online = mlp([FEATURES, 128, 128, ACTIONS])
    target, optimizer = copy.deepcopy(online), torch.optim.Adam(online.parameters(), fused=True)
    seen, following, rewards = torch.randn(batch, FEATURES), torch.randn(batch, FEATURES), torch.randn(batch, 1)
    actions = torch.randint(ACTIONS, (batch, 1))

    def update():
        with torch.no_grad():
            wanted = rewards + 0.8 * target(following).gather(1, online(following).argmax(1, keepdim=True))
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(online(seen).gather(1, actions), wanted).backward()
        optimizer.step()

    return lambda: timed(lambda: [update() for _ in range(300)]) / 300


def race(batch):
    # Those that are compared run back to back, since a shared machine's speed drifts within seconds.
    contenders = {
        "stock_rllib": rllib("ddqn", batch, 1200, sampler="stock", rllib={"min_sample_timesteps_per_iteration": 90}),
        "ours_ddqn": rllib("ddqn", batch, 6000),
        "compiled_ddqn": rllib("ddqn", batch, 6000, compile=True),
        "bare_torch": bare_torch(batch),
        "ours_dqn": rllib("dqn", batch, 6000),
        "sb3": stable_baselines3(batch),
    }
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(ROUNDS)]
    pairs = {
        "vs_stock_rllib": ("stock_rllib", "ours_ddqn"),
        "vs_sb3": ("sb3", "ours_dqn"),
        "uncompiled_over_compiled": ("ours_ddqn", "compiled_ddqn"),
        "vs_bare_torch": ("ours_ddqn", "bare_torch"),
    }
    ratios = {name: spread([r[top] / r[bottom] for r in rounds]) for name, (top, bottom) in pairs.items()}
    return ratios | {"ms_per_update": {name: spread([1e3 * r[name] for r in rounds]) for name in contenders}}


def twin_time_s(seed):
    """Training time until the twin network is within 3% of the optimum on validation."""
    agent = AgentConfig("ddqn", "twin", "twin", "full", "joint")
    trainer = RllibTrainer(WORLD, agent, OffloadingTraining(**TWIN_DEFAULTS), seed)
    total_s = 0.0
    while trainer.episodes < 200:
        total_s += timed(trainer.advance)
        controller = trainer.policy({}).controller(PROBLEM)
        solutions = list(solve_cases(held_out(WORLD, "validation", 50), controller, "joint"))
        if sum(s.audit.objective_j for s in solutions) < 1.03 * sum(s.lower_bound_j for s in solutions):
            return total_s
    return float("inf")


def trial_memory_mb():
    """A paper-sized trial's memory once its buffer is full, and a buffer's worth later."""
    trainer, sizes = paper_trainer(steps_per_update=300), []  # Fewer updates, to save time.
    for episodes in (200, 400):
        while trainer.episodes < episodes:
            trainer.advance()
        trainer.checkpoint()
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return {"buffer_full": sizes[0], "200_episodes_later": sizes[1]}


def compiling_s():
    """The first rollout with an empty cache, and with a filled one."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=cache):
        keys = {"batch_size": 128, "learning_starts": 590, "parallel_episodes": 1, "compile": True}
        return {name: timed(paper_trainer(**keys).advance) for name in ("first", "cached")}


def measure():
    logging.disable(logging.WARNING)
    with dtmec_ray.embedded_ray(cpus=1):
        memory = trial_memory_mb()
        large, small = race(1000), race(128)
        twin_s = [twin_time_s(seed) for seed in range(3)]
    paper_trial_s = 100 * large["ms_per_update"]["ours_ddqn"]["median"]  # 100,000 updates
    return {name: large[name]["median"] for name in ("vs_stock_rllib", "vs_sb3", "vs_bare_torch")} | {
        "batch_1000": large,
        "batch_128": small,
        "trial_memory_mb": memory,
        "compiling_s": compiling_s(),
        "paper_trial_s": paper_trial_s,
        "twin_to_3_percent_s": spread(twin_s),
        "twin_over_paper_trial": statistics.median(twin_s) / paper_trial_s,
    }
