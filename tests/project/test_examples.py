import os
import re
import subprocess
import sys
from collections import OrderedDict
from pathlib import Path

import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray.runs.inventory import read_state
from dtmec_ray.runs.store import Store
from tests.support.helpers import ROOT, run_here

EXAMPLES = ROOT / "examples"
EUA = Path(os.environ.get("DTMEC_EUA_DIR", ROOT.parent / "shared" / "data" / "eua"))


def run_example(name, out, *changes):
    small = ("evaluation.test_episodes=5", "evaluation.validation_episodes=2")
    assert "warning" not in run_here(EXAMPLES / name / "study.yaml", out, *small, *changes).err.lower()
    return pd.read_csv(out / "summary.csv").set_index("scheme")["gap"]


def test_own_policy(tmp_path):
    gap = run_example("own_policy", tmp_path)
    assert gap["optimal"] == pytest.approx(0, abs=1e-8)
    assert 0 < gap["patient"] < gap["myopic"]


def test_own_env(tmp_path):
    assert (run_example("own_env", tmp_path, "training.episodes=11", "training.checkpoints=1", "seeds=0") > 0).all()


def test_own_network_and_ppo(tmp_path):
    gap = run_example(
        "own_network",
        tmp_path,
        "training.episodes=10",
        "training.checkpoints=1",
        "scenario.slots=20",
    )
    assert list(gap.index) == ["paper_ddqn", "dueling", "ppo", "optimal"]
    (policy,) = set(dtmec_ray.load_results(tmp_path).query("scheme == 'dueling'")["policy"])
    assert b"advantage.weight" in (tmp_path / policy / "weights.safetensors").read_bytes()
    assert len(list(tmp_path.glob("policies/ppo*"))) == 2


NOTEBOOK = """
import sys, torch, dtmec_ray
sys.path.append("lib")
PICK = 0
class First:
    def choose(self, decision):
        return int(decision.allowed.nonzero()[0][PICK])
class Net(torch.nn.Linear):
    pass
"""
RUN = """
study = {
    "scenario": {"users": 3, "slots": 10},
    "schemes": [First, {"name": "again", "policy": "__main__:First"}, {"name": "kit", "policy": "kit.rule:First"},
                {"name": "net", "network": Net, "allocation": "joint"},
                *({"name": name, "allocation": "joint"} for name in ("dueling_ddqn", "local"))],
    "training": {"episodes": 2, "checkpoints": 1, "batch_size": 8, "learning_starts": 0},
    "evaluation": {"test_episodes": 1, "validation_episodes": 1},
}
rows = dtmec_ray.run(study, "out", cpus=1).query("selected").set_index("scheme")["objective_j"]
assert len(rows) == 6 and rows["First"] == rows["again"] and rows["kit"] == rows["local"]
assert (rows["First"] == rows["local"]) == (PICK == 0)
"""


@pytest.mark.slow
def test_a_notebooks_classes_run_and_resume_and_are_scored_again_once_they_change(tmp_path):
    (tmp_path / "lib" / "kit").mkdir(parents=True)
    (tmp_path / "lib" / "kit" / "rule.py").write_text("class First:\n    def choose(self, decision): return 0\n")
    cells = [NOTEBOOK, RUN, NOTEBOOK, RUN, "print('resumed'); PICK = 1", RUN]
    done = subprocess.run([sys.executable, "-c", "\n".join(cells)], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "resumed" in done.stdout) == (0, True), done.stderr
    assert re.findall(r"Keeping 2 trials and (\d+) evaluations", done.stderr) == ["19", "16"]
    assert re.search(r"^First: .*changed", done.stderr, re.MULTILINE), done.stderr


@pytest.mark.figures
def test_a_fleet_study_with_an_own_policy_works_each_bound_out_once(tmp_path, monkeypatch):
    small = ("scenario.slots=6", "scenario.hover_points={grid: [8, 8]}", "scenario.area_m=[320, 320]")
    gap = run_example("own_fleet_policy", tmp_path, *small)
    assert len(gap) == 4 * 2
    assert (gap["optimal"].to_numpy() < gap["chaser"].to_numpy()).all()
    manifest, inventory = read_state(Store(tmp_path))
    bounds = [tmp_path / f"state/evaluations/{key}.json" for key in manifest.bounds]
    assert (
        sum(b'"references"' in path.read_bytes() for path in tmp_path.glob("state/evaluations/*")) == len(bounds) == 2
    )
    assert "latency (s)" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "figures" / "latency_vs_uavs.png").exists()
    # Evaluators take the bounds from those files and nowhere else.
    for path in bounds:
        path.write_text(re.sub(r'"lower_bound_j": [\d.]+', '"lower_bound_j": 1.5', path.read_text()))
    (tmp_path / inventory.result(manifest.cells[0], "test", None).file).unlink()
    monkeypatch.setattr("dtmec_ray.studies.policies._cases", OrderedDict())  # As in a new process.
    run_example("own_fleet_policy", tmp_path, *small)
    assert (pd.read_csv(tmp_path / "results.csv")["lower_bound_j"] == 1.5).sum() == 5


FLEET_STUDY = """
scenario: {base: fleet, users: 4, uavs: 2, slots: 5, area_m: [200, 200], hover_points: {grid: [5, 5]}}
schemes:
  - {name: sac, allocation: robust, training: {episodes: 2, checkpoints: 1, batch_size: 8, learning_starts: 0}}
  - {name: outside, policy: "outside:Still", allocation: robust}
  - {name: hover, allocation: robust}
sweep: {scenario.twin_error.spread: [0.05, 0.2]}
evaluation: {test_episodes: 2, validation_episodes: 1}
"""
STILL = """
from dtmec_ray import FleetAgent
class Still(FleetAgent):
    agents, actions = "uavs", "continuous"
    def act(self, observations): return dict.fromkeys(observations, (0, 0))
"""


@pytest.mark.figures
def test_a_study_trains_a_fleet_and_scores_an_outside_agent_under_a_wrong_twin(tmp_path):
    (tmp_path / "outside.py").write_text(STILL)
    (tmp_path / "study.yaml").write_text(FLEET_STUDY)
    run_here(tmp_path / "study.yaml", tmp_path / "out")
    summary = pd.read_csv(tmp_path / "out" / "summary.csv").set_index("scheme")
    assert list(summary.loc["outside", "objective_j"]) == list(summary.loc["hover", "objective_j"])
    assert list(summary[["slack_gap", "twin_error_gap", "policy_gap"]].sum(axis=1)) == pytest.approx(
        list(summary["gap"])
    )
    assert summary.loc["sac", "twin_error_gap"].is_monotonic_increasing
    assert (tmp_path / "out" / "figures" / "energy_vs_twin_error_spread.png").exists()


@pytest.mark.slow
def test_own_map(tmp_path):
    gap = run_example("own_map", tmp_path, "training.episodes=20", "seeds=0")
    assert 0 <= gap["twin_ddqn"] < gap["greedy"]


def printed_gaps(example, *arguments):
    out = subprocess.check_output([sys.executable, EXAMPLES / example, *map(str, arguments)], text=True)
    return {name: float(gap) for name, gap in re.findall(r"(\w+): .* ([\d.]+)% above", out)}


def test_stable_baselines3_learns_on_the_papers_env():
    gaps = printed_gaps("sb3_agent.py", 12_000)
    assert gaps["optimal"] == 0 < gaps["myopic"] < gaps["sb3_dqn"] < gaps["untrained"] / 10


@pytest.mark.slow
def test_stable_baselines3_learns_to_steer_the_fleet():
    gaps = printed_gaps("sb3_fleet.py", 4000, 2)
    assert gaps["optimal"] < 1 < gaps["sb3_sac"] < 0.7 * min(gaps["untrained"], gaps["hover"])


@pytest.mark.skipif(not EUA.is_dir(), reason="set DTMEC_EUA_DIR to the EUA data set's folder")
def test_melbourne(tmp_path):
    files = {"devices": "site-optus-melbCBD.csv", "user_positions": "users-melbcbd-generated.csv"}
    gap = run_example("melbourne", tmp_path, *(f"scenario.{key}={EUA / name}" for key, name in files.items()))
    assert 0 <= gap["twin_ddqn"] < 0.05 < gap["local"]
