"""What a learning curve costs in a paper-sized trial."""

import statistics

import dtmec_ray
from benchmarks.common import timed
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.problems.offloading.analysis.explain import solutions
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.studies.policies import held_out
from dtmec_ray.studies.study import CURVE_EPISODES

WAVES = 3


def measure():
    (job,) = plan_work(load_study({"schemes": ["paper_ddqn"]})).trials.values()
    with dtmec_ray.embedded_ray(1):
        trainer, cases = (
            RllibTrainer(job.world, job.agent, job.training, 0),
            held_out(job.world, "validation", CURVE_EPISODES),
        )
        waves = [
            (timed(trainer.advance), timed(lambda: list(solutions(cases, trainer.policy({}), job.agent.allocation))))
            for _ in range(1 + WAVES)
        ][1:]
    return {
        "curves": {"share_of_a_trial": statistics.median(point_s / (wave_s + point_s) for wave_s, point_s in waves)}
    }
