"""What a release wrote must keep opening. Never regenerate tests/formats: add a folder for a new version."""

import contextlib
import itertools
import json
import shutil
from unittest import mock

import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray.problems.custom.world import EnvWorld
from dtmec_ray.runs.folder import read_study
from dtmec_ray.runs.store import Store
from tests.support.helpers import ROOT, cli, run_here
from tests.support.training_log import trained_episodes

RUN = ROOT / "tests" / "formats" / "run_v1"
FLEET_RUN = ROOT / "tests" / "formats" / "run_v1_fleet"
ENV_RUN = ROOT / "tests" / "formats" / "run_v1_env"
TUNED_RUN = ROOT / "tests" / "formats" / "run_v1_tuning"
RUN_V2 = ROOT / "tests" / "formats" / "run_v2"
COMPILED_RUN = ROOT / "tests" / "formats" / "run_v1_compiled"
# With the study that each ran. In the fleet's config.yaml, a setting that had no effect has one today.
FORMAT_1 = {RUN: "config.yaml", FLEET_RUN: "study.yaml", ENV_RUN: "config.yaml", TUNED_RUN: "config.yaml"}
EVERY = FORMAT_1 | {RUN_V2: "config.yaml"}
every_format_1 = pytest.mark.parametrize("stored", FORMAT_1, ids=lambda folder: folder.name)
every_release = pytest.mark.parametrize("stored", EVERY, ids=lambda folder: folder.name)


def assert_numbers_of(stored, results):
    """With the folders of their policies."""
    expected = pd.read_csv(stored / "results.csv", dtype={"seed": "Int64"}).fillna({"policy": ""})
    pd.testing.assert_frame_equal(results.fillna({"policy": ""})[expected.columns], expected, check_dtype=False)


def run(study, out, *changes):
    """Returns the episodes that were trained, and the output."""
    with trained_episodes() as trained:
        said = run_here(study, out, *changes).err
    return dict(trained), said


@every_release
def test_a_folder_that_is_only_read_opens_whole_and_stays_as_it_is(stored):
    with mock.patch.object(Store, "write", side_effect=AssertionError), mock.patch("os.access", return_value=False):
        assert_numbers_of(stored, dtmec_ray.load_results(stored, checkpoints="all"))
        assert set(dtmec_ray.status(stored)["status"]) == {"done"}
        assert "read-only" in cli("report", stored).out


@every_release
def test_its_own_study_trains_nothing_and_keeps_its_numbers(tmp_path, stored):
    out = shutil.copytree(stored, tmp_path / "run")
    assert "\n0 trials to train" in cli("run", out / EVERY[stored], "--out", out, "--dry-run").out
    assert cli("report", out).code == 0
    assert_numbers_of(stored, pd.read_csv(out / "results.csv", dtype={"seed": "Int64"}))
    for _ in range(2):
        assert run(out / EVERY[stored], out)[0] == {}
        assert_numbers_of(stored, dtmec_ray.load_results(out, checkpoints="all"))
        assert cli("clean", out, "--yes").code == 0
    assert all(
        (out / folder / "policy.json").exists() for folder in pd.read_csv(out / "results.csv")["policy"].dropna()
    )
    assert not list(out.glob("state/trials/*seed*"))
    if stored in (TUNED_RUN, RUN_V2):
        assert (out / "tuning.csv").read_bytes() == (stored / "tuning.csv").read_bytes()


@every_release
def test_it_opens_and_runs_in_s3(s3, stored):
    for path in filter(lambda path: path.is_file(), stored.rglob("*")):
        s3.put(f"a/{path.relative_to(stored)}", path.read_bytes())
    assert_numbers_of(stored, dtmec_ray.load_results("s3://runs/a", checkpoints="all"))
    assert run(stored / EVERY[stored], "s3://runs/a")[0] == {}
    assert_numbers_of(stored, dtmec_ray.load_results("s3://runs/a", checkpoints="all"))


@every_format_1
def test_a_kill_at_any_write_of_the_upgrade_loses_nothing(tmp_path, stored):
    out = shutil.copytree(stored, tmp_path / "run")
    study = shutil.copy(out / EVERY[stored], out / "mine.yaml")
    write = Store.write
    for allowed in itertools.count(3, 3):
        writes = itertools.count()

        def killing(store, *arguments, writes=writes, allowed=allowed, **options):
            if next(writes) >= allowed:
                raise KeyboardInterrupt
            write(store, *arguments, **options)

        with mock.patch.object(Store, "write", killing), contextlib.suppress(KeyboardInterrupt):
            dtmec_ray.run(study, out, in_process=True)
        assert_numbers_of(stored, dtmec_ray.load_results(out, checkpoints="all"))
        if json.loads((out / "state" / "manifest.json").read_text())["format"] == 2:
            break
    assert run(study, out)[0] == {}
    assert_numbers_of(stored, dtmec_ray.load_results(out, checkpoints="all"))


def test_a_trial_that_was_named_with_its_engine_is_kept(tmp_path):
    out = shutil.copytree(COMPILED_RUN, tmp_path / "run")
    assert run(out / "study.yaml", out, "training.compile=false")[0] == {}


def test_a_study_file_trains_again_where_a_default_has_changed_and_says_which(tmp_path):
    out = shutil.copytree(ENV_RUN, tmp_path / "run")
    trained, said = run(out / "study.yaml", out)
    assert set(trained) == {"ppo_seed0", "ddqn_seed0", "capitals_seed0"}
    assert "ppo: training.learning_rate changed from 0.001 to 0.0003" in said
    assert run(ENV_RUN / "config.yaml", out)[0] == {}


@pytest.mark.parametrize(("stored", "file"), [(ENV_RUN, "relay_costs.py"), (TUNED_RUN, "relay_costs.py")])
def test_old_results_do_not_pass_for_those_of_code_that_was_edited_since(tmp_path, stored, file):
    out = shutil.copytree(stored, tmp_path / "run")
    text = (out / file).read_text()
    (out / file).write_text(text + "OTHER = 1\n")
    assert "ddqn_seed0" in run(out / "config.yaml", out)[0]
    (out / file).write_text(text)
    assert run(out / "config.yaml", out)[0] == {}
    assert_numbers_of(stored, dtmec_ray.load_results(out, checkpoints="all"))


@pytest.mark.parametrize(
    ("trait", "schemes"), [("task file", {"mine", "ddqn"}), ("turns", {"ddqn"}), ("mask method", set())]
)
def test_only_what_an_earlier_release_got_wrong_is_trained_again(tmp_path, trait, schemes):
    out = shutil.copytree(TUNED_RUN, tmp_path / "run")
    with mock.patch.object(EnvWorld, "traits", property(lambda _: (trait,), lambda *_: None)):
        trained, said = run(out / "config.yaml", out)
    assert {label.partition("_")[0] for label in trained} == schemes
    assert ("in an earlier release" in said) == bool(schemes)


@pytest.mark.parametrize(("scheme", "allocation"), [("paper_ddqn", "alternating"), ("twin_ddqn", "joint")])
def test_stored_policies_give_their_stored_results(scheme, allocation):
    stored = pd.read_csv(RUN / "results.csv").query("selected and scheme == @scheme")
    again = dtmec_ray.evaluate(RUN / stored["policy"].iloc[0], allocation=allocation, episodes=2, users=2, slots=5)
    assert again["objective_j"].to_numpy() == pytest.approx(stored["objective_j"].to_numpy())


@pytest.mark.parametrize("file", ["config.yaml", "state/manifest.json"])
def test_a_newer_run_is_refused(tmp_path, file):
    path = shutil.copytree(RUN, tmp_path / "run") / file
    path.write_text(path.read_text().replace("format: 1", "format: 3").replace('"format": 1', '"format": 3'))
    assert "format 3 is newer" in cli("report", tmp_path / "run").err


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
    assert "paper_ddqn: some of its work is missing; 2 evaluations to run" in cli(*plan).out
    assert set(dtmec_ray.load_results(out)["train_episodes"]) == {0}
    next(out.glob("policies/twin*_ep10/weights.safetensors")).write_bytes(b"cut")
    assert "1 trials to train (1 done)" in cli(*plan).out


def test_a_stored_trial_whose_target_every_had_no_effect_is_trained_again_if_that_is_asked_for():
    asked = ["--out", FLEET_RUN, "--dry-run"]
    said = cli("run", FLEET_RUN / "config.yaml", *asked).out
    assert "twin_ddqn: an earlier release did not honour its settings; 1 trial to train" in said


@pytest.mark.parametrize("scheme", ["twin_ddqn", "mappo", "sac"])
def test_stored_fleet_policies_give_their_stored_results(scheme):
    stored = pd.read_csv(FLEET_RUN / "results.csv").query("selected and scheme == @scheme")
    scenario = read_study(FLEET_RUN / "study.yaml").parts[""].scenario
    again = dtmec_ray.evaluate(FLEET_RUN / stored["policy"].iloc[0], scenario, allocation="robust", episodes=2)
    assert again["objective_j"].to_numpy() == pytest.approx(stored["objective_j"].to_numpy())


@pytest.mark.parametrize("scheme", ["ppo", "ddqn", "emptiest", "random"])
def test_stored_schemes_on_a_users_env_give_their_stored_results(scheme, monkeypatch):
    monkeypatch.chdir(ENV_RUN)
    stored = pd.read_csv("results.csv").query("selected and scheme == @scheme")
    policy = {"emptiest": "relay:Emptiest", "random": "random"}.get(scheme) or stored["policy"].iloc[0]
    again = dtmec_ray.evaluate(policy, {"env": "relay:Relay"}, episodes=3)
    assert again["episode_return"].to_numpy() == pytest.approx(stored["episode_return"].to_numpy())


@pytest.mark.parametrize("folder", [TUNED_RUN, RUN_V2], ids=lambda folder: folder.name)
def test_a_stored_own_learner_gives_its_stored_results(folder, monkeypatch):
    monkeypatch.chdir(folder)
    stored = pd.read_csv("results.csv").query("selected and scheme == 'mine' and seed == 0")
    again = dtmec_ray.evaluate(stored["policy"].iloc[0], {"env": "relay:Relay"}, episodes=3, trust=True)
    assert again["episode_return"].to_numpy() == pytest.approx(stored["episode_return"].to_numpy())
