"""An env's generators, the state that runs on between its episodes, and what its copies share."""

# ruff: noqa: NPY002
import random

import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces

import dtmec_ray
from dtmec_ray import InputError
from tests.problems.custom.habits import SAMPLES, Arrivals, Base, returns, summary
from tests.support.helpers import run_here

pytestmark = pytest.mark.filterwarnings("error::dtmec_ray.InputWarning")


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


def test_a_seeded_generator_from_init_is_named_and_under_reuse_runs_on_as_in_a_plain_loop():
    with pytest.raises(dtmec_ray.InputError, match=r"scenario\.reuse"):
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
    with pytest.raises(dtmec_ray.InputError, match=r"scenario\.reuse"):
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
    with pytest.raises(dtmec_ray.InputError, match=r"class variable keeps its value .* scenario\.reuse"):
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


def test_copies_that_share_an_array_are_played_one_at_a_time(tmp_path):
    rows, said = summary("shared_between_copies", tmp_path, "seeds=0")
    assert "loads:Shared: two copies of it share state" in said
    assert "loads:Own:" not in said
    best = rows.loc["emptiest", "episode_return"].mean()
    assert list(rows.loc["ppo", "episode_return"]) == pytest.approx([best, best], abs=0.3)
    assert "two copies of it share state" in (tmp_path / "report.html").read_text()


def test_a_simulator_that_opens_once_trains_and_is_scored(tmp_path):
    rows, said = summary("one_simulator", tmp_path / "out", "training.episodes=8", "training.parallel_episodes=4")
    assert (rows.loc["ppo", "episode_return"], "one at a time" in said) == (-1, True)
    study = SAMPLES / "one_simulator" / "study.yaml"
    assert "a second copy" in run_here(study, tmp_path / "reused", "scenario.reuse=true", expect=2).err
