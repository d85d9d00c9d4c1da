"""A new problem is one folder, a new algorithm one file, and a new array or key one line."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, field, fields, make_dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pydantic import create_model

import dtmec_ray
from dtmec_ray.arrays import Floats
from dtmec_ray.config.schema import Section
from dtmec_ray.core.registry import problem_named
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.problems.diten.problem import DitenScenario
from dtmec_ray.problems.fleet.instance import FleetInstance, Rotor
from dtmec_ray.problems.fleet.scenario import FleetScenario
from dtmec_ray.problems.offloading.base import map_world
from dtmec_ray.problems.offloading.instance import InstanceBatch, axes
from dtmec_ray.problems.offloading.instance_file import load_instance, save_instance
from dtmec_ray.problems.offloading.twin_error import TwinError
from tests.support.helpers import ROOT, command

TOY_STUDY = """
format: 1
include:
  signs:
    scenario: {problem: signs}
    schemes: [ddqn, {name: bandit, algorithm: bandit}, plus]
    sweep: {scenario.steps: [20, 40]}
  paper:
    scenario: {users: 2, slots: 10}
    schemes: [{name: bandit, algorithm: bandit, training: {hidden: [16], learning_rate: 0.02, learning_starts: 0}}]
training: {episodes: 20, checkpoints: 2, parallel_episodes: 5}
evaluation: {test_episodes: 10, validation_episodes: 4}
"""


@pytest.mark.figures
def test_a_toy_problem_and_a_toy_algorithm_train_with_no_line_outside_their_own_files(tmp_path):
    package, toy = tmp_path / "dtmec_ray", ROOT / "tests" / "project" / "toy"
    shutil.copytree(ROOT / "dtmec_ray", package)
    (package / "problems" / "signs").mkdir()
    (package / "problems" / "signs" / "__init__.py").touch()
    shutil.copy(toy / "problem.py", package / "problems" / "signs")
    shutil.copy(toy / "bandit.py", package / "learning" / "algorithms")
    (tmp_path / "study.yaml").write_text(TOY_STUDY)
    done = command(
        "run", "study.yaml", "--out=out", "--in-process", cwd=tmp_path, env=os.environ | {"PYTHONPATH": tmp_path}
    )
    assert "warning" not in done.err
    summary = pd.read_csv(tmp_path / "out" / "summary.csv").query("`scenario.steps` == 40").set_index("scheme")
    assert summary.loc["plus", "points"] < 25 < 37 < summary.loc[["ddqn", "bandit"], "points"].min()
    validation = pd.read_csv(tmp_path / "out" / "validation.csv").query("train_episodes > 0 and part == 'signs'")
    for _, trial in validation.groupby(["scheme", "scenario.steps"]):
        assert trial.loc[trial["selected"], "points"].item() == trial["points"].max()
    saved = pd.read_csv(tmp_path / "out" / "comparisons.csv").query("against == 'plus'")
    assert (saved["saving"] > 0.5).all()
    on_paper = pd.read_csv(tmp_path / "out" / "curves.csv").query("part == 'paper'")["validation_objective_j"]
    assert on_paper.iloc[-1] < on_paper.iloc[0] / 2
    assert (tmp_path / "out" / "figures" / "signs_points_vs_steps.png").exists()


TOY_TRAINING = """
import sys
import dtmec_ray
from dtmec_ray.execution.driver import run_study
from dtmec_ray.execution.workers import Cluster
from dtmec_ray.runs.folder import open_study
from dtmec_ray.studies.planning import plan_work
from tests.project.toy.trainer import with_toy_trainer

keys = {
    "scenario": {"env": "tests.project.toy.trainer:Levers"},
    "schemes": [{"name": "toy", "learner": "tests.support.ledger:Climber"}, "random"],
    "training": {"episodes": 3, "checkpoints": 3},
}
study, store = open_study(keys, None, sys.argv[1])
run_study(with_toy_trainer(plan_work(study)), store, Cluster(cpus=1), lambda: dtmec_ray.report(sys.argv[1]))
assert "ray.rllib" not in sys.modules
"""


@pytest.mark.ray
def test_a_trainer_without_rllib_goes_through_tune_to_a_report(tmp_path):
    subprocess.run([sys.executable, "-c", TOY_TRAINING, tmp_path], cwd=ROOT, check=True)
    assert pd.read_csv(tmp_path / "validation.csv")["episode_return"].tolist() == [1, 1, 2, 5]
    assert pd.read_csv(tmp_path / "summary.csv").set_index("scheme").loc["toy", "episode_return"] == 5
    logged = pd.read_csv(next(tmp_path.glob("tune/toy*/progress.csv")))
    assert logged["train_rllib_imported"].tolist() == [0, 0, 0, 0]
    assert "toy" in (tmp_path / "report.html").read_text()


@dataclass(frozen=True, eq=False)
class WithWeather(FleetInstance):
    rain: Floats | None = field(default=None, metadata=axes("NM"))
    wind: dict[str, Floats] | None = field(default=None, metadata=axes({"air": "NU", "ground": "NMK"}))


def test_a_new_array_per_slot_is_sliced_stacked_and_saved(tmp_path, monkeypatch):
    plain = dtmec_ray.instance("fleet", slots=3, users=2)
    keys, rng = {each.name: getattr(plain, each.name) for each in fields(plain)}, np.random.default_rng(0)
    first, second = (
        WithWeather(**keys, rain=rng.random((3, 2)), wind={"air": rng.random((3, 3)), "ground": rng.random((3, 2, 4))})
        for _ in range(2)
    )
    assert first.only_slot(2).rain.tolist() == [first.rain[2].tolist()]
    batch = InstanceBatch([first, second])
    assert batch.arrays["wind"]["ground"].shape == (2, 3, 2, 4)
    assert batch.tasks_in(1).wind["air"].tolist() == [first.wind["air"][1].tolist(), second.wind["air"][1].tolist()]
    save_instance(plain, tmp_path / "before.json")
    monkeypatch.setattr(FleetScenario, "instance_type", WithWeather)
    save_instance(first, tmp_path / "with.json")
    assert load_instance(tmp_path / "with.json").wind["ground"].tolist() == first.wind["ground"].tolist()
    save_instance(load_instance(tmp_path / "before.json"), tmp_path / "after.json")
    assert (tmp_path / "after.json").read_bytes() == (tmp_path / "before.json").read_bytes()


def test_an_array_that_declares_no_axes_is_refused():
    careless = make_dataclass("Careless", [("rain", Floats, None)], bases=(FleetInstance,), frozen=True, eq=False)
    with pytest.raises(TypeError, match=r"Careless\.rain must declare its axes"):
        careless.declared_arrays()


def fingerprint(scenario):
    return map_world(scenario).fingerprint("test")


POLICY = PolicyFiles.find("twin_ddqn_fleet", [])
AGENT = AgentConfig("ddqn", "mlp", "paper", "paper", "alternating")
HASHED = [
    (
        problem_named("diten").learning.training(episodes=5),
        lambda training: AGENT.identity(map_world(DitenScenario()), training),
    ),
    (POLICY.metadata, lambda metadata: replace(POLICY, metadata=metadata).identity),
    (POLICY.metadata, lambda metadata: metadata.text()),
    (TwinError(), Section.stored_fields),
    (Rotor(), Section.stored_fields),
    (DitenScenario(users=3), fingerprint),
    (FleetScenario(problem="fleet"), fingerprint),
]


@pytest.mark.parametrize(("thing", "hashed"), HASHED, ids=lambda value: type(value).__name__)
def test_neither_another_class_name_nor_a_new_field_changes_a_hash_until_that_field_is_set(thing, hashed, request):
    expected = hashed(thing)
    for ancestor in type(thing).__mro__:
        if ancestor.__module__.startswith("dtmec_ray"):
            for attribute in ("__name__", "__module__"):
                request.addfinalizer(partial(setattr, ancestor, attribute, getattr(ancestor, attribute)))
                setattr(ancestor, attribute, "Other")
    later = create_model("Later", __base__=type(thing), new_key=(int | None, None))
    assert json.dumps(hashed(later(**dict(thing))), default=repr) == json.dumps(expected, default=repr)
    assert hashed(later(**dict(thing), new_key=8)) != expected


@pytest.mark.parametrize("name", ["twin_ddqn", "twin_ddqn_fleet"])
def test_a_shipped_policy_keeps_the_bytes_of_its_metadata(name):
    stored = (ROOT / "results" / "policies" / name / "policy.json").read_bytes()
    assert (
        hashlib.sha256(PolicyFiles.find(name, []).metadata.text().encode()).digest() == hashlib.sha256(stored).digest()
    )
