"""What the benchmarks share."""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import psutil
import scipy.stats

from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work

ROOT = Path(__file__).parents[1]


def trainer_of(study, seed=0):
    """For a study with one trial."""
    from dtmec_ray.learning.rllib_trainer import RllibTrainer

    (job,) = plan_work(load_study(study)).trials.values()
    return RllibTrainer(job.world, job.agent, job.training, seed)


def timed(function):
    started_s = time.perf_counter()
    function()
    return time.perf_counter() - started_s


def spread(values):
    return {"median": statistics.median(values), "min": min(values), "max": max(values)}


def interval(values):
    """The mean, and half the width of its 95% interval."""
    half = scipy.stats.t.ppf(0.975, len(values) - 1) * scipy.stats.sem(values)
    return {"mean": statistics.fmean(values), "plus_minus": float(half), "by_seed": list(values)}


def run_study(study, folder, cores):
    """Run `dtmec run` on that many cores. Returns wall time, useful CPU time, and the driver's CPU time and memory."""
    folder.mkdir()
    (folder / "study.yaml").write_text(dump_yaml(study))
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    started_s, peak_bytes, driver_s = time.perf_counter(), 0, 0.0
    run = psutil.Popen(
        [sys.executable, "-m", "dtmec_ray", "run", folder / "study.yaml", "--out", folder / "out"],
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    while run.poll() is None:
        peak_bytes, driver_s = max(peak_bytes, run.memory_info().rss), sum(run.cpu_times()[:2])
        time.sleep(0.2)
    wall_s = time.perf_counter() - started_s
    if run.returncode:
        sys.exit("the study failed")
    state = folder / "out" / "state"
    files = [*state.glob("trials/*/record.json"), *state.glob("evaluations/*.json")]
    useful_s = sum(json.loads(path.read_text()).get("busy_s", 0.0) for path in files)
    return {"wall_s": wall_s, "useful_s": useful_s, "driver_cpu_s": driver_s, "driver_mb": peak_bytes / 1e6}
