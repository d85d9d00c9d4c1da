"""Runs in which something cannot be done, and runs that tune or live in S3."""

import os
import shutil
import subprocess

import boto3
import pandas as pd
import pytest
from ray.tune import ExperimentAnalysis
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

import dtmec_ray
from dtmec_ray.errors import RunError
from dtmec_ray.runs.lock import locked
from dtmec_ray.runs.store import Store
from tests.support.helpers import cli, command
from tests.support.runs import TINY

SHORT = {
    "scenario": {"users": 2, "slots": 10},
    "schemes": ["paper_ddqn", "local"],
    "training": {"episodes": 12, "checkpoints": 4, "batch_size": 16, "hidden": [8], "learning_starts": 0},
    "evaluation": {"test_episodes": 2, "validation_episodes": 2},
}


@pytest.mark.ray
def test_a_diverging_trial_and_a_failing_evaluation_fail_the_run_and_spare_the_rest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "broken.py").write_text(
        "class Broken:\n    def choose(self, decision):\n        return {}['oops'] if decision.slot == 5 else 0\n"
    )
    study = SHORT | {
        "schemes": ["paper_ddqn", "local", {"name": "Broken", "policy": "broken:Broken", "allocation": "alternating"}],
        "sweep": {"training.learning_rate": [1e-3, 1e12]},
    }
    with pytest.raises(RunError) as failure:
        dtmec_ray.run(study, "out", cpus=1)
    assert "diverged" in str(failure.value)
    assert "Broken raised KeyError: 'oops' (broken.py, line 3)" in str(failure.value)
    assert list(dtmec_ray.status("out")["status"]) == ["done", "failed", "done", "failed"]
    kept = pd.read_csv("out/results.csv").query("selected")
    assert set(zip(kept["scheme"], kept["training.learning_rate"], strict=True)) == {
        ("paper_ddqn", 1e-3),
        ("local", 1e-3),
        ("local", 1e12),
    }
    assert list(pd.read_csv("out/summary.csv")["scheme"]) == ["paper_ddqn", "local"]
    (tmp_path / "broken.py").write_text("class Broken:\n    def choose(self, decision):\n        return 0\n")
    assert "1 trials to train (1 done)" in cli("run", "out/config.yaml", "--out", "out", "--dry-run").out


@pytest.mark.slow
def test_a_full_disk_is_named_and_the_run_resumes_with_more_room(tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("a small disk needs a mount namespace")
    (tmp_path / "study.yaml").write_text(TINY)
    (tmp_path / "small").mkdir()
    script = 'mount -t tmpfs -o size=900k none small && "$@"; code=$?; cp -r small roomy; exit $code'
    prefix = ["unshare", "--mount", "sh", "-c", script, "sh"]
    outcome = command(
        "run", "study.yaml", "--out=small", "--cpus=1", "--set=seeds=0", prefix=prefix, cwd=tmp_path, expect=1
    )
    assert "the disk is full" in outcome.err
    assert "optimal" in set(dtmec_ray.load_results(tmp_path / "roomy")["scheme"])
    command("run", "study.yaml", "--out=roomy", "--cpus=1", "--set=seeds=0", cwd=tmp_path)
    assert len(pd.read_csv(tmp_path / "roomy" / "results.csv")) == (5 + 2) * 4


@pytest.mark.ray
def test_asha_stops_the_laggards_of_a_random_search_for_good(tmp_path):
    search = {
        "keep": "all",
        "scheduler": "asha",
        "reduction_factor": 2,
        "samples": 6,
        "space": {"training.learning_rate": {"loguniform": [1e-6, 1e-1]}},
    }
    results = dtmec_ray.run(SHORT | {"search": search}, tmp_path, cpus=1)
    assert results["training.learning_rate"].nunique() == 6
    tuned = ExperimentAnalysis(tmp_path / "tune").dataframe()
    assert sorted(tuned["config/training.learning_rate"]) == pytest.approx(
        sorted(results["training.learning_rate"].unique())
    )
    assert set(tuned["config/scheme"]) == {"paper_ddqn"}
    for trial in tuned.to_dict("records"):
        events = EventAccumulator(str(tmp_path / "tune" / trial["config/trial"])).Reload()
        shown = parse_session_start_info_plugin_data(
            events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
        ).hparams
        assert shown["training.learning_rate"].number_value == trial["config/training.learning_rate"]
    assert list(dtmec_ray.status(tmp_path).query("episodes != ''")["episodes"].value_counts().sort_index()) == [2, 3, 1]
    assert (
        "0 trials to train (6 done), 0 evaluations"
        in cli("run", tmp_path / "config.yaml", "--out", tmp_path, "--dry-run").out
    )


@pytest.mark.ray
def test_a_study_runs_in_s3_and_holds_a_lease_there(mock_aws):
    bucket = "s3://runs/a"
    boto3.client("s3").create_bucket(Bucket="runs", CreateBucketConfiguration={"LocationConstraint": "us-west-2"})
    results = dtmec_ray.run(SHORT | {"schemes": ["local"]}, bucket, cpus=1)
    assert len(results) == 2
    keys = {entry["Key"] for entry in boto3.client("s3").list_objects_v2(Bucket="runs")["Contents"]}
    assert {"a/results.csv", "a/report.html", "a/logs/ray.log"} <= keys
    with locked(Store(bucket)), pytest.raises(dtmec_ray.InputError, match="in use by"), locked(Store(bucket)):
        pass


def test_a_folder_of_other_results_is_left_alone(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert cli("run", "quick", "--out", tmp_path).code == 2
    assert os.listdir(tmp_path) == ["results.csv"]
