"""Agents that were trained elsewhere, and the envs that they were trained on."""

import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import dtmec_ray
from dtmec_ray import InputError, InputWarning
from dtmec_ray.problems.offloading.analysis.suite import fitting, load_suite


class Counting(dtmec_ray.FleetAgent):
    """Stands for an LSTM's state or a stack of frames."""

    steps = 0

    def reset(self):
        self.steps = 0

    def act(self, seen):
        self.steps += 1
        return [2 if self.steps <= 10 else 0] * 3


def test_a_fleet_agents_state_ends_with_its_episode():
    wrapped = Counting()
    for policy in (Counting(), Counting, dtmec_ray.FleetAgent(wrapped.act, reset=wrapped.reset)):
        found = dtmec_ray.evaluate(policy, "fleet", episodes=2, slots=20)["objective_j"]
        assert list(found) == pytest.approx([542.4, 533.7], abs=0.05)


def test_the_papers_policies_and_agents_are_reset_before_each_episode_too():
    calls = []

    class Rule:
        def reset(self):
            calls.append("reset")

        def choose(self, decision):
            calls.append(1)
            return 0

    def act(seen):
        calls.append(len(seen))
        return [0] * len(seen)

    for policy in (Rule(), dtmec_ray.GymAgent(act, reset=Rule().reset)):
        calls.clear()
        dtmec_ray.evaluate(policy, episodes=2, users=1, slots=2)
        assert calls == ["reset", 1, 1] * 2


def test_a_reset_that_needs_arguments_is_not_ours_to_call():
    class Rule:
        def reset(self, seed):
            raise AssertionError

        def move(self, view):
            return view.uav_points

    found, hover = (dtmec_ray.evaluate(policy, "fleet", episodes=1, slots=2) for policy in (Rule(), "hover"))
    assert found.equals(hover)


@pytest.mark.filterwarnings("error::dtmec_ray.errors.InputWarning")
def test_an_observation_that_was_not_named_is_refused_where_both_have_one_size():
    def score(users, **named):
        agent = dtmec_ray.FleetAgent(lambda seen: [0, 0], **named)
        dtmec_ray.evaluate(agent, "fleet", uavs=2, users=users, slots=2, episodes=1)

    score(6, observation="raw")
    score(7)
    with pytest.raises(dtmec_ray.InputError, match="have the same size here"):
        score(6)


def test_the_suite_leaves_out_a_scenario_that_an_agent_does_not_fit():
    agent = dtmec_ray.FleetAgent(lambda seen: seen @ np.zeros((357, 6)), actions="continuous")
    with pytest.warns(InputWarning, match="left out fleet_large"):
        assert [entry.name for entry in fitting(load_suite(), agent, named=False)] == ["fleet"]
    with pytest.raises(InputError, match="fleet_large"):
        dtmec_ray.benchmark(agent, "fleet_large")


def test_a_fleets_agent_on_the_papers_problem_is_told_what_to_add():
    agent, keys = dtmec_ray.FleetAgent(lambda seen: [0, 0, 0]), {"users": 4, "slots": 8}
    with pytest.raises(InputError, match="add base: fleet"):
        dtmec_ray.evaluate(agent, keys, episodes=1)
    found = dtmec_ray.evaluate(agent, keys | {"base": "fleet"}, episodes=1)["objective_j"][0]
    assert found == pytest.approx(73.076, abs=1e-3)


def test_unseeded_copies_play_different_episodes_and_a_later_copy_the_same():
    def first_observations(env):
        copies = [pickle.loads(pickle.dumps(env)) for _ in range(4)]  # As SuperSuit makes them.
        return [len({copy.reset()[0]["uav_0"].tobytes() for copy in copies}) for _ in range(2)]

    env = dtmec_ray.FleetParallelEnv({"slots": 4})
    assert first_observations(env) == [4, 4]
    env.reset()
    assert first_observations(env) == [1, 1]
    assert isinstance(env.np_random, np.random.Generator)


def arrays_in(value):
    if isinstance(value, dict | tuple):
        return [array for inner in (value.values() if isinstance(value, dict) else value) for array in arrays_in(inner)]
    return [value] if isinstance(value, np.ndarray) else []


@pytest.mark.parametrize(
    ("make", "action", "asked"),
    [
        (lambda: dtmec_ray.DitenEnv({"slots": 3}), 0, "action_masks"),
        (lambda: dtmec_ray.FleetEnv({"slots": 3}), [1, 2, 3], "action_masks"),
        (lambda: dtmec_ray.FleetParallelEnv({"slots": 3}), {"uav_0": 1, "uav_1": 2, "uav_2": 3}, "state"),
    ],
)
def test_changing_what_an_env_returns_changes_nothing_in_it(make, action, asked):
    def play(spoil):
        env, seen = make(), []
        for call in (lambda: env.reset(seed=0), *[getattr(env, asked), lambda: env.step(action)] * 2):
            seen.append(repr(answer := call()))
            for array in arrays_in(answer) if spoil else ():
                array[...] = 0
        return seen

    assert play(spoil=True) == play(spoil=False)


def test_the_id_with_its_module_works_in_a_process_that_did_not_import_us():
    code = "import gymnasium; print(gymnasium.make('dtmec_ray:dtmec_ray/Fleet-v0').reset()[0].shape)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "(357,)\n"
    assert "dtmec_ray/Fleet-v0" in gym.registry
