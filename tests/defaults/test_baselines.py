"""Baselines get what their papers give them."""

from unittest import mock

import numpy as np
import pytest

from dtmec_ray.core.registry import load_scenario, problem_named
from dtmec_ray.learning.on_policy import advantages
from dtmec_ray.learning.replay import ArrayReplay
from dtmec_ray.learning.runner import completed
from tests.defaults.running import means, refusal, run, table


def test_greedy_tries_every_integer_of_a_box(case):
    case("greedy_int_box")
    run()
    assert list(means("cores")) == [3, 3]


def test_a_reward_goes_to_the_last_action_of_an_agent_that_waits(case):
    case("turn_based_rllib_env")
    run("seeds=[0]", "sweep.scenario.args.delay=[1]", "evaluation.test_episodes=5")
    assert means()[["ppo", "ddqn"]].tolist() == [19, 19]
    assert "act in turn" in refusal("schemes=[maddpg]")
    assert "act in turn" in refusal("schemes=[ddqn]", "training.rllib.n_step=2")


def test_transitions_of_two_agents_in_turn_by_hand():
    def step(acted, rewards, next_obs, waiting, ended=False):
        return {
            "acted": np.array(acted),
            "rewards": np.array(rewards, float),
            "new_obs": np.array(next_obs, float),
            "terminateds": np.array(waiting) | ended,
            "left": np.array(waiting) | ended,
            "ended": np.array([ended, ended]),
        } | ({"waiting": np.array(waiting)} if any(waiting) else {})

    first, second, third = completed(
        [
            step([True, False], [1, 0], [0, 11], [True, False]),
            step([False, True], [2, 4], [12, 0], [False, True]),
            step([True, False], [8, 16], [0, 0], [False, False], ended=True),
        ]
    )
    assert (first["rewards"][0], first["new_obs"][0], first["terminateds"][0]) == (3, 12, False)
    assert (second["rewards"][1], second["terminateds"][1]) == (20, True)
    assert third["rewards"][0] == 8
    # Waiting is not discounted: the first agent's return is 3 + 0.5 x 8.
    steps = (first, second, third)
    rewards = np.concatenate([each["rewards"] for each in steps])
    ended, left, acted = ([each[key] for each in steps] for key in ("ended", "left", "acted"))
    values = np.array([1.0, 9, 9, 2, 3, 9])
    returns = advantages(rewards, values, ended, 0.5, 1.0, left, acted) + values
    assert returns[[0, 3, 4]].tolist() == [7, 20, 8]


def ends(case):
    case("pettingzoo_no_final_observation")
    return {"env": "ends:Env", "metrics": {"episode_return": {"over_agents": "mean"}}}


def test_a_truncated_agent_without_a_last_observation_keeps_the_one_before(case):
    world = problem_named("custom").world(load_scenario(ends(case)))
    with world.draw("train", 0).start() as episode:
        while not episode.ended:
            _, terminated = episode.step({"a": 0, "b": 0})
    assert not terminated.any()
    assert episode.rows[:, 0] == pytest.approx([5e8, 5e8])


def test_a_batch_of_maddpg_has_batch_size_joint_transitions(case):
    training = {"episodes": 4, "checkpoints": 1, "learning_starts": 6, "batch_size": 16, "hidden": [4]}
    study = {"scenario": ends(case), "schemes": ["maddpg"], "training": training, "evaluation": {"test_episodes": 1}}
    with open("study.yaml", "w") as file:
        file.write(repr(study))
    with mock.patch.object(ArrayReplay, "columns", autospec=True, side_effect=ArrayReplay.columns) as columns:
        run()
    assert {len(call.args[1]["rows"]) for call in columns.call_args_list} == {16 * 2}
    assert len(table()) == 1
