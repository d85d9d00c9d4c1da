"""A rule's actions, and its use of the env and of copies."""

import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from mpe2 import simple_spread_v4

import dtmec_ray
from dtmec_ray import InputError
from tests.problems.custom.habits import Arrivals, Base, returns

pytestmark = pytest.mark.filterwarnings("error::dtmec_ray.InputWarning")


class Constant:
    def __init__(self, action):
        self.action = action

    def act(self, observation, env):
        return self.action


@pytest.mark.parametrize("action", [np.zeros(1), [1], np.float32([0.5]), torch.ones(1)])
def test_an_allowed_action_of_any_type_passes(action):
    assert (returns(Base, Constant(action)) <= 0).all()


def test_a_box_action_is_clipped():
    assert list(returns(Base, Constant([5.0]))) == [0] * 3
    assert list(returns(Base, Constant(np.float32([-1])))) == [-10] * 3


@pytest.mark.parametrize("action", [[0, 1], [np.nan], "full"])
def test_any_other_action_outside_its_space_is_an_error(action):
    with pytest.raises(InputError, match="outside its space"):
        returns(Base, Constant(action))


def test_a_masked_action_is_an_error(tmp_path, sample):
    sample("mask_method")

    class Emptiest:
        def act(self, observation, env):
            return observation.argmin()

    with pytest.raises(InputError, match=r"Emptiest\.act: an action is forbidden by the mask"):
        dtmec_ray.run({"scenario": {"env": "repair:Repair"}, "schemes": [Emptiest]}, tmp_path, in_process=True)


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


def test_neither_a_deep_copy_nor_a_fork_sees_the_future(sample):
    sample("rule_sees_the_future")
    assert returns("m:Env", "m:TriesCopy", 100).mean() == pytest.approx(-6, abs=0.5)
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


def test_a_rule_that_steps_a_copy_is_marked_and_a_shallow_copy_is_refused():
    assert dtmec_ray.evaluate(Tries(dtmec_ray.fork), {"env": DrawsAhead}, episodes=2)["uses_simulator"].all()
    with pytest.raises(InputError, match="shallow copy"):
        returns(DrawsAhead, Tries(copy.copy))


def test_a_copy_of_an_env_that_draws_nothing_in_its_steps_is_fair():
    assert (returns("CartPole-v1", Tries(copy.deepcopy)) > 0).all()


def test_a_fork_keeps_the_state_that_ezpickle_would_lose():
    env = simple_spread_v4.parallel_env()
    env.reset(seed=0)
    actions = dict.fromkeys(env.agents, 1)
    env.step(actions)
    assert dtmec_ray.fork(env).step(actions)[1] == env.step(actions)[1]
