"""A sweep of 8 trials, each a tenth of the paper's, from command to report, on one core and on two."""

import tempfile
from pathlib import Path

from benchmarks.common import run_study

STUDY = {
    "schemes": ["paper_ddqn"],
    "seeds": [0, 1, 2, 3],
    "training": {"episodes": 100, "checkpoints": 2},
    "sweep": {"training.learning_rate": [1e-3, 1e-4]},
}


def measure():
    with tempfile.TemporaryDirectory() as folder:
        runs = {cores: run_study(STUDY, Path(folder, str(cores)), cores) for cores in (1, 2)}
    for cores, run in runs.items():
        run["overhead_share"] = 1 - run["useful_s"] / (cores * run["wall_s"])
    ratios = {
        "speedup": runs[1]["wall_s"] / runs[2]["wall_s"],
        # Both runs do the same work, so this is the machine's doing: drift, or cores that slow each other.
        "useful_time_ratio": runs[2]["useful_s"] / runs[1]["useful_s"],
    }
    return {"sweep": ratios | {"one_core": runs[1], "two_cores": runs[2]}}
