"""The example learners, and saved policies in a plain loop."""

# ruff: noqa: NPY002
import importlib
import os
import pickle
import random
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.learning.own.policies import LearnerFiles
from dtmec_ray.problems.custom.world import episode_seed
from tests.support.helpers import ROOT, command, run_here
from tests.support.runs import all_gone, start, wait_until_mid_trial

EXAMPLE = ROOT / "examples" / "own_learner"
SMALL = ("seeds=0", "training.episodes=18", "training.checkpoints=1", "evaluation.test_episodes=3")


def example_module(name, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE)
    monkeypatch.delitem(sys.modules, name, raising=False)
    return importlib.import_module(name)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    out = tmp_path_factory.mktemp("example")
    assert "warning" not in run_here(EXAMPLE / "study.yaml", out, *SMALL).err.lower()
    return out, dtmec_ray.load_results(out).query("selected").set_index("scheme")


@pytest.mark.xdist_group("own_learner")
def test_the_torch_examples_weights_are_those_of_a_plain_loop(example, monkeypatch):
    seeds = iter(episode_seed("train", (0, count)) for count in range(18))

    class Plain(example_module("servers", monkeypatch).ServerEnv):
        def reset(self):
            return super().reset(seed=next(seeds))

        def action_masks(self):
            return np.ones(3, dtype=bool)

    random.seed(0), np.random.seed(0), torch.manual_seed(0)
    plain = example_module("double_dqn", monkeypatch).DoubleDqn(Plain(), episodes=18)
    for _ in range(18):
        plain.train()
    out, rows = example
    saved = LearnerFiles.find(out / rows.loc["my_ddqn", "policy"].iloc[0], trust=True)
    torch.testing.assert_close(saved.actor()._learner.network.state_dict(), plain.network.state_dict(), rtol=0, atol=0)
    assert len(saved.data) < len(pickle.dumps(plain.replay))


@pytest.mark.xdist_group("own_learner")
@pytest.mark.parametrize("scheme", ["my_ddqn", "sb3_ppo", "recurrent_ppo", "ddqn", "ppo"])
def test_a_loaded_policy_gives_its_returns_in_a_plain_loop(example, scheme, monkeypatch):
    out, rows = example
    policy = dtmec_ray.load_policy(out / rows.loc[scheme, "policy"].iloc[0], trust=True)
    env = example_module("servers", monkeypatch).ServerEnv()
    returns = []
    for number in range(3):
        observation, _ = env.reset(seed=episode_seed("test", (number,)))
        returns.append(0)
        policy.reset()
        for _ in range(env.slots):
            observation, reward, *_ = env.step(policy.act(observation))
            returns[-1] += reward
    assert returns == pytest.approx(list(rows.loc[scheme, "episode_return"]))


@pytest.mark.xdist_group("own_learner")
def test_a_saved_learner_needs_neither_its_modules_nor_ray(example, tmp_path):
    out, rows = example
    code = "import sys, dtmec_ray; policy = dtmec_ray.load_policy(sys.argv[1], trust=True)"
    code += "; print(policy.act([0] * 6) < 3, 'ray' in sys.modules)"
    folder = out / rows.loc["my_ddqn", "policy"].iloc[0]
    assert subprocess.check_output([sys.executable, "-c", code, folder], cwd=tmp_path).split() == [b"True", b"False"]


def test_a_policy_of_release_0_3_loads_with_its_scenario(monkeypatch):
    monkeypatch.chdir(ROOT / "tests" / "formats" / "run_v1_env")
    folder = "policies/ppo_seed0_710c46_ep8"
    with pytest.raises(InputError, match="pass its scenario too"):
        dtmec_ray.load_policy(folder)
    assert dtmec_ray.load_policy(folder, {"env": "relay:Relay"}).act([0.2, 0.4]) in (0, 1)


def test_a_loaded_policy_keeps_to_a_mask_and_to_the_envs_own_units(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "examples" / "own_env")
    parts = {"queues": {"scenario": {"env": "queues:QueueEnv", "args": {"slots": 2}}}}
    parts["cart"] = {"scenario": {"env": "CartPole-v1"}}
    study = {"include": parts, "schemes": ["ppo"], "training": {"episodes": 0}}
    study["evaluation"] = {"test_episodes": 1, "validation_episodes": 1}
    folders = dtmec_ray.run(study, tmp_path, in_process=True)["policy"]
    queues, cart = (dtmec_ray.load_policy(tmp_path / folder) for folder in folders)
    action = queues.act({"queue_bits": np.full(2, 1e5), "gain": np.full(2, 1e-12)})
    assert (action.shape, action.min() >= 0, action.max() <= 1) == ((2, 2), True, True)
    assert [cart.act(np.zeros(4), info={"action_mask": mask}) for mask in ([1, 0], [0, 1])] == [0, 1]


def test_both_examples_run_on_the_papers_problem(tmp_path):
    assert "warning" not in run_here(EXAMPLE / "paper.yaml", tmp_path, *SMALL, "scenario.slots=10").err.lower()
    rows = dtmec_ray.load_results(tmp_path, checkpoints="all")
    assert (rows["objective_j"] >= rows["lower_bound_j"] * (1 - 1e-9)).all()
    mine = rows.query("scheme == 'my_ddqn'").groupby("train_episodes")["objective_j"].mean()
    assert mine[18] < mine[0]
    assert set(rows["scheme"]) == {"my_ddqn", "sb3_ppo", "paper_ddqn", "myopic", "optimal"}


@pytest.mark.slow
def test_the_torch_example_gives_the_same_on_one_core_on_two_in_process_and_after_a_kill(tmp_path):
    study = shutil.copytree(EXAMPLE, tmp_path / "code") / "study.yaml"
    changes = (
        'schemes=[{name: mine, learner: "double_dqn:DoubleDqn"}]',
        "training={episodes: 40, checkpoints: 4}",
        "evaluation={test_episodes: 3, validation_episodes: 2}",
    )
    flags = [f"--set={change}" for change in changes]
    for cores in (1, 2):
        command("run", study, "--out", tmp_path / f"cores_{cores}", f"--cpus={cores}", *flags)
    run_here(study, tmp_path / "here", *changes)
    killed = start(study, tmp_path / "killed", "--cpus=1", *flags)
    wait_until_mid_trial(killed, tmp_path / "killed")
    processes = killed.children(recursive=True)
    os.kill(killed.pid, signal.SIGKILL)
    killed.communicate()
    all_gone(processes)
    assert "unusable" not in run_here(study, tmp_path / "killed", *changes).out
    for table in ("results.csv", "curves.csv"):
        found = [path.read_bytes() for path in tmp_path.glob(f"*/{table}")]
        assert (len(found), len(set(found))) == (4, 1)
