"""Four algorithms beside SBX's, which is Stable-Baselines3 in JAX: the same network, batch, steps and updates."""

import os
import time

import numpy as np
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import NormalActionNoise

from benchmarks.common import spread, trainer_of

ROUNDS = 7
BATCH = 128
RATE = 1e-3
WIDTHS = (64, 256)
DQN_STEPS_PER_UPDATE = 4
PPO_STEPS_PER_COPY = 128
ENVS = {"sac": "Pendulum-v1", "td3": "Pendulum-v1", "ppo": "CartPole-v1", "ddqn": "CartPole-v1"}
STEPS_PER_ROUND = {"sac": 800, "td3": 800, "ppo": 4096, "ddqn": 4000}
WARM_UP_ROUNDS = 3


def ours(name, width):
    training = {"hidden": [width] * 2, "batch_size": BATCH, "learning_rate": RATE}
    training |= {"episodes": 10**6, "checkpoints": 1}
    if name == "ddqn":
        training |= {"steps_per_update": DQN_STEPS_PER_UPDATE, "epsilon_decay": 1e-4}
    return trainer_of({"scenario": {"env": ENVS[name]}, "schemes": [name], "training": training})


def theirs(name, training):
    import sbx
    from flax import linen

    copies = training.parallel_episodes
    keys = {
        "policy": "MlpPolicy",
        "env": make_vec_env(ENVS[name], copies, 0),
        "policy_kwargs": {"net_arch": list(training.hidden), "activation_fn": linen.relu},
        "batch_size": BATCH,
        "learning_rate": RATE,
        "gamma": training.discount,
        "seed": 0,
    }
    if name == "ppo":
        return sbx.PPO(n_steps=PPO_STEPS_PER_COPY, **keys)
    keys |= {"learning_starts": training.learning_starts, "buffer_size": training.replay_size, "train_freq": 1}
    if name == "ddqn":
        interval = training.target_every * DQN_STEPS_PER_UPDATE
        return sbx.DQN(gradient_steps=copies // DQN_STEPS_PER_UPDATE, target_update_interval=interval, **keys)
    if name == "td3":
        return sbx.TD3(gradient_steps=copies, action_noise=NormalActionNoise(np.zeros(1), np.full(1, 0.1)), **keys)
    return sbx.SAC(gradient_steps=copies, **keys)


def our_step_s(trainer, steps):
    before = trainer.env_steps
    started_s = time.perf_counter()
    while trainer.env_steps < before + steps:
        trainer.advance()
    return (time.perf_counter() - started_s) / (trainer.env_steps - before)


def their_step_s(model, steps):
    before = model.num_timesteps
    started_s = time.perf_counter()
    model.learn(steps, reset_num_timesteps=False)
    return (time.perf_counter() - started_s) / (model.num_timesteps - before)


def race(name, width):
    steps = STEPS_PER_ROUND[name]
    trainer = ours(name, width)
    model = theirs(name, trainer.training)
    rounds = []
    for _ in range(WARM_UP_ROUNDS + ROUNDS):
        rounds.append((our_step_s(trainer, steps), their_step_s(model, steps)))
    our_s, sbx_s = np.array(rounds[WARM_UP_ROUNDS:]).T
    return {
        "ours_over_sbx": spread(our_s / sbx_s),
        "our_ms_per_step": spread(1000 * our_s),
        "sbx_ms_per_step": spread(1000 * sbx_s),
    }


def measure():
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # Before JAX starts its threads.
    return {"sbx": {f"{name}_2x{width}": race(name, width) for width in WIDTHS for name in ENVS}}
