"""What format 1 wrote must keep opening. Never regenerate tests/formats: add a folder for a new version."""

import json
import shutil

import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray.migrations import FolderOrigin
from dtmec_ray.problems.custom.training import CustomLearning
from dtmec_ray.runs.folder import open_study, record_study, trial_names
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.user_code.live_classes import remembered, saved_class
from tests.support.helpers import ROOT, cli

RUN = ROOT / "tests" / "formats" / "run_v1"
FLEET_RUN = ROOT / "tests" / "formats" / "run_v1_fleet"
ENV_RUN = ROOT / "tests" / "formats" / "run_v1_env"
TUNED_RUN = ROOT / "tests" / "formats" / "run_v1_tuning"


def test_a_stored_run_opens_whole_and_needs_no_new_work(tmp_path):
    out = shutil.copytree(RUN, tmp_path / "run")
    assert "0 trials to train (2 done), 0 refinements" in cli("run", out / "config.yaml", "--out", out, "--dry-run").out
    assert set(dtmec_ray.status(out)["status"]) == {"done"}
    assert cli("report", out).code == 0
    stored = pd.read_csv(RUN / "results.csv")
    pd.testing.assert_frame_equal(pd.read_csv(out / "results.csv")[stored.columns], stored)


@pytest.mark.parametrize(("scheme", "allocation"), [("paper_ddqn", "alternating"), ("twin_ddqn", "joint")])
def test_stored_policies_give_their_stored_results(scheme, allocation):
    stored = pd.read_csv(RUN / "results.csv").query("selected and scheme == @scheme")
    again = dtmec_ray.evaluate(RUN / stored["policy"].iloc[0], allocation=allocation, episodes=2, users=2, slots=5)
    assert again["objective_j"].to_numpy() == pytest.approx(stored["objective_j"].to_numpy())


@pytest.mark.parametrize("file", ["config.yaml", "state/manifest.json"])
def test_a_newer_run_is_refused(tmp_path, file):
    path = shutil.copytree(RUN, tmp_path / "run") / file
    path.write_text(path.read_text().replace("format: 1", "format: 2").replace('"format": 1', '"format": 2'))
    assert "format 2 is newer" in cli("report", tmp_path / "run").err


def test_a_damaged_policy_is_named(tmp_path):
    folder = shutil.copytree(next(RUN.glob("policies/twin*")), tmp_path / "policy")
    (folder / "weights.safetensors").write_bytes(b"12345")
    with pytest.raises(dtmec_ray.InputError, match=r"weights\.safetensors is damaged"):
        dtmec_ray.evaluate(folder, episodes=1)


def test_results_of_other_weights_are_made_again_and_a_cut_policy_is_trained_again(tmp_path):
    out = shutil.copytree(RUN, tmp_path / "run")
    for path in out.glob("state/evaluations/*_000010.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"policy_sha256": "other"}))
    plan = ["run", out / "config.yaml", "--out", out, "--dry-run"]
    assert "0 trials to train (2 done), 2 refinements" in cli(*plan).out
    assert set(dtmec_ray.load_results(out)["train_episodes"]) == {0}
    next(out.glob("policies/twin*_ep10/weights.safetensors")).write_bytes(b"cut")
    assert "1 trials to train (1 done), 2 refinements" in cli(*plan).out


def test_a_stored_fleet_run_opens_whole_and_its_study_needs_no_new_work(tmp_path):
    out = shutil.copytree(FLEET_RUN, tmp_path / "run")
    assert "0 trials to train (3 done), 0 refinements" in cli("run", out / "study.yaml", "--out", out, "--dry-run").out
    assert "the twin's error and the bound's slack" in cli("run", out / "study.yaml", "--out", out).out
    assert (out / "results.csv").read_bytes() == (FLEET_RUN / "results.csv").read_bytes()
    assert "0 trials to train (3 done)" in cli("run", out / "config.yaml", "--out", out, "--dry-run").out


def test_a_stored_trial_whose_target_every_had_no_effect_is_trained_again_if_that_is_asked_for():
    asked = ["--out", FLEET_RUN, "--dry-run"]
    assert "1 trials to train (2 done)" in cli("run", FLEET_RUN / "config.yaml", *asked).out
    assert "target_every" in cli("run", FLEET_RUN / "study.yaml", "--set=training.target_every=5", *asked).err


@pytest.mark.parametrize("scheme", ["twin_ddqn", "mappo", "sac"])
def test_stored_fleet_policies_give_their_stored_results(scheme):
    stored = pd.read_csv(FLEET_RUN / "results.csv").query("selected and scheme == @scheme")
    scenario = load_study(FLEET_RUN / "study.yaml").parts[""].scenario
    again = dtmec_ray.evaluate(FLEET_RUN / stored["policy"].iloc[0], scenario, allocation="robust", episodes=2)
    assert again["objective_j"].to_numpy() == pytest.approx(stored["objective_j"].to_numpy())


def test_a_stored_run_on_a_users_env_needs_no_training_and_notes_who_ran_it(tmp_path):
    out = shutil.copytree(ENV_RUN, tmp_path / "run")
    for study in ("study.yaml", "config.yaml"):
        assert "0 trials to train (3 done)" in cli("run", out / study, "--out", out, "--dry-run").out
    work = plan_work(open_study(out / "study.yaml", None, out)[0])
    record_study(work, trial_names(work, Store(out)), Store(out))
    manifest = json.loads((out / "state" / "manifest.json").read_text())
    assert (manifest["began_with"], manifest["last_run_by"]) == ("0.3.0", dtmec_ray.__version__)
    assert "0 trials to train (3 done)" in cli("run", out / "study.yaml", "--out", out, "--dry-run").out
    assert cli("report", out).code == 0
    assert (out / "results.csv").read_bytes() == (ENV_RUN / "results.csv").read_bytes()


@pytest.mark.parametrize("scheme", ["ppo", "ddqn", "emptiest", "random"])
def test_stored_schemes_on_a_users_env_give_their_stored_results(scheme, monkeypatch):
    monkeypatch.chdir(ENV_RUN)
    stored = pd.read_csv("results.csv").query("selected and scheme == @scheme")
    policy = {"emptiest": "relay:Emptiest", "random": "random"}.get(scheme) or stored["policy"].iloc[0]
    again = dtmec_ray.evaluate(policy, {"env": "relay:Relay"}, episodes=3)
    assert again["episode_return"].to_numpy() == pytest.approx(stored["episode_return"].to_numpy())


def test_a_stored_tuning_keeps_its_winners_and_its_numbers(tmp_path):
    out = shutil.copytree(TUNED_RUN, tmp_path / "run")
    for study in ("study.yaml", "config.yaml"):
        outcome = cli("run", out / study, "--out", out, "--in-process")
        assert outcome.code == 0
        assert not (out / "tune").exists()
        for table in ("results.csv", "tuning.csv"):
            assert (out / table).read_bytes() == (TUNED_RUN / table).read_bytes()


def test_a_stored_own_learner_gives_its_stored_results(monkeypatch):
    monkeypatch.chdir(TUNED_RUN)
    stored = pd.read_csv("results.csv").query("selected and scheme == 'mine' and seed == 0")
    again = dtmec_ray.evaluate(stored["policy"].iloc[0], {"env": "relay:Relay"}, episodes=3, trust=True)
    assert again["episode_return"].to_numpy() == pytest.approx(stored["episode_return"].to_numpy())


@pytest.mark.parametrize(
    ("correction", "algorithm", "policy", "is_touched"),
    [
        ("task file", None, "myopic", True),
        ("joint batch", "MADDPG", None, True),
        ("joint batch", "td3", None, False),
        ("integer search", None, "greedy", True),
        ("turns", None, "greedy", False),
        ("masks", "ppo", None, False),
    ],
)
def test_a_folder_of_0_4_knows_which_of_its_results_were_wrong(correction, algorithm, policy, is_touched):
    old = FolderOrigin.of(json.loads((TUNED_RUN / "state" / "manifest.json").read_text()))
    assert bool(old.fault_in([correction], algorithm, policy)) == is_touched
    assert not FolderOrigin().fault_in([correction], algorithm, policy)


def test_a_new_folder_takes_todays_defaults_and_an_old_one_keeps_its_own(tmp_path, monkeypatch):
    usual = CustomLearning.training_defaults
    monkeypatch.setattr(CustomLearning, "training_defaults", lambda *names: usual(*names) | {"discount": 0.5})
    monkeypatch.setattr(CustomLearning, "earlier_defaults", {(0, 4, 0): {"mlp": {"discount": 0.99}}})
    for out, discount in ((tmp_path, 0.5), (ENV_RUN, 0.99)):
        work = plan_work(open_study(ENV_RUN / "study.yaml", None, out)[0])
        assert {job.training.discount for job in work.trials.values()} == {discount}
    monkeypatch.undo()
    assert "0 trials to train (3 done)" in cli("run", ENV_RUN / "study.yaml", "--out", ENV_RUN, "--dry-run").out


def test_a_notebooks_class_keeps_its_digest_although_our_classes_have_moved():
    mine = type("Mine", (dtmec_ray.DitenEnv,), {"error": dtmec_ray.InputError, "view": dtmec_ray.FleetView})
    digest = saved_class(remembered(mine)).hashed
    assert digest == "b3b26f67daa9418a4e90c9cb4d65d0b1be1bce0cf908799e73c0bbdef20b91d8"  # As release 0.3 gave it.
