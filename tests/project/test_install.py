"""The package as users install it, outside the checkout. Needs a package index."""

import re
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest
from packaging.requirements import Requirement

from tests.support.helpers import CASES, ROOT, SAMPLES

pytestmark = pytest.mark.install


def lowest_versions():
    """The lowest version of each dependency. torch stays as pinned: pip's older ones are CUDA builds of several GB."""
    declared = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    lowest = {r.name: next(each.version for each in r.specifier if each.operator == ">=") for r in declared}
    pinned = re.search(r"^torch==(\S+)", (ROOT / "constraints.txt").read_text(), re.M)[1]
    return "".join(f"{name}=={version}\n" for name, version in (lowest | {"torch": pinned}).items())


@pytest.mark.parametrize("source", ["wheel", "git", "lowest"])
def test_quick_runs_from_a_clean_install(tmp_path, source):
    def run(*arguments):
        subprocess.run(list(map(str, arguments)), check=True, cwd=tmp_path)

    package, constraints = f"git+{ROOT.as_uri()}", ROOT / "constraints.txt"
    if source != "git":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    if source == "lowest":
        (constraints := tmp_path / "lowest.txt").write_text(lowest_versions())
    run(sys.executable, "-m", "venv", "env")
    run("env/bin/pip", "install", "--quiet", "--constraint", constraints, package)
    run("env/bin/dtmec", "run", "--help")
    run("env/bin/dtmec", "solve", CASES / "fleet_tiny.json", "--policy", "optimal", "--plot", "map.gif")
    for kind in ("xlsx", "geojson", "mat"):
        run("env/bin/dtmec", "inspect", "paper", f"--set=devices={SAMPLES}/other_file_kinds/sites.{kind}")
    steps = np.arange(5000)
    pd.DataFrame({"time": pd.to_datetime(steps, unit="s"), "user": 1, "x": steps, "y": 0}).to_parquet(
        tmp_path / "t.parquet"
    )
    run("env/bin/dtmec", "inspect", "paper", "--set=traces=t.parquet")
    run("env/bin/dtmec", "solve", CASES / "small.json", "--policy", "twin_ddqn")
    run("env/bin/dtmec", "explain", CASES / "fleet_all.json", "--policy", "mappo_sets_fleet", "--html", "replay.html")
    run(
        "env/bin/dtmec",
        "run",
        "quick",
        "--set=training.episodes=3",
        "--set=seeds=0",
        "--set=evaluation.test_episodes=2",
    )
    assert pd.read_csv(tmp_path / "results" / "runs" / "quick" / "results.csv")["scheme"].nunique() == 8
