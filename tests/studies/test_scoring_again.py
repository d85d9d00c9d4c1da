"""Training apart from testing: test sweeps, `train_args`, traces, and what may change in a folder."""

import shutil
from unittest import mock

import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.learning.own.trainer import LearnerTrainer
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from tests.support.helpers import ROOT, cli, run_here, without_figures

LEDGER = "tests.support.ledger"
CLIMBER = {"name": "climber", "learner": f"{LEDGER}:Climber", "args": {"rate": 0.5}}
FIXED = {"name": "fixed", "policy": f"{LEDGER}:Fixed", "args": {"level": 0.5}}
STUDY = {
    "scenario": {"env": f"{LEDGER}:Target", "metrics": ["error"]},
    "schemes": [CLIMBER, {"name": "td3", "training": {"hidden": [8], "batch_size": 8, "learning_starts": 8}}, FIXED],
    "seeds": [0, 1],
    "training": {"episodes": 8, "checkpoints": 2, "parallel_episodes": 2},
    "evaluation": {"test_episodes": 3, "validation_episodes": 2},
}
METRICS = {"error": {"over_steps": "mean", "better": "lower"}, "delay_s": {"over_steps": "max", "cdf": True}}
CHANGES = {
    "metrics": {"scenario": STUDY["scenario"] | {"metrics": METRICS}},
    "trace": {"evaluation": STUDY["evaluation"] | {"trace": ["uav_xy", "error"]}},
    "more test episodes": {"evaluation": STUDY["evaluation"] | {"test_episodes": 5}},
    "test sweep": {"evaluation": STUDY["evaluation"] | {"sweep": {"scenario.args.target": [0.5, 0.9]}}},
    "figures": {"figures": {"labels": {"td3": "TD3"}}},
    "names": {"schemes": [CLIMBER | {"name": "ours"}, STUDY["schemes"][1] | {"name": "x", "base": "td3"}, FIXED]},
    "swapped names": {"schemes": [CLIMBER | {"name": "fixed"}, STUDY["schemes"][1], FIXED | {"name": "climber"}]},
}


def run(study, out, expect=0):
    path = out.with_suffix(".yaml")
    path.write_text(dump_yaml(study))
    return run_here(path, out, "name=study", expect=expect)


def run_untrained(study, out):
    """A run in which any training fails the test."""
    before = {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in out.glob("policies/*/*")}
    with (
        mock.patch.object(RllibTrainer, "advance", side_effect=AssertionError),
        mock.patch.object(LearnerTrainer, "advance", side_effect=AssertionError),
    ):
        done = run(study, out)
    assert before
    assert {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in out.glob("policies/*/*")} == before
    return done


def table(folder, name):
    return pd.read_csv(folder / name).drop(columns="policy", errors="ignore")


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("first") / "out"
    with without_figures():
        run(STUDY, out)
    return out


@pytest.mark.xdist_group("scoring_again")
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_needs_no_training_causes_none_and_gives_a_new_folders_tables(tmp_path, first_run, change):
    out = shutil.copytree(first_run, tmp_path / "out")
    run_untrained(STUDY | CHANGES[change], out)
    run(STUDY | CHANGES[change], tmp_path / "new")
    names = {path.name for path in (tmp_path / "new").glob("*.csv")}
    assert {path.name for path in out.glob("*.csv")} == names
    for name in names - {"timing.csv"}:
        assert (out / name).read_text() == (tmp_path / "new" / name).read_text()

    run_untrained(STUDY, out)
    assert {path.name for path in out.glob("*.csv")} == {path.name for path in first_run.glob("*.csv")}
    assert (out / "results.csv").read_text() == (first_run / "results.csv").read_text()


def test_the_returns_over_agents_may_change_too(tmp_path):
    study = STUDY | {"scenario": {"env": f"{LEDGER}:Team"}, "schemes": ["ppo"], "seeds": [0]}
    run(study, tmp_path / "out")
    study["scenario"] = study["scenario"] | {"metrics": {"episode_return": {"over_agents": "mean"}}}
    run_untrained(study, tmp_path / "out")
    for name in ("results.csv", "validation.csv"):
        assert set(table(tmp_path / "out", name)["episode_return"]) == {6}
    curves = table(tmp_path / "out", "curves.csv")
    assert set(curves["validation_episode_return"].dropna()) == {6}
    assert set(curves["train_episode_return"].dropna()) == {6}


def test_a_folder_of_an_earlier_release_takes_more_test_episodes(tmp_path):
    out = shutil.copytree(ROOT / "tests" / "formats" / "run_v1", tmp_path / "out")
    before = table(out, "results.csv")
    study = dtmec_ray.config.yaml_files.read_yaml(out / "config.yaml")[0]
    episodes = study["evaluation"]["test_episodes"]
    study["evaluation"]["test_episodes"] += 1
    run_untrained(study, out)
    after = table(out, "results.csv")
    assert after["episode"].max() == episodes
    assert after.query("episode < @episodes")["objective_j"].tolist() == pytest.approx(before["objective_j"].tolist())


def test_a_policy_is_trained_once_and_tested_at_every_point(tmp_path):
    study = STUDY | CHANGES["test sweep"] | {"schemes": [CLIMBER, FIXED], "seeds": [0]}
    run(study, tmp_path / "out")
    results = dtmec_ray.load_results(tmp_path / "out")
    tested = results.dropna(subset="test.scenario.args.target")
    assert tested["selected"].all()
    assert len(list((tmp_path / "out").glob("state/trials/*"))) == 1
    errors = tested.groupby(["scheme", "test.scenario.args.target"])["error"].mean() / 4
    level = 0.7 * (1 - 0.5**8)  # Eight times half the way to the target of its training.
    assert errors.to_dict() == pytest.approx(
        {("climber", 0.5): level - 0.5, ("climber", 0.9): 0.9 - level, ("fixed", 0.5): 0, ("fixed", 0.9): 0.4}, abs=1e-6
    )
    assert len(table(tmp_path / "out", "summary.csv")) == 2 * 3


@pytest.mark.parametrize(
    ("problem", "scheme", "key", "value"),
    [("diten", "paper_ddqn", "deviation_hz", 1e9), ("fleet", "mappo", "task_mbit", 20)],
)
def test_a_test_point_of_a_built_in_problem_is_that_scenario(tmp_path, problem, scheme, key, value):
    scenario = {"problem": problem, "slots": 4, "users": 2}
    training = {"episodes": 2, "checkpoints": 1, "batch_size": 4, "hidden": [8]}
    training |= {"learning_starts": 4} if scheme == "paper_ddqn" else {}
    evaluation = {"test_episodes": 2, "validation_episodes": 1, "sweep": {f"scenario.{key}": [value]}}
    schemes = [{"name": scheme, "allocation": "joint"}]
    run({"scenario": scenario, "schemes": schemes, "training": training, "evaluation": evaluation}, tmp_path / "out")
    tested = dtmec_ray.load_results(tmp_path / "out").dropna(subset=f"test.scenario.{key}")
    there = dtmec_ray.evaluate(tmp_path / "out" / tested["policy"].iloc[0], scenario | {key: value}, episodes=2)
    assert tested["objective_j"].tolist() == pytest.approx(there["objective_j"].tolist())
    assert (table(tmp_path / "out", "timing.csv")[["training_s", "decision_s"]] > 0).all(axis=None)


def test_train_args_change_training_alone(tmp_path):
    schemes = [CLIMBER, CLIMBER | {"name": "misled", "train_args": {"target": 0.2, "weight": 100}}]
    run(STUDY | {"schemes": schemes, "seeds": [0]}, tmp_path / "out")
    for name in ("results.csv", "validation.csv"):
        last = table(tmp_path / "out", name).query("train_episodes == 8").groupby("scheme").mean(numeric_only=True)
        errors = [0.7 * 0.5**8, 0.7 - 0.2 * (1 - 0.5**8)]
        assert (last["error"] / 4).tolist() == pytest.approx(errors, abs=1e-6)
        assert last["episode_return"].diff().iloc[1] == pytest.approx(4 * (errors[0] ** 2 - errors[1] ** 2), abs=1e-5)


def test_a_trace_is_of_the_selected_policys_first_test_episode(tmp_path):
    run(STUDY | CHANGES["trace"], tmp_path / "out")
    traces = table(tmp_path / "out", "traces.csv")
    path = traces.query("scheme == 'fixed' and key == 'uav_xy'")
    assert path[["step", "x", "y"]].to_numpy().tolist() == [[step, step, 2 * step] for step in range(5)]
    first = table(tmp_path / "out", "results.csv").query("selected and episode == 0")
    totals = traces.query("key == 'error'").groupby(["scheme", "seed"], sort=False, dropna=False)["value"].sum()
    assert totals.tolist() == pytest.approx(first["error"].tolist())
    timing = table(tmp_path / "out", "timing.csv").set_index("scheme")
    assert timing.loc["td3", "training_s"] > timing.loc["fixed", "training_s"] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"evaluation": {"sweep": {"scenario.args.size": [1, 3]}}},
            "scheme td3, at test.scenario.args.size=3: the policy was trained for 1 numbers in an observation",
        ),
        (
            {"scenario": {}, "schemes": ["paper_ddqn"], "evaluation": {"sweep": {"scenario.users": [3]}}},
            "scheme paper_ddqn, at test.scenario.users=3",
        ),
        ({"evaluation": {"sweep": {"training.discount": [0.5]}}}, "only scenario.* keys"),
        (
            CHANGES["test sweep"] | {"scenario": STUDY["scenario"] | {"split_args": {"test": {"target": 0.1}}}},
            "split_args.test.target overrides it",
        ),
        ({"evaluation": {"trace": ["uav_x"]}}, "evaluation.trace: 'uav_x' had no number in any step's info; did you"),
        ({"scenario": {}, "schemes": ["local"], "evaluation": {"trace": ["a"]}}, "dtmec explain"),
        ({"schemes": [FIXED | {"train_args": {"target": 1}}]}, "takes no train_args"),
        ({"schemes": [CLIMBER | {"train_args": {"size": 2}}]}, "climber, with its train_args"),
        ({"scenario": {}, "schemes": [{"name": "paper_dqn", "train_args": {"a": 1}}]}, "they are for your own env"),
    ],
)
def test_what_cannot_work_is_named_before_anything_trains(tmp_path, changes, message):
    (tmp_path / "study.yaml").write_text(dump_yaml(STUDY | changes))
    done = cli("run", tmp_path / "study.yaml", "--out", tmp_path / "out", "--in-process")
    assert (done.code, message in done.err, (tmp_path / "out").exists()) == (2, True, False), done.err
