"""What a learning curve costs: in a paper-sized trial, and in the driver's loggers."""

import statistics
import tempfile
from pathlib import Path
from types import SimpleNamespace

import dtmec_ray
from benchmarks.common import timed
from dtmec_ray.execution.tune_logs import TuneLogs
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.problems.offloading.analysis.solutions import solutions
from dtmec_ray.runs.records import TrialRecord
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.studies.scoring import held_out
from dtmec_ray.studies.study import CURVE_EPISODES

WAVES, POINTS = 3, 1000


class Trial(SimpleNamespace):
    """What Tune's loggers read of a trial."""

    __hash__ = object.__hash__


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
    with tempfile.TemporaryDirectory() as folder:
        keys = {"config": {"trial": "a"}, "trial_id": "a", "checkpoint": None, "evaluated_params": {}}
        trial, logs = (
            Trial(local_path=folder, init_local_path=lambda: None, **keys),
            TuneLogs(Store(Path(folder, "run"))),
        )
        rows = [
            dict.fromkeys(TrialRecord("").curve_columns, 1.0) | {"train_episodes": n, "timesteps_total": n}
            for n in range(POINTS)
        ]
        logged_s = timed(lambda: (logs.log(trial, rows, done=True), logs.end(trial, finished=False)))
    wave_s = statistics.median(wave_s for wave_s, _ in waves)
    return {
        "curves": {
            "share_of_a_trial": statistics.median(point_s / (wave_s + point_s) for wave_s, point_s in waves),
            "logged_points_per_s": POINTS / logged_s,
            # All 365 trials of `paper` at once, each with a point for every wave.
            "share_of_the_driver": 365 / wave_s * logged_s / POINTS,
        }
    }
