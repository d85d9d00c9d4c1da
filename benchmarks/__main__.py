"""python -m benchmarks [NAME...]: run each in a fresh process and merge the figures into out/speed.json."""

import importlib
import json
import os
import platform
import subprocess
import sys
from pathlib import Path

from dtmec_ray.execution.ray_start import ONE_THREAD, prepare_embedded, usable_cpus

NAMES = (
    "updates",
    "sizes",
    "cores",
    "sweep",
    "in_process",
    "many_trials",
    "curves",
    "storage",
    "fleet",
    "fleet_shared",
    "fleet_env",
    "fleet_step",
    "robust",
    "traces",
    "memory",
    "returns",
    "other_returns",
    "sbx",
    "rltools_sac",
    "own_learner",
)
# RLlib imports JAX wherever it is installed. That would add to the start-up and the memory of each process.
ENVIRONMENT = ONE_THREAD | {"RLLIB_TEST_NO_JAX_IMPORT": "1"}
OUT = Path(__file__).parent / "out" / "speed.json"


def processor():
    info = Path("/proc/cpuinfo")
    lines = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    return lines[0].partition(": ")[2] if lines else platform.processor()


def main(names):
    if unknown := set(names) - set(NAMES):
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
    # NumPy reads its thread count on import, which has already happened here.
    if len(names) > 1 or not ENVIRONMENT.items() <= os.environ.items():
        for name in names:
            subprocess.run([sys.executable, "-m", "benchmarks", name], check=True, env=os.environ | ENVIRONMENT)
        return
    prepare_embedded()
    figures = importlib.import_module(f"benchmarks.{names[0]}").measure()
    print(json.dumps(figures, indent=2))
    OUT.parent.mkdir(exist_ok=True)
    earlier = json.loads(OUT.read_text()) if OUT.exists() else {}
    OUT.write_text(json.dumps(earlier | {"hardware": f"{usable_cpus()} cores of {processor()}"} | figures, indent=2))


if __name__ == "__main__":
    main(sys.argv[1:] or NAMES)
