import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import ROOT, command

EXAMPLES = ROOT / "examples"
EUA = Path(os.environ.get("DTMEC_EUA_DIR", ROOT.parent / "shared" / "data" / "eua"))


def run_example(name, out, *changes):
    flags = [
        f"--set={change}" for change in ("evaluation.test_episodes=5", "evaluation.validation_episodes=2", *changes)
    ]
    done = command("run", EXAMPLES / name / "study.yaml", "--out", out, "--cpus=1", *flags, cwd=out)
    assert "WARNING" not in done.err
    return pd.read_csv(out / "summary.csv").set_index("scheme")["gap"]


def test_own_policy(tmp_path):
    assert len((EXAMPLES / "own_policy" / "patient.py").read_text().splitlines()) < 30
    gap = run_example("own_policy", tmp_path)
    assert gap["optimal"] == pytest.approx(0, abs=1e-8)
    assert 0 < gap["patient"] < gap["myopic"]


def test_own_network_and_ppo(tmp_path):
    gap = run_example(
        "own_network",
        tmp_path,
        "training.episodes=6",
        "training.checkpoints=1",
        "training.learning_starts=0",
        "scenario.slots=20",
    )
    assert list(gap.index) == ["paper_ddqn", "dueling", "ppo", "optimal"]
    assert b"advantage.weight" in next(tmp_path.glob("policies/dueling*ep6/weights.safetensors")).read_bytes()
    assert len(list(tmp_path.glob("policies/ppo*"))) == 2


def test_own_map(tmp_path):
    gap = run_example("own_map", tmp_path, "training.episodes=20", "seeds=0")
    assert 0 <= gap["twin_ddqn"] < gap["greedy"]


def test_stable_baselines3_agent():
    lines = subprocess.check_output([sys.executable, EXAMPLES / "sb3_agent.py", "600"], text=True).splitlines()
    assert lines[0].startswith("sb3_dqn: ")
    assert lines[2].endswith(" 0.0% above the optimum")


@pytest.mark.skipif(not EUA.is_dir(), reason="set DTMEC_EUA_DIR to the EUA data set's folder")
def test_melbourne(tmp_path):
    files = {"devices": "site-optus-melbCBD.csv", "user_positions": "users-melbcbd-generated.csv"}
    gap = run_example("melbourne", tmp_path, *(f"scenario.{key}={EUA / name}" for key, name in files.items()))
    assert 0 <= gap["twin_ddqn"] < 0.05 < gap["local"]
