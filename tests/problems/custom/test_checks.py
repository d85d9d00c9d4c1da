"""What is said about a user's env before Ray starts, and how its episodes are scored."""

# ruff: noqa: NPY002
import random
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import dtmec_ray
from dtmec_ray import InputError, InputWarning
from dtmec_ray.core.world import SPLITS
from dtmec_ray.execution.preflight import preflight
from dtmec_ray.problems.custom.world import episode_seed
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from tests.problems.custom import envs
from tests.support.helpers import ROOT, cli

ENVS = "tests.problems.custom.envs"


def scored(name, policy="random", episodes=3, **keys):
    return dtmec_ray.evaluate(policy, {"env": f"{ENVS}:{name}", **keys}, episodes=episodes)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("Outside", {}, r"outside its space: observation\[1\] is 2000, and its bounds are 0 and 1000"),
        ("TooLong", {}, "does not fit its space .* it has 3 numbers"),
        ("NanObservation", {}, "the observation after reset holds NaN"),
        ("NanReward", {}, "the reward after step 1 is NaN"),
        ("Endless", {}, "did not end within 10,000 steps; .* scenario.max_steps"),
        ("Habits", {"metrics": ["rigth"]}, "the metric 'rigth' was in no step's info; .*right"),
        ("Habits", {"metrics": ["seed"]}, "'seed' is a column already"),
        ("Habits", {"args": {"users": 3}}, "unexpected keyword argument 'users'"),
        ("Oracle", {}, "it is no env: Oracle has no method reset"),
        ("Missing", {}, "has no class Missing"),
    ],
)
def test_a_fault_is_named(name, keys, message):
    with pytest.raises(InputError, match=message):
        scored(name, **keys)


def test_an_error_in_the_users_code_shows_its_line(tmp_path):
    (tmp_path / "study.yaml").write_text(f"scenario: {{env: '{ENVS}:Broken'}}\nschemes: [random]")
    lines = Path(envs.__file__).read_text().splitlines()
    line = 1 + next(n for n, text in enumerate(lines) if "The broken line" in text)
    said = cli("run", tmp_path / "study.yaml", "--out", tmp_path / "out")
    assert said.code == 2
    assert re.search(rf"Broken.step raised ValueError: .*envs.py, line {line}\)", said.err)
    assert not (tmp_path / "out").exists()


def test_an_env_that_cannot_be_seeded_gets_a_warning_and_a_fixed_episode_counts_once():
    assert set(scored("Constant")["episode_group"]) == {0}
    with pytest.warns(InputWarning, match="the same seed gave two different"):
        scored("Unseeded")


@pytest.mark.parametrize(
    ("env", "scheme", "message"),
    [
        ("CartPole-v1", "td3", "td3 needs continuous actions; these fit: ddqn, dqn, ppo$"),
        ("Pendulum-v1", "ddqn", "ddqn needs discrete actions; these fit: ddpg, ppo, sac, td3$"),
        ("Pendulum-v1", "maddpg", "maddpg needs several agents"),
    ],
)
def test_a_scheme_that_does_not_fit_is_refused(env, scheme, message):
    with pytest.raises(InputError, match=message):
        preflight(plan_work(load_study({"scenario": {"env": env}, "schemes": [scheme]})))


@pytest.mark.parametrize("name", ["Habits", "FromTorch"])
def test_schemes_meet_the_same_episodes_and_leave_the_callers_generators_alone(name):
    np.random.seed(1), random.seed(1)
    keys = {"metrics": ["right", "slots"], "episodes": 8}
    oracle, wild = scored(name, envs.Oracle, **keys), scored(name, **keys)
    assert (np.random.rand(), random.random()) == (np.random.RandomState(1).rand(), random.Random(1).random())
    assert list(oracle["slots"]) == list(wild["slots"]) == list(oracle["right"])
    assert oracle["slots"].nunique() > 2
    assert list(wild["episode_return"]) == list(1e6 * (2 * wild["right"] - wild["slots"]))
    assert set(wild["return_bound"]) == {2e7}
    assert wild.equals(scored(name, **keys))


def test_max_steps_ends_an_endless_episode():
    assert list(scored("Endless", max_steps=7)["episode_return"]) == [7] * 3


def test_no_seed_is_in_two_splits():
    seeds = [{episode_seed(split, (n,)) for n in range(500)} for split in SPLITS]
    assert len(set.union(*seeds)) == 500 * len(SPLITS)


class NoApi:
    def __init__(self, users):
        self.users = users

    def state(self):
        return np.random.rand(self.users)

    def offload(self, choice):
        return 2.5


class Lists:
    n = 2

    def __init__(self):
        self.action_space = [gym.spaces.Discrete(3)] * 2

    def reset(self):
        return [np.random.rand(2), np.random.rand(3)]

    def step(self, actions):
        assert len(actions) == 2
        return self.reset(), [1.0, 2.0], [True, True], {}


@pytest.mark.parametrize(
    ("wrapper", "model", "args", "expected"), [("MyEnv", NoApi, {"users": 3}, -250), ("ByAgent", Lists, {}, 3)]
)
def test_the_manuals_wrappers_make_a_model_usable(wrapper, model, args, expected):
    page = (ROOT / "docs" / "own-env.md").read_text()
    code = next(block for block in re.findall(r"```python\n(.*?)```", page, re.S) if f"class {wrapper}" in block)
    found = {"Model": model, "__name__": "__main__"}
    exec(code.replace("from my_model import Model", ""), found)
    rows = dtmec_ray.evaluate("random", {"env": found[wrapper], "args": args}, episodes=2)
    assert list(rows["episode_return"]) == [expected] * 2


def test_an_env_with_lists_of_agents_is_pointed_to_the_wrapper():
    with pytest.raises(InputError, match=r"an entry for each agent, docs/own-env\.md"):
        dtmec_ray.evaluate("random", {"env": Lists})
