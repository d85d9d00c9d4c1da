"""How the driver's time and memory grow from 100 tiny trials to 1,000."""

import tempfile
from pathlib import Path

from benchmarks.common import run_study


def study(trials):
    return {
        "scenario": {"users": 1, "slots": 2},
        "schemes": [{"name": "tiny", "base": "paper_ddqn", "allocation": "joint"}],
        "seeds": list(range(trials)),
        "training": {"episodes": 1, "checkpoints": 1, "batch_size": 2, "hidden": [4], "learning_starts": 0},
        "evaluation": {"test_episodes": 1, "validation_episodes": 1},
    }


def measure():
    with tempfile.TemporaryDirectory() as folder:
        few, many = (run_study(study(trials), Path(folder, str(trials)), 2) for trials in (100, 1000))
    growth = {key: many[key] / few[key] for key in ("wall_s", "driver_cpu_s", "driver_mb")}
    return {"many_trials": {"100": few, "1000": many, "growth": growth}}
