"""Envs as they come: other APIs, odd spaces and wrappers."""

# ruff: noqa: NPY002
import re

import numpy as np
import pytest
from gymnasium import spaces

import dtmec_ray
from dtmec_ray import InputError
from tests.problems.custom.habits import SAMPLES, SUMMED, Base, returns, summary
from tests.support.helpers import run_here

pytestmark = pytest.mark.filterwarnings("error::dtmec_ray.InputWarning")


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
    training = {"episodes": 4, "checkpoints": 1, "learning_starts": 8}
    study = {"scenario": {"env": OldGym}, "schemes": ["ddqn", "random"], "training": training}
    assert set(dtmec_ray.run(study, tmp_path, in_process=True)["episode_return"]) == {8}


def test_rllibs_multi_agent_env(tmp_path, sample):
    rows, _ = summary("rllib_multi_agent_env", tmp_path, "training.episodes=8", "training.checkpoints=1")
    assert rows.loc["mappo", "episode_return"] == 10
    sample("rllib_multi_agent_env")
    assert list(returns("pair:Pair", args={"goes_into": "config"}, metrics=SUMMED)) == [10] * 3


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
    assert list(returns(Shifts, args={"shifts": shifts, "flags": flags}, metrics=SUMMED)) == [expected] * 3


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


def test_wrappers_that_normalise_are_refused(sample):
    sample("normalising_wrappers")
    for function, wrapper in (("observation", "NormalizeObservation"), ("reward", "NormalizeReward")):
        with pytest.raises(dtmec_ray.InputError, match=f"{wrapper}: dtmec normalises"):
            returns(f"link:with_{function}_wrapper")
    assert returns("link:with_clip_action").notna().all()


def test_a_table_says_that_a_reward_of_several_numbers_is_summed(sample, tmp_path):
    sample("vector_reward")
    dtmec_ray.run({"scenario": {"env": "two:TwoGoals"}, "schemes": ["random"]}, tmp_path, in_process=True)
    assert "Each reward is an array" in (tmp_path / "tables" / "study.tex").read_text()
