"""Four algorithms on Gymnasium's own envs beside Stable-Baselines3's: the same network, batch, steps and updates."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import gymnasium as gym
import numpy as np
import scipy.stats
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import NormalActionNoise

import dtmec_ray
from benchmarks.common import spread
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.studies.scoring import held_out, outcomes

SEEDS, TEST_EPISODES = (0, 1, 2), 20
HIDDEN, BATCH, RATE = [64, 64], 128, 1e-3
ENVS_AND_STEPS = {
    "sac": ("Pendulum-v1", 10_000),
    "td3": ("Pendulum-v1", 12_000),
    "ddqn": ("CartPole-v1", 40_000),
    "ppo": ("CartPole-v1", 40_000),
}
DQN_STEPS_PER_UPDATE, DQN_EXPLORING_SHARE = 4, 0.2


def job_of(name):
    env, steps = ENVS_AND_STEPS[name]
    training = {"hidden": HIDDEN, "batch_size": BATCH, "learning_rate": RATE, "episodes": steps, "checkpoints": 1}
    if name == "ddqn":
        training |= {"steps_per_update": DQN_STEPS_PER_UPDATE, "epsilon_decay": 0.95 / (DQN_EXPLORING_SHARE * steps)}
    (job,) = plan_work(load_study({"scenario": {"env": env}, "schemes": [name], "training": training})).trials.values()
    return job


def counterpart(name, training, seed):
    """With our settings wherever it has the same one, and its own defaults otherwise."""
    copies = training.parallel_episodes
    keys = {
        "policy": "MlpPolicy",
        "env": make_vec_env(ENVS_AND_STEPS[name][0], copies, seed),
        "policy_kwargs": {"net_arch": HIDDEN, "activation_fn": torch.nn.ReLU},
        "batch_size": BATCH,
        "learning_rate": RATE,
        "gamma": training.discount,
        "seed": seed,
    }
    if name == "ppo":
        return sb3.PPO(n_steps=128, **keys)
    keys |= {"learning_starts": training.learning_starts, "buffer_size": training.replay_size, "train_freq": 1}
    if name == "ddqn":
        return sb3.DQN(
            gradient_steps=copies // DQN_STEPS_PER_UPDATE,
            target_update_interval=training.target_every * DQN_STEPS_PER_UPDATE,
            exploration_fraction=DQN_EXPLORING_SHARE,
            **keys,
        )
    if name == "td3":
        return sb3.TD3(gradient_steps=copies, action_noise=NormalActionNoise(np.zeros(1), np.full(1, 0.1)), **keys)
    return sb3.SAC(gradient_steps=copies, **keys)


def return_of(model, env, seed):
    (observation, _), total, ended = env.reset(seed=seed), 0.0, False
    while not ended:
        observation, reward, terminated, truncated, _ = env.step(model.predict(observation, deterministic=True)[0])
        total, ended = total + reward, terminated or truncated
    return total


def contest(name, seed):
    """The last policy of each on the same test episodes, and the CPU time of its training."""
    job, (env, steps) = job_of(name), ENVS_AND_STEPS[name]
    cases = held_out(job.world, "test", TEST_EPISODES)
    trainer = RllibTrainer(job.world, job.agent, job.training, seed)
    started_s = time.thread_time()
    while trainer.env_steps < steps:
        trainer.advance()
    ours_s = time.thread_time() - started_s
    ours = np.mean([outcome.row["episode_return"] for outcome in outcomes(cases, trainer.policy({}), "joint")])

    model = counterpart(name, job.training, seed)
    started_s = time.thread_time()
    model.learn(trainer.env_steps)  # We play whole episodes, and so a few steps more than were asked for.
    theirs_s = time.thread_time() - started_s
    theirs = np.mean([return_of(model, gym.make(env), case.instance.seed) for case in cases])
    return ours, theirs, (theirs_s / model.num_timesteps) / (ours_s / trainer.env_steps)


def contests(names):
    with dtmec_ray.embedded_ray(cpus=1):
        return {name: [contest(name, seed) for seed in SEEDS] for name in names}


def interval(values):
    half = scipy.stats.t.ppf(0.975, len(values) - 1) * scipy.stats.sem(values)
    return {"mean": np.mean(values), "plus_minus": half, "by_seed": list(values)}


def measure():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        first, second = pool.map(contests, [["sac"], ["td3", "ddqn", "ppo"]])
    figures = {}
    for name, rows in (first | second).items():
        ours, theirs, ratios = zip(*rows, strict=True)
        figures[name] = {"return": interval(ours), "sb3_return": interval(theirs), "sb3_time_over_ours": spread(ratios)}
    return {"sb3": figures}
