"""Envs as researchers write them: their APIs, their generators, their shared state, and rules that play them."""

# ruff: noqa: NPY002
import copy
import random
import re
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces
from mpe2 import simple_spread_v4

import dtmec_ray
from dtmec_ray import InputError, InputWarning
from tests.support.helpers import ROOT, run_here

SAMPLES = ROOT / "tests" / "samples" / "user_code"
pytestmark = pytest.mark.filterwarnings("error::dtmec_ray.InputWarning")


@pytest.fixture
def sample(monkeypatch):
    return lambda name: monkeypatch.chdir(SAMPLES / name)


def returns(env, policy="random", episodes=3, **keys):
    return dtmec_ray.evaluate(policy, {"env": env, **keys}, episodes=episodes)["episode_return"]


def summary(name, out, *changes):
    done = run_here(SAMPLES / name / "study.yaml", out, *changes)
    return pd.read_csv(out / "summary.csv").set_index("scheme"), done.err


class Base(gym.Env):
    """Ten steps, each of which pays what `pay` says."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Box(0, 1, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.slot = 0
        return self.np_random.random(1, dtype=np.float32), {}

    def step(self, action):
        self.slot += 1
        return self.np_random.random(1, dtype=np.float32), self.pay(action), False, self.slot == 10, {}

    def pay(self, action):
        return float(action[0]) - 1


# Generators

DRAWS = {
    "np.random": np.random.rand,
    "random": lambda: random.random(),
    "default_rng": lambda: np.random.default_rng().random(),
    "RandomState": lambda: np.random.RandomState().rand(),
    "Random": lambda: random.Random().random(),
    "seed without a number": lambda: (np.random.seed(), random.seed(), np.random.rand() + random.random())[2],
    "a space": lambda: float(spaces.Box(0, 1).sample()[0]),
    "torch": lambda: float(torch.rand(1)),
}


class DrawsAMap(Base):
    def __init__(self, source):
        self.map = float(np.random.rand() if source == "np.random" else DRAWS[source]())

    def pay(self, action):
        return self.map


@pytest.mark.parametrize("source", DRAWS)
def test_what_init_draws_is_one_map_in_every_episode_and_call(source):
    found = [*returns(DrawsAMap, args={"source": source}), *returns(DrawsAMap, args={"source": source})]
    assert len(set(found)) == 1


def test_outside_of_an_env_generators_stay_unseeded():
    returns(DrawsAMap, args={"source": "default_rng"})
    assert np.random.default_rng().random() != np.random.default_rng().random()
    assert random.Random().random() != random.Random().random()


def test_a_map_from_np_random(sample):
    sample("map_from_np_random")
    assert dtmec_ray.evaluate("random", {"env": "sites:Sites", "metrics": "map_sum"})["map_sum"].nunique() == 1


class Arrivals(Base):
    def __init__(self, seed, kind="numpy"):
        self.rng = np.random.default_rng(seed) if kind == "numpy" else random.Random(seed)

    def pay(self, action):
        return self.rng.random()


def test_a_seeded_generator_from_init_is_named_and_under_reuse_runs_on_as_in_a_plain_loop():
    with pytest.warns(InputWarning, match=r"scenario\.reuse"):
        returns(Arrivals, args={"seed": 42})
    plain = np.random.default_rng(42).random((5, 10)).sum(axis=1)
    assert list(returns(Arrivals, episodes=5, args={"seed": 42}, reuse=True)) == pytest.approx(plain)


@pytest.mark.parametrize("kind", ["numpy", "python"])
def test_an_unseeded_generator_from_init_varies_by_episode_and_repeats(kind):
    found = returns(Arrivals, args={"seed": None, "kind": kind})
    assert found.nunique() == 3
    assert found.equals(returns(Arrivals, args={"seed": None, "kind": kind}))


def test_the_next_day_at_each_reset(sample):
    sample("next_day_at_each_reset")
    scenario = {"env": "days:Days", "metrics": ["day"]}
    with pytest.warns(InputWarning, match=r"scenario\.reuse"):
        dtmec_ray.evaluate("random", scenario, episodes=2)
    assert list(dtmec_ray.evaluate("random", scenario | {"reuse": True}, episodes=30)["day"].round()) == list(range(30))


def counting_env():
    class Counting(Base):
        days = 0

        def reset(self, seed=None, options=None):
            type(self).days += 1
            return super().reset(seed=seed)

        def pay(self, action):
            return self.days

    return Counting


def test_a_class_variable_that_runs_on_is_named_and_under_reuse_starts_anew():
    with pytest.warns(InputWarning, match=r"class variable runs on .* scenario\.reuse"):
        returns(counting_env())
    assert list(returns(counting_env(), reuse=True)) == [10, 20, 30]


class Recorded(Base):
    def __init__(self, day, width=1):
        self.day = day
        self.action_space = spaces.Box(0, 1, (width,))

    def pay(self, action):
        return self.day


def test_each_split_has_its_own_arguments(tmp_path):
    scenario = {"env": Recorded, "args": {"day": 1}, "split_args": {"validation": {"day": 2}, "test": {"day": 3}}}
    study = {"scenario": scenario, "schemes": ["ppo"], "training": {"episodes": 2, "checkpoints": 1}}
    assert set(dtmec_ray.run(study, tmp_path, in_process=True)["episode_return"]) == {30}
    last = pd.read_csv(tmp_path / "curves.csv").iloc[-1]
    assert (last["train_episode_return"], last["validation_episode_return"]) == (10, 20)
    with pytest.raises(InputError, match=r"split_args\.test: one policy cannot fit"):
        returns(Recorded, args={"day": 1}, split_args={"test": {"width": 2}})
    with pytest.raises(InputError, match="split_args"):
        returns(Recorded, args={"day": 1}, split_args={"testing": {"day": 2}})


# Copies


def test_copies_that_share_an_array_are_played_one_at_a_time(tmp_path):
    rows, said = summary("shared_between_copies", tmp_path, "seeds=0")
    assert "loads:Shared: two copies of it disturb each other" in said
    assert "loads:Own:" not in said
    best = rows.loc["emptiest", "episode_return"].mean()
    assert list(rows.loc["ppo", "episode_return"]) == pytest.approx([best, best], abs=0.3)
    assert "two copies of it disturb each other" in (tmp_path / "report.html").read_text()


def test_a_simulator_that_opens_once_trains_and_is_scored(tmp_path):
    rows, said = summary("one_simulator", tmp_path / "out", "training.episodes=8", "training.parallel_episodes=4")
    assert (rows.loc["ppo", "episode_return"], "one at a time" in said) == (-1, True)
    study = SAMPLES / "one_simulator" / "study.yaml"
    assert "a second copy" in run_here(study, tmp_path / "reused", "scenario.reuse=true", expect=2).err


# APIs


class Discrete:
    """Stands for the old Gym's."""

    n = 2

    def seed(self, seed):
        pass


class OldGym:
    action_space = Discrete()

    def seed(self, seed):
        self.rng = np.random.RandomState(seed)

    def reset(self):
        self.slot = 0
        return [self.rng.rand(), 5]

    def step(self, action):
        self.slot += 1
        return [self.rng.rand(), 5], 2.0, self.slot == 4, {"TimeLimit.truncated": True}


def test_the_old_gym_api_without_an_observation_space(tmp_path):
    study = {"scenario": {"env": OldGym}, "schemes": ["ddqn", "random"], "training": {"episodes": 4, "checkpoints": 1}}
    assert set(dtmec_ray.run(study, tmp_path, in_process=True)["episode_return"]) == {8}


def test_rllibs_multi_agent_env(tmp_path, sample):
    rows, _ = summary("rllib_multi_agent_env", tmp_path, "training.episodes=8", "training.checkpoints=1")
    assert rows.loc["mappo", "episode_return"] == 10
    sample("rllib_multi_agent_env")
    assert list(returns("pair:Pair", args={"goes_into": "config"})) == [10] * 3


class Shifts:
    """Each agent earns 1 a step during its shifts."""

    possible_agents = ("a", "b")

    def __init__(self, shifts, flags):
        self.shifts = shifts
        self.flags = flags

    def action_space(self, agent):
        return spaces.Discrete(2)

    def at_work(self):
        return [name for name, spans in self.shifts.items() if any(start <= self.slot < end for start, end in spans)]

    def reset(self, seed=None, options=None):
        self.slot = 0
        self.agents = self.at_work()
        return {name: np.random.rand(1) for name in self.agents}, {}

    def step(self, actions):
        acted = self.agents
        assert list(actions) == acted
        self.slot += 1
        self.agents = self.at_work()
        ended = {name: name not in self.agents for name in acted}
        if self.flags == "only those who ended":
            ended = {name: True for name in ended if ended[name]}
        rewards = dict.fromkeys(range(len(acted)) if self.flags == "rewards by index" else acted, 1.0)
        seen = {name: np.random.rand(1) for name in sorted({*acted, *self.agents})}
        return seen, rewards, ended, dict.fromkeys(ended, False), {}


@pytest.mark.parametrize(
    ("shifts", "flags", "expected"),
    [
        ({"a": [[0, 5]], "b": [[5, 10]]}, "those who acted", 10),
        ({"a": [[0, 6]], "b": [[0, 10]]}, "only those who ended", 16),
        ({"a": [[0, 2], [3, 9]], "b": [[0, 4]]}, "only those who ended", 12),
    ],
)
def test_agents_come_and_go(shifts, flags, expected):
    assert list(returns(Shifts, args={"shifts": shifts, "flags": flags})) == [expected] * 3


def test_a_reward_for_an_unknown_agent_is_refused():
    with pytest.raises(InputError, match="a reward to 0, which is not among its possible_agents"):
        returns(Shifts, args={"shifts": {"a": [[0, 3]], "b": [[0, 3]]}, "flags": "rewards by index"})


def test_the_method_action_masks_is_respected(tmp_path):
    rows, _ = summary("mask_method", tmp_path, "training.episodes=16")
    assert list(rows["forbidden"]) == [0, 0, 0]


class Echo(Base):
    def __init__(self, low, high, dtype):
        self.action_space = spaces.Box(low, high, (1,), np.dtype(dtype).type)

    def step(self, action):
        return np.zeros(1, np.float32), float(action[0]), True, False, {}


def test_whole_numbers_in_a_box_are_drawn_evenly():
    counts = returns(Echo, episodes=900, args={"low": 0, "high": 2, "dtype": "int64"}).value_counts()
    assert list(counts.sort_index()) == pytest.approx([300] * 3, abs=45)
    wide = returns(Echo, episodes=400, args={"low": -100, "high": 100, "dtype": "int8"})
    assert (wide.min() < -90, wide.max() > 90, abs(wide.mean()) < 10) == (True, True, True)


@pytest.mark.parametrize(
    ("name", "message"),
    [("WithOwnSpace", r"observation\['order'\] is of the space Order"), ("vectorised", "single env")],
)
def test_odd_spaces_are_refused_by_name(name, message, tmp_path):
    said = run_here(SAMPLES / "odd_spaces" / "study.yaml", tmp_path, f"scenario.env=odd:{name}", expect=2).err
    assert re.search(message, said)


def test_wrappers_that_normalise_or_clip_are_named(sample):
    sample("normalising_wrappers")
    for function, wrapper in (("observation", "NormalizeObservation"), ("reward", "NormalizeReward")):
        with pytest.warns(InputWarning, match=f"{wrapper}: dtmec normalises"):
            returns(f"link:with_{function}_wrapper")
    with pytest.warns(InputWarning, match=r"ClipAction: dtmec .* clips actions"):
        returns("link:with_clip_action")


def test_a_reward_of_several_numbers_gets_a_warning(sample):
    sample("vector_reward")
    with pytest.warns(InputWarning, match="a reward is an array"):
        returns("two:TwoGoals")


# Rules


class Constant:
    def __init__(self, action):
        self.action = action

    def act(self, observation, env):
        return self.action


@pytest.mark.parametrize("action", [np.zeros(1), [1], np.float32([0.5]), torch.ones(1)])
def test_an_allowed_action_of_any_type_passes(action):
    assert (returns(Base, Constant(action)) <= 0).all()


@pytest.mark.parametrize(("action", "message"), [([5.0], "is 5, and its bounds are 0 and 1"), ([0, 1], "its space")])
def test_an_action_outside_its_space_gets_a_warning(action, message):
    with pytest.warns(InputWarning, match=message):
        returns(Base, Constant(action))


def test_a_masked_action_gets_a_warning_which_the_report_repeats(tmp_path, sample):
    sample("mask_method")

    class Emptiest:
        def act(self, observation, env):
            return observation.argmin()

    with pytest.warns(InputWarning, match="Emptiest: an action is forbidden by the mask"):
        dtmec_ray.run({"scenario": {"env": "repair:Repair"}, "schemes": [Emptiest]}, tmp_path, in_process=True)
    assert "forbidden by the mask" in (tmp_path / "report.html").read_text()


class Probes:
    def __init__(self, probe):
        self.probe = probe

    def act(self, observation, env):
        try:
            self.probe(env)
        except Exception:
            warnings.warn("caught", stacklevel=1)
        return np.zeros(1)


@pytest.mark.filterwarnings("ignore:caught")
@pytest.mark.parametrize("probe", [lambda env: env.step([0]), lambda env: env.unwrapped.step([0]), lambda e: e.reset()])
def test_a_rule_that_plays_the_live_env_is_refused_even_if_it_catches_the_error(probe):
    usual = Base.step
    with pytest.raises(InputError, match=r"on the env that is being scored; .*dtmec_ray\.fork"):
        returns(lambda: gym.wrappers.TimeLimit(Base(), 5), Probes(probe))
    assert Base.step is usual


class Tries:
    def __init__(self, copy_of):
        self.copy_of = copy_of

    def act(self, observation, env):
        return max((0, 1), key=lambda action: self.copy_of(env).step(action)[1])


def test_a_deep_copy_sees_the_future_and_a_fork_does_not(sample):
    sample("rule_sees_the_future")
    with pytest.warns(InputWarning, match=r"sees the future.*dtmec_ray\.fork"):
        assert returns("m:Env", "m:TriesCopy", 20).mean() == 0
    blind = returns("m:Env", Tries(dtmec_ray.fork), 100)
    assert blind.mean() == pytest.approx(-6, abs=0.5)
    assert blind.equals(returns("m:Env", Tries(dtmec_ray.fork), 100))


def test_forks_leave_the_envs_own_draws_alone():
    class Forks:
        def act(self, observation, env):
            dtmec_ray.fork(env).step([0])
            return [0]

    scenario = {"args": {"seed": None}}
    assert returns(Arrivals, Forks(), **scenario).equals(returns(Arrivals, Constant([0]), **scenario))


class DrawsAhead(Base):
    action_space = spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        answer = super().reset(seed=seed)
        self.blocked = self.np_random.integers(2, size=10)
        return answer

    def pay(self, action):
        return -float(action == self.blocked[self.slot - 1])


def test_a_future_that_reset_has_drawn_is_named():
    with pytest.warns(InputWarning, match=r"all of `blocked` in advance.* sees the future"):
        returns(DrawsAhead, Tries(dtmec_ray.fork))


def test_a_copy_of_an_env_that_draws_nothing_in_its_steps_is_fair():
    assert (returns("CartPole-v1", Tries(copy.deepcopy)) > 0).all()


def test_a_fork_keeps_the_state_that_ezpickle_would_lose():
    env = simple_spread_v4.parallel_env()
    env.reset(seed=0)
    actions = dict.fromkeys(env.agents, 1)
    env.step(actions)
    assert dtmec_ray.fork(env).step(actions)[1] == env.step(actions)[1]
