"""The package as users install it, outside the checkout. Needs a package index."""

import subprocess
import sys

import pandas as pd
import pytest

from tests.helpers import CASES, ROOT

pytestmark = pytest.mark.install


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_quick_runs_from_a_clean_install(tmp_path, source):
    def run(*arguments):
        subprocess.run(list(map(str, arguments)), check=True, cwd=tmp_path)

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "env")
    run("env/bin/pip", "install", "--quiet", "--constraint", ROOT / "constraints.txt", package)
    run("env/bin/dtmec", "solve", CASES / "small.json", "--policy", "twin_ddqn")
    run(
        "env/bin/dtmec",
        "run",
        "quick",
        "--set=training.episodes=3",
        "--set=seeds=0",
        "--set=evaluation.test_episodes=2",
    )
    assert pd.read_csv(tmp_path / "results" / "runs" / "quick" / "results.csv")["scheme"].nunique() == 8
