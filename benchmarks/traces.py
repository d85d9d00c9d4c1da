"""Time and peak memory for 5 million rows of traces, from the command to its output, over those of pandas' read_csv."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import spread

ROUNDS, TAXIS, SAMPLES = 3, 1000, 5000
# In a process of its own: a child's peak memory starts at its parent's.
WRITE = f"""
import sys, numpy as np, pandas as pd
rng = np.random.default_rng(0)
times = pd.date_range("2020-03-02", periods={SAMPLES}, freq="10s").astype(str)
degrees = (10, 50) + rng.normal(0, 0.05, ({TAXIS}, 1, 2)) + rng.normal(0, 3e-4, ({TAXIS}, {SAMPLES}, 2)).cumsum(axis=1)
index = pd.MultiIndex.from_product([range({TAXIS}), times])
pd.DataFrame(degrees.reshape(-1, 2).round(5), index).to_csv(sys.argv[1], header=False)
"""


def seconds_and_megabytes(*arguments):
    started_s = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments} failed")
    return time.perf_counter() - started_s, usage.ru_maxrss / 1e3


def measure():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "taxis.txt")
        subprocess.run([sys.executable, "-c", WRITE, path], check=True)
        traces = f"--set=traces={{path: {path}, columns: [user, time, longitude, latitude]}}"
        ours = ("-m", "dtmec_ray", "inspect", "paper", traces, "--set=region={centre: busiest, size_m: 2000}")
        pandas = ("-c", f"import pandas; pandas.read_csv({str(path)!r}, header=None)")
        rounds = [(seconds_and_megabytes(*ours), seconds_and_megabytes(*pandas)) for _ in range(ROUNDS)]
    figures = {}
    for index, name in enumerate(("s", "mb")):
        figures[f"ours_{name}"] = spread([own[index] for own, _ in rounds])
        figures[f"pandas_{name}"] = spread([theirs[index] for _, theirs in rounds])
        figures[f"ratio_{name}"] = spread([own[index] / theirs[index] for own, theirs in rounds])
    return {"traces": figures}
