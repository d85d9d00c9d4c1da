"""A study of one tiny trial with --in-process, against importing the libraries that it needs."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import spread, timed

IMPORTS = "import torch, ray.rllib.algorithms.dqn, cvxpy, seaborn"
STUDY = """\
scenario: {users: 2, slots: 10}
schemes: [paper_ddqn]
training: {episodes: 2, checkpoints: 1, batch_size: 16, hidden: [8], learning_starts: 0}
evaluation: {test_episodes: 2, validation_episodes: 1}
"""
ROUNDS = 3


def python_s(*arguments):
    return timed(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True))


def measure():
    ratios = []
    python_s("-c", IMPORTS)  # Warms the disk's cache.
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder, "study.yaml")
        study.write_text(STUDY)
        for number in range(ROUNDS):
            imports_s = python_s("-c", IMPORTS)
            study_s = python_s("-m", "dtmec_ray", "run", study, "--in-process", "--out", Path(folder, str(number)))
            ratios.append(study_s / imports_s)
    return {"in_process_over_imports": spread(ratios)}
