"""`constant`, `greedy`, `pso` and `ga`: how good they are, and what they may know."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.problems.custom.optimisers import best_by_coordinates, genetic, particle_swarm
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.studies.policies import held_out, outcomes
from tests.problems.custom.envs import Cue
from tests.support.helpers import SAMPLES

SEARCHES = ["greedy", "pso", "ga"]
ENVS = "tests.problems.custom.envs"


def returns(name, env, episodes=3, env_args=None, **args):
    study = {"scenario": {"env": env, "args": env_args or {}}, "schemes": [{"name": name, "args": args}]}
    (cell,) = plan_work(load_study(study)).cells
    cases = held_out(cell.world, "validation", episodes)
    return np.array([outcome.row["episode_return"] for outcome in outcomes(cases, cell.policy, "joint")])


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_comes_within_2_percent_of_the_optimum_of_mixed_actions(name, monkeypatch):
    """The best power is the root of the lowest load, and costs twice that."""
    monkeypatch.chdir(SAMPLES / "learning" / "server_and_power")
    (cell,) = plan_work(load_study("study.yaml", {"schemes": [name]})).cells
    cases = held_out(cell.world, "validation", 30)
    found = [outcome.row["episode_return"] for outcome in outcomes(cases, cell.policy, "joint")]
    loads = [np.random.default_rng(case.instance.seed).random(3).min() for case in cases]
    assert 1 - 1e-6 <= np.mean(found) / (-2 * np.sqrt(loads).mean()) < 1.02


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize("kind", ["discrete", "multi_discrete", "multi_binary", "box", "nested"])
def test_a_search_serves_every_kind_of_action(name, kind):
    assert returns(name, f"{ENVS}:Cue", 1, {"kind": kind}, evaluations=100).item() > -0.5


@pytest.mark.parametrize("name", [*SEARCHES, "constant"])
def test_a_masked_action_is_never_tried_or_taken(name):
    """The env asserts it. The best action is always masked."""
    args = {"pso": {"horizon": 2, "evaluations": 30}, "ga": {"horizon": 3, "evaluations": 30}}.get(name, {})
    assert set(returns(name, f"{ENVS}:Masked", 2, **args)) == {-10}


@pytest.mark.parametrize("name", SEARCHES)
def test_no_search_beats_a_causal_policy(name, monkeypatch):
    """Each of 12 steps costs 1 with probability 1/2, whatever is chosen. The standard error is 0.27."""
    monkeypatch.chdir(SAMPLES / "user_code" / "rule_sees_the_future")
    assert returns(name, "m:Env", 40, evaluations=6).mean() == pytest.approx(-6, abs=0.9)


class GlobalCoin(gym.Env):
    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.steps = 0
        return np.zeros(1), {}

    def step(self, action):
        self.steps += 1
        return np.zeros(1), -float(action == np.random.randint(2)), False, self.steps == 12, {}  # noqa: NPY002


def test_nor_where_the_env_draws_from_the_global_generator_and_it_repeats():
    found = returns("greedy", f"{__name__}:GlobalCoin", 40)
    assert found.mean() == pytest.approx(-6, abs=0.9)
    assert (returns("greedy", f"{__name__}:GlobalCoin", 5) == found[:5]).all()


@pytest.mark.parametrize(("name", "args", "expected"), [("greedy", {}, 11.5), ("ga", {"horizon": 2}, 20.5)])
def test_a_horizon_sees_what_leaving_costs_several_agents(name, args, expected, monkeypatch):
    monkeypatch.chdir(SAMPLES / "learning" / "agent_leaves_early")
    assert returns(name, "drones:Drones", 1, **args).item() == expected


@pytest.mark.parametrize(
    ("kind", "action", "cost_by_cue"),
    [
        ("discrete", None, [0, 1]),
        ("discrete", 7, [2, 1]),
        ("box", None, [0.5, 0.5]),
        ("box", 150, [0, 1]),
        ("nested", {"server": 5, "link": [[0, 1], 250]}, [1, 3]),
    ],
)
def test_a_constant_action_is_in_the_envs_own_terms(kind, action, cost_by_cue):
    study = {"scenario": {"env": f"{ENVS}:Cue", "args": {"kind": kind}}, "schemes": ["random"]}
    env = Cue(kind)
    env.reset(seed=plan_work(load_study(study)).cells[0].world.draw("validation", 0).seed)
    cues = [env.cue, *(env.draw()["cue"] for _ in range(9))]
    expected = -sum(cost_by_cue[cue] for cue in cues)
    assert returns("constant", f"{ENVS}:Cue", 1, {"kind": kind}, action=action).item() == pytest.approx(expected)


class WithLock(Cue):
    def __init__(self):
        super().__init__("discrete")
        self.lock = threading.Lock()


class WithLambda(Cue):
    def __init__(self):
        super().__init__("discrete")
        self.draw = lambda: Cue.draw(self)


@pytest.mark.parametrize(
    ("env", "name", "args", "message"),
    [
        (f"{__name__}:WithLock", "greedy", {}, "cannot be copied .*cannot pickle"),
        (f"{__name__}:WithLambda", "pso", {}, "a step of a copy changes the env itself"),
        (f"{ENVS}:Masked", "ga", {"horizn": 2}, "args.horizn: unknown key; did you mean 'horizon'"),
        (f"{ENVS}:Masked", "greedy", {"evaluations": 0}, "args.evaluations: Input should be greater"),
        (f"{ENVS}:Masked", "constant", {"action": 1}, "its bounds are 5 and 7"),
    ],
)
def test_what_cannot_work_is_refused_by_cause_before_the_run(tmp_path, env, name, args, message):
    study = {"scenario": {"env": env}, "schemes": [{"name": name, "args": args}]}
    with pytest.raises(InputError, match=message):
        dtmec_ray.run(study, tmp_path / "out", in_process=True)
    assert not (tmp_path / "out").exists()


@given(st.lists(st.integers(0, 5), min_size=1, max_size=6), st.integers(1, 60), st.integers(0, 99))
def test_an_optimiser_keeps_its_budget_and_returns_the_best_that_it_tried(sizes, evaluations, seed):
    rng = np.random.default_rng(seed)
    peak = rng.random(len(sizes))
    for optimiser in (best_by_coordinates, particle_swarm, genetic):
        tried = []

        def score(vector):
            assert ((vector >= 0) & (vector <= 1)).all()
            tried.append(-np.abs(vector - peak).sum())  # noqa: B023
            return tried[-1]  # noqa: B023

        best = optimiser(score, np.full(len(sizes), 0.5), sizes, evaluations, rng)
        assert len(tried) <= evaluations
        assert max(tried) == -np.abs(best - peak).sum()


@pytest.mark.parametrize("optimiser", [best_by_coordinates, particle_swarm, genetic])
def test_an_optimiser_beats_random_search_in_ten_dimensions(optimiser):
    rng = np.random.default_rng(0)
    peak = rng.random(10)
    at_random = np.square(rng.random((400, 10)) - peak).sum(axis=1).min()
    best = optimiser(lambda vector: -np.square(vector - peak).sum(), np.full(10, 0.5), [0] * 10, 400, rng)
    assert np.square(best - peak).sum() < at_random / 10
