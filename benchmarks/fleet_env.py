"""The fleet's env: batched against single, its share of a `mappo` trial, and each policy's time for a slot."""

import time
from unittest import mock

import numpy as np

import dtmec_ray
from benchmarks.common import spread, timed
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.problems.fleet.envs.batch import EpisodeSource, FleetBatch
from dtmec_ray.problems.fleet.problem import PROBLEM
from dtmec_ray.problems.fleet.view import roll_out
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.studies.policies import find_policy

ROUNDS = 5


def steps_per_s(episodes):
    """With drawing each new instance and computing its costs."""
    source, rng = EpisodeSource("fleet"), np.random.default_rng(0)

    def play():
        batch = source.batch([source.draw("train", n) for n in range(episodes)], range(episodes))
        while not batch.done:
            batch.observe()
            batch.play(rng.integers(9, size=batch.points.shape))

    return episodes * source.world.scenario.slots / timed(play)


def env_share(job):
    """Of the time of training alone; validation and checkpoints would lower it."""
    trainer, spent_s = RllibTrainer(job.world, job.agent, job.training, 0), []

    def clocked(owner, name):
        method = getattr(owner, name)

        def call(*arguments):
            started_s = time.perf_counter()
            result = method(*arguments)
            spent_s.append(time.perf_counter() - started_s)
            return result

        return mock.patch.object(owner, name, call)

    def share():
        spent_s.clear()
        whole_s = timed(trainer.advance)
        return sum(spent_s) / whole_s

    trainer.advance()
    with (
        clocked(EpisodeSource, "draw"),
        clocked(EpisodeSource, "batch"),
        clocked(FleetBatch, "step"),
        clocked(FleetBatch, "states"),
        clocked(FleetBatch, "scores"),
    ):
        return spread([share() for _ in range(ROUNDS)])


def slot_ms(name):
    instance = dtmec_ray.instance("fleet")
    policy = find_policy(PROBLEM, name, []).controller(PROBLEM)
    roll_out(policy, instance, 0, slots=2)
    return spread([1e3 * timed(lambda: roll_out(policy, instance, 0)) / instance.slots for _ in range(3)])


def measure():
    (job,) = plan_work(load_study({"scenario": "fleet", "schemes": ["mappo"]})).trials.values()
    rates = [(steps_per_s(job.training.parallel_episodes), steps_per_s(1)) for _ in range(ROUNDS)]
    with dtmec_ray.embedded_ray(cpus=1):
        share = env_share(job)
    return {
        "fleet_env": {
            "batched_steps_per_s": spread([batched for batched, _ in rates]),
            "batched_over_single": spread([batched / single for batched, single in rates]),
            "share_of_mappo": share,
            "slot_ms": {name: slot_ms(name) for name in ("twin_ddqn_fleet", "lookahead", "myopic", "kmeans")},
        }
    }
