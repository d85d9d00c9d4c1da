"""Whatever a user's learner keeps or calls works as in its own script."""

import argparse
import collections
import contextlib
import json
import random
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.execution.ray_start import embedded_ray
from dtmec_ray.execution.trial import TrialRun
from dtmec_ray.learning.own.policies import LearnerFiles
from dtmec_ray.problems.custom.world import episode_seed
from tests.support.helpers import ROOT, SAMPLES, command, run_here, wait_for
from tests.support.runs import all_gone, records, start
from tests.support.training_log import trained_episodes

PLAIN_LOOP = """
import json, sys
import numpy as np
import learners, plant

seeds = iter(json.loads(sys.argv[1]))
returns = []

class Seeded(plant.Plant):
    def reset(self, options=None):
        returns.append(0.0)
        return super().reset(next(seeds), options)

    def step(self, action):
        answer = super().step(action)
        returns[-1] += answer[1]
        return answer

found = {}
for name in ("Keeps", "ReadsGlobals", "Curriculum", "Solves", "WithSession"):
    seeds, returns, learners.UPDATES, learners.Rollouts.calls = iter(json.loads(sys.argv[1])), [], 0, 0
    np.random.seed(0)
    learner = getattr(learners, name)(Seeded(price=10))
    while len(returns) <= 8:
        learner.train()
    found[name] = {"returns": returns[:8], "weights": learner.weights.tolist()}
print(json.dumps(found))
"""


@pytest.fixture
def case(tmp_path, monkeypatch):
    def enter(name):
        monkeypatch.chdir(shutil.copytree(SAMPLES / "user_code" / name, tmp_path / name))

    return enter


def run(*changes, expect=0):
    return run_here("study.yaml", "out", *changes, expect=expect).err


def curves(out="out"):
    return pd.read_csv(f"{out}/curves.csv").query("train_episodes > 0")


def plain_loop():
    seeds = json.dumps([episode_seed("train", (0, count)) for count in range(10)])
    return json.loads(subprocess.check_output([sys.executable, "-c", PLAIN_LOOP, seeds]))


def assert_as_in(plain, out):
    results = dtmec_ray.load_results(out, checkpoints="all").query("train_episodes == 8").set_index("scheme")
    for name, own in curves(out).groupby("scheme"):
        assert own["train_episode_return"].tolist() == pytest.approx(plain[name]["returns"], rel=1e-9)
        if name != "WithSession":
            saved = LearnerFiles.find(Path(out, results.loc[name, "policy"].iloc[0]), trust=True)
            assert saved.actor()._learner.weights.tolist() == plain[name]["weights"]
    assert set(results.index) == set(plain)


@pytest.mark.filterwarnings("ignore:.*cannot be pickled")
def test_learners_train_as_in_a_plain_loop_also_when_they_are_interrupted(case):
    case("habits")
    plain = plain_loop()
    assert run().count("warning") == 1
    assert_as_in(plain, "out")
    steps = collections.Counter()
    step = TrialRun.step

    def interrupted(trial):
        steps[trial._job.label] += 1
        if steps[trial._job.label] == 4:
            raise KeyboardInterrupt
        return step(trial)

    with mock.patch.object(TrialRun, "step", interrupted), trained_episodes() as trained:
        for _ in range(len(plain) + 1):
            with contextlib.suppress(KeyboardInterrupt):
                dtmec_ray.run("study.yaml", "cut", in_process=True)
    assert {label for label, episodes in trained.items() if episodes > 8} == {"WithSession_seed0"}
    assert Path("cut/results.csv").read_text() == Path("out/results.csv").read_text()
    assert_as_in(plain, "cut")


@pytest.mark.slow
def test_they_do_so_on_one_core_on_two_and_after_a_kill(case):
    case("habits")
    plain = plain_loop()
    killed = start("study.yaml", "killed", "--cpus=1")
    wait_for(lambda: any(2 <= len(each["checkpoints"]) < 5 for each in records(Path("killed"))), pause_s=0.01)
    processes = killed.children(recursive=True)
    killed.send_signal(signal.SIGKILL)
    killed.communicate()
    all_gone(processes)
    for out, cores in (("one", 1), ("two", 2), ("killed", 2)):
        command("run", "study.yaml", "--out", out, f"--cpus={cores}")
        assert_as_in(plain, out)
    assert len({Path(out, "results.csv").read_text() for out in ("one", "two", "killed")}) == 1


def test_a_kept_part_needs_the_env_in_a_loop_and_a_learner_that_can_be_copied(case):
    case("habits")
    assert "keeps env.channel" in run('schemes=[{name: a, learner: "learners:KeepsWithSession"}]', expect=2)
    run('schemes=[{name: a, learner: "learners:Keeps"}]')
    policy = dtmec_ray.load_policy("out/" + dtmec_ray.load_results("out")["policy"][0], trust=True)
    env = runpy.run_path("plant.py")["Plant"]()
    observation, _ = env.reset(seed=1)
    with pytest.raises(InputError, match=r"it keeps env\.channel; pass env="):
        policy.act(observation)
    assert policy.act(observation, env) == observation.argmax()


def test_a_fork_keeps_the_views_within_an_env():
    env = SimpleNamespace(state=np.zeros((2, 3)))
    env.position = env.state[1, :2]
    forked = dtmec_ray.fork(env)
    forked.position += 1
    assert (forked.state.sum(), env.state.sum()) == (2, 0)


def test_a_module_sees_no_command_line(case):
    case("argparse_import")
    run()
    assert len(dtmec_ray.load_results("out")) == 5


def test_a_curriculum_works_in_each_usual_way(case):
    case("curriculum")
    run()
    assert set(curves()["train_load"]) == {5}


def test_greedy_runs_on_an_env_that_keeps_a_solved_problem(case):
    case("cvxpy_env_greedy")
    run()
    costs = dtmec_ray.load_results("out").query("scheme == 'greedy'")["cost"]
    env = runpy.run_path("toy.py")["Toy"]()
    for number, cost in enumerate(costs):
        env.reset(seed=episode_seed("test", (number,)))
        best = 0
        for _ in range(3):  # The solver's optimum is the squared sum of the roots, over the CPU.
            bits = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
            best += min(np.sqrt(bits * env.work + 1e-6).sum(axis=1) ** 2 / 3 + (1 - bits) @ env.work)
            env.step(bits[0])
        assert cost == pytest.approx(best, rel=1e-4)


def test_a_learner_that_keeps_a_solved_problem_is_scored_with_new_parameters(case):
    case("cvxpy_learner_wrong")
    assert "warning" not in run()
    rows = dtmec_ray.load_results("out", checkpoints="all").query("scheme == 'Proposed'")
    assert rows.groupby("train_episodes")["cost"].mean().tolist() == pytest.approx([2.572, 2.572], abs=1e-3)


def test_a_constant_that_was_changed_in_python_is_refused(case):
    case("global_config")
    said = subprocess.run([sys.executable, "loop.py"], capture_output=True, text=True, check=True).stdout
    assert said.count("-4.70") == 2
    assert said.count("settings.LOAD is 10.0 here, and 1.0 in its file") == 2


SETTINGS = """
import argparse
import numpy as np
args = argparse.Namespace(servers=2)
CONFIG = {"load": 1.0}
MAP = np.random.rand(2)
RESETS = 0
class Config:
    slots = 10
def count():
    global RESETS
    RESETS += 1
LOAD = 1.0
"""


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ("args.servers = 3", "args.servers"),
        ("CONFIG['load'] = 2", "CONFIG"),
        ("Config.slots = 5", "Config.slots"),
        ("count()", None),
    ],
)
def test_other_forms_of_a_constant_and_what_our_call_leaves_behind(case, monkeypatch, change, name):
    case("global_config")
    Path("settings.py").write_text(SETTINGS)
    monkeypatch.syspath_prepend(Path.cwd())
    for module in ("settings", "model", "tiny"):
        monkeypatch.setitem(sys.modules, module, None)
        del sys.modules[module]
    env = __import__("model").Env
    settings = sys.modules["settings"]
    exec(change, vars(settings))

    def patched():
        return [list(sys.meta_path), sys.argv, random.seed, random.Random.seed, np.random.bit_generator.randbits]

    before = patched()
    study = {"scenario": {"env": env}, "schemes": ["random"]}
    if name:
        with pytest.raises(InputError, match=f"settings.{name} is "):
            dtmec_ray.run(study, "out")
    else:
        assert len(dtmec_ray.run(study, "out", in_process=True)) == 50
    assert (patched(), sys.modules["settings"], sys.modules["model"].Env) == (before, settings, env)
    assert isinstance(settings.args, argparse.Namespace)


def test_validation_leaves_the_trainings_globals_alone(case):
    case("module_constant")
    run("training.learning_starts=10")
    assert set(curves()["train_episode_return"]) == {-50}


def test_a_notebooks_learner_and_env_share_their_globals_apart_from_validation(case):
    case("module_constant")
    cell = {"__name__": "__main__"}
    exec(
        Path("toy.py").read_text()
        + Path("mine.py")
        .read_text()
        .replace("reset()\n\n    def act", "reset()\n        return {'price': PRICE}\n\n    def act"),
        cell,
    )
    schemes = [{"name": "Mine", "learner": cell["Rollouts"], "train_args": {"price": 10}}]
    study = {"scenario": {"env": cell["Toy"]}, "schemes": schemes, "training": {"episodes": 12, "checkpoints": 2}}
    assert set(dtmec_ray.run(study, "out", in_process=True)["episode_return"]) == {-5}
    assert (set(curves()["train_episode_return"]), set(curves()["train_price"])) == ({-50}, {10})


def test_a_scheme_has_its_own_variant_of_the_env_on_the_same_episodes(case):
    case("per_scheme_env")
    run("training.learning_starts=4", "training.batch_size=4")
    assert "DRL+equal runs on the env with allocation = equal" in Path("out/report.html").read_text()
    both = "{name: NAME, policy: constant, args: {action: 1}, env_args: {allocation: NAME}}"
    run(
        f"schemes=[{both.replace('NAME', 'cvx')}, {both.replace('NAME', 'equal')}]",
        "training={}",
        "scenario.split_args.test.allocation=cvx",
    )
    costs = dtmec_ray.load_results("out").query("episode == 0").set_index("scheme")["cost"]
    env = runpy.run_path("toy.py")["Toy"]()
    work = [env.reset(seed=episode_seed("test", (0,)))[0], *(env.step(np.ones(2))[0] for _ in range(2))]
    assert costs["equal"] == pytest.approx(np.sum(work) / 1.5, rel=1e-4)
    assert costs["cvx"] == pytest.approx((np.sqrt(work).sum(axis=1) ** 2).sum() / 3, rel=1e-4)


def test_the_examples_pattern_keeps_the_schedules_of_stable_baselines3(case):
    case("sb3_dqn_schedule")
    shutil.copy(ROOT / "examples" / "own_learner" / "sb3_ppo.py", ".")
    source = Path("mine.py").read_text().replace("env, seed)", "env, seed, episodes)")
    source = source.replace('"cpu")\n', '"cpu")\n        keep_schedules(self.model, episodes)\n')
    Path("mine.py").write_text("from sb3_ppo import keep_schedules\n" + source)
    run("training.episodes=52", "training.continue_to=56")
    epsilon = curves().set_index("env_steps")["train_sb3_epsilon"]
    assert epsilon[[40, 160, 280]].tolist() == pytest.approx([1 - 0.95 * 3 / 26, 1 - 0.95 * 15 / 26, 0.05], abs=0.04)


def test_a_simplex_gets_no_false_warning_and_a_way_out(case):
    case("simplex")
    said = run(expect=2)
    assert ("warning" in said, "apply softmax" in said) == (False, True)
    assert "warning" not in run("schemes=random", "training={}")


def test_a_kept_simulator_is_alive(case):
    case("stale_unwrapped")
    run()
    assert set(curves()["train_stale"]) == {0}


def test_weights_are_saved_without_an_open_file(case):
    case("weights_lost")
    assert "warning" not in run()
    assert dtmec_ray.load_policy("out/" + dtmec_ray.load_results("out")["policy"][0], trust=True).act([0]) == 1


def test_an_env_that_opens_only_once_serves_a_learner_that_keeps_nothing(case):
    case("one_simulator")
    shutil.copy(SAMPLES / "user_code" / "module_constant" / "mine.py", ".")
    Path("mine.py").write_text(Path("mine.py").read_text().replace("[3]", "[2]"))
    changes = ('schemes=[{name: a, learner: "mine:Rollouts"}]', "training={episodes: 28, checkpoints: 2}")
    run(*changes)
    assert set(curves()["train_episode_return"]) == {-1}
    Path("mine.py").write_text(Path("mine.py").read_text().replace("self.env = env", "self.env = env; env.level = 2"))
    assert "That would lose level" in run(*changes, expect=2)


ON_A_GPU = """
import os, time, torch
from mine import WithLogger

class OnAGpu(WithLogger):
    def __init__(self, env):
        super().__init__(env)
        self.devices = ["cuda:0", torch.device("cuda")]

    def train(self):
        super().train()
        return {"gpu": int(os.environ.get("CUDA_VISIBLE_DEVICES") or -1)}

    def act(self, observation, env):
        assert self.devices == ["cpu", torch.device("cpu")]
        return 1
"""


@pytest.mark.ray
def test_gpus_are_reserved_by_ray_and_a_saved_policy_names_none(case):
    case("weights_lost")
    Path("gpu.py").write_text(ON_A_GPU)
    schemes = 'schemes=[{name: a, learner: "gpu:OnAGpu", gpus: 0.5}]'
    import ray

    start_ray = ray.init
    with mock.patch.object(ray, "init", lambda **keys: start_ray(**keys | {"num_gpus": 1})), embedded_ray(cpus=1):
        address = ray.get_runtime_context().gcs_address
        command("run", "study.yaml", "--out=out", f"--address={address}", f"--set={schemes}")
    assert set(curves()["train_gpu"]) == {0}
    assert dtmec_ray.load_policy("out/" + dtmec_ray.load_results("out")["policy"][0], trust=True).act([0]) == 1


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_a_machine_without_a_gpu_refuses_a_trial_that_needs_one(case):
    case("weights_lost")
    schemes = '--set=schemes=[{name: a, learner: "mine:WithLogger", gpus: 1}]'
    assert "asks for 1, and this machine has 0" in command("run", "study.yaml", schemes, expect=2).err


@pytest.mark.parametrize(
    ("scheme", "message"),
    [("{name: ppo, gpus: 1}", "for a learner of your own"), ('{name: a, learner: "mine:X", gpus: 1.5}', "whole ones")],
)
def test_gpus_that_ray_could_not_reserve_are_refused(case, scheme, message):
    case("weights_lost")
    assert message in run(f"schemes=[{scheme}]", expect=2)
