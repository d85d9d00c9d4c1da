"""Time per update, with its 6 steps of the real env: ours, stock RLlib, Stable-Baselines3, bare torch and JAX.

All have the same network, batch, update ratio and one thread, and take turns in one process.
"""

import copy
import logging
import os
import statistics
from itertools import pairwise

import gymnasium as gym
import numpy as np
import psutil
import torch
from stable_baselines3 import DQN

import dtmec_ray
from benchmarks.common import spread, timed
from dtmec_ray.core.registry import load_scenario
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.learning.networks import mlp
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.problems.diten.problem import PROBLEM
from dtmec_ray.problems.diten.solve import solve_cases
from dtmec_ray.problems.diten.training import TWIN_DEFAULTS
from dtmec_ray.problems.offloading.layout import build_world
from dtmec_ray.problems.offloading.training import OffloadingTraining
from dtmec_ray.studies.policies import held_out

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


def bare_jax(batch):
    """The same update as `bare_torch`, 300 times under `lax.scan`."""
    import jax
    import jax.numpy as jnp
    import optax

    rng = np.random.default_rng(0)
    widths = [FEATURES, 128, 128, ACTIONS]
    target = [(jnp.array(rng.normal(0, a**-0.5, (a, b))), jnp.zeros(b)) for a, b in pairwise(widths)]
    adam = optax.adam(1e-3)
    # A batch for each update, or JAX would compute the target's values only once.
    seen, following = jnp.array(rng.normal(size=(2, 300, batch, FEATURES)))
    rewards = jnp.array(rng.normal(size=(batch, 1)))
    actions = jnp.array(rng.integers(ACTIONS, size=(batch, 1)))

    def q(weights, values):
        for matrix, bias in weights[:-1]:
            values = jax.nn.relu(values @ matrix + bias)
        return values @ weights[-1][0] + weights[-1][1]

    def loss(weights, now, later):
        best = q(weights, later).argmax(axis=1, keepdims=True)
        wanted = rewards + 0.8 * jnp.take_along_axis(q(target, later), best, axis=1)
        return jnp.square(jnp.take_along_axis(q(weights, now), actions, axis=1) - wanted).mean()

    def update(state, pair):
        weights, moments = state
        change, moments = adam.update(jax.grad(loss)(weights, *pair), moments)
        return (optax.apply_updates(weights, change), moments), None

    scan = jax.jit(lambda state, pairs: jax.lax.scan(update, state, pairs))

    def updates():
        jax.block_until_ready(scan((target, adam.init(target)), (seen, following)))

    updates()
    return lambda: timed(updates) / 300


def race(batch):
    # Those that are compared run back to back, since a shared machine's speed drifts within seconds.
    contenders = {
        "stock_rllib": rllib("ddqn", batch, 1200, sampler="stock", rllib={"min_sample_timesteps_per_iteration": 90}),
        "ours_ddqn": rllib("ddqn", batch, 6000),
        "bare_torch": bare_torch(batch),
        "bare_jax": bare_jax(batch),
        "plain_ddqn": rllib("ddqn", batch, 6000, compile=False),
        "ours_dqn": rllib("dqn", batch, 6000),
        "sb3": stable_baselines3(batch),
    }
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(ROUNDS)]
    pairs = {
        "vs_stock_rllib": ("stock_rllib", "ours_ddqn"),
        "vs_sb3": ("sb3", "ours_dqn"),
        "plain_over_ours": ("plain_ddqn", "ours_ddqn"),
        "vs_bare_jax": ("ours_ddqn", "bare_jax"),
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
    """What the first rollout of a process takes beyond its second, with the import of ONNX Runtime."""
    trainer = paper_trainer(batch_size=128, learning_starts=0, parallel_episodes=1)
    return timed(trainer.advance) - timed(trainer.advance)


def measure():
    logging.disable(logging.WARNING)
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # Before JAX starts its threads.
    first_compiling_s = compiling_s()
    with dtmec_ray.embedded_ray(cpus=1):
        memory = trial_memory_mb()
        large, small = race(1000), race(128)
        twin_s = [twin_time_s(seed) for seed in range(3)]
    paper_trial_s = 100 * large["ms_per_update"]["ours_ddqn"]["median"]  # 100,000 updates
    return {name: large[name]["median"] for name in ("vs_stock_rllib", "vs_sb3", "vs_bare_torch")} | {
        "batch_1000": large,
        "batch_128": small,
        "trial_memory_mb": memory,
        "compiling_s": first_compiling_s,
        "paper_trial_s": paper_trial_s,
        "twin_to_3_percent_s": spread(twin_s),
        "twin_over_paper_trial": statistics.median(twin_s) / paper_trial_s,
    }
