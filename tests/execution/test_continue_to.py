"""`training.continue_to` goes on from a trial's end, to the result of a fresh folder."""

from unittest import mock

import pandas as pd
import pytest

from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.core.training import Training
from tests.support.helpers import ROOT, cli, command, run_here
from tests.support.training_log import tables, trained_episodes

LEDGER = "tests.support.ledger"
SMALL = {"hidden": [8], "batch_size": 8}
BUDGET = {"episodes": 8, "checkpoints": 2, "parallel_episodes": 3}
EVALUATION = {"test_episodes": 2, "validation_episodes": 2}
PAPER = {
    "scenario": {"users": 2, "slots": 5},
    "schemes": [{"name": "paper_ddqn", "training": SMALL | {"learning_starts": 8, "target_every": 5}}],
}
OWN_ENV = {
    "scenario": {"env": f"{LEDGER}:Target", "metrics": ["error"]},
    "schemes": [
        {"name": "ppo", "training": SMALL},
        {"name": "td3", "training": SMALL | {"learning_starts": 8}},
        {"name": "own", "learner": f"{LEDGER}:Climber", "args": {"rate": 0.2}},
    ],
}
LABELS = ("paper_ddqn_seed0", "ppo_seed0", "td3_seed0", "own_seed0")


@pytest.fixture
def study(tmp_path):
    path = tmp_path / "study.yaml"
    path.write_text(dump_yaml({"include": {"a": PAPER, "b": OWN_ENV}, "training": BUDGET, "evaluation": EVALUATION}))
    return path


def episodes_to(study, out, episodes):
    """How many each trial has trained. The folder must then equal a fresh one."""
    with trained_episodes() as trained:
        run_here(study, out, f"training.continue_to={episodes}")
    run_here(study, out.with_name(f"fresh{episodes}"), f"training.continue_to={episodes}")
    assert tables(out) == tables(out.with_name(f"fresh{episodes}"))
    (count,) = {trained[label] for label in LABELS}
    return count


def test_only_the_added_episodes_are_trained_and_the_earlier_curve_stays(study, tmp_path):
    out = tmp_path / "out"
    run_here(study, out)
    before = pd.read_csv(out / "curves.csv")
    assert episodes_to(study, out, 12) == 4
    after = pd.read_csv(out / "curves.csv")
    pd.testing.assert_frame_equal(after.query("train_episodes <= 8").reset_index(drop=True), before)
    assert episodes_to(study, out, 14) == 2
    assert set(pd.read_csv(out / "validation.csv")["train_episodes"]) == {0, 4, 8, 12, 14}
    assert episodes_to(study, out, 16) == 4  # From the last regular checkpoint.
    assert episodes_to(study, out, 10) == 10
    with trained_episodes() as trained:
        run_here(study, out, "training.continue_to=16")
    assert (trained, tables(out)) == ({}, tables(tmp_path / "fresh16"))


def test_a_final_state_beyond_the_limit_is_not_kept(study, tmp_path):
    with mock.patch("dtmec_ray.execution.trial.MAX_FINAL_STATE_BYTES", 100):
        run_here(study, tmp_path / "out")
    assert not list(tmp_path.glob("out/state/trials/*/*.zip"))
    assert episodes_to(study, tmp_path / "out", 12) == 12


@pytest.mark.ray
def test_it_gives_the_same_under_ray(study, tmp_path):
    out = tmp_path / "out"
    run_here(study, out)
    first = {path: path.stat().st_mtime_ns for path in out.glob("policies/*/*")}
    command("run", study, "--out", out, "--cpus=1", "--set=training.continue_to=16", cwd=ROOT)
    assert all(path.stat().st_mtime_ns == time_ns for path, time_ns in first.items())
    assert "unusable" not in (out / "logs" / "ray.log").read_text()
    run_here(study, tmp_path / "fresh", "training.continue_to=16")
    fresh = tables(tmp_path / "fresh")
    assert {name: tables(out)[name] for name in fresh} == fresh


@pytest.mark.parametrize(
    ("keys", "stops"),
    [
        ({"episodes": 10, "checkpoints": 3, "continue_to": 20}, [0, 3, 6, 10, 13, 16, 20]),
        ({"episodes": 10, "checkpoints": 3, "continue_to": 13}, [0, 3, 6, 10, 13]),
        ({"episodes": 10, "checkpoints": 3, "continue_to": 14}, [0, 3, 6, 10, 13, 14]),
        ({"episodes": 2, "checkpoints": 5, "continue_to": 4}, [0, 1, 2, 3, 4]),
    ],
)
def test_checkpoints_keep_their_spacing(keys, stops):
    assert Training(**keys).stops == stops


@pytest.mark.parametrize(("episodes", "message"), [(7, "needs episodes from 1 to that"), (9000, "1,000 checkpoints")])
def test_a_budget_that_makes_no_sense_is_refused(study, tmp_path, episodes, message):
    done = cli("run", study, "--out", tmp_path / "out", f"--set=training.continue_to={episodes}")
    assert (done.code, message in done.err) == (2, True)
