"""The fleet's envs under its options, with users who choose, and as a vector env."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import SyncVectorEnv

import dtmec_ray
from dtmec_ray import FleetAgent, FleetEnv, FleetParallelEnv, InputError
from dtmec_ray.problems.fleet.envs.single import FleetVectorEnv
from tests.problems.fleet.tiny import COMBINATIONS, SHARED

PLAIN = SHARED | {"fading": None, "sharing": "seats", "offloading": "binary"}


@pytest.mark.parametrize("options", COMBINATIONS, ids=lambda keys: "+".join(keys) or "none")
@pytest.mark.parametrize("actions", ["discrete", "continuous"])
@pytest.mark.parametrize("agents", ["uavs", "all"])
def test_the_return_is_the_audited_objective_of_the_same_actions(options, actions, agents):
    instance, env = dtmec_ray.instance(PLAIN | options), FleetEnv(PLAIN | options, actions=actions, agents=agents)
    env.action_space.seed(0)
    script = [env.action_space.sample() for _ in range(instance.slots)]
    seen, steps = [env.reset(options={"instance": instance})[0]], [env.step(action) for action in script]
    seen += [step[0] for step in steps[:-1]]

    def act(observation):
        assert np.array_equal(observation, seen.pop(0))
        return script.pop(0)

    agent = FleetAgent(act, actions=actions, agents="one_for_all" if agents == "all" else "one")
    objective_j = dtmec_ray.solve(instance, agent).summary["objective_j"]
    assert -sum(step[1] for step in steps) == pytest.approx(objective_j, rel=1e-9)


def test_a_user_names_its_server_by_the_highest_score_and_its_share_by_the_last_number():
    env = FleetParallelEnv(SHARED, agents="all", actions="continuous")
    env.reset(seed=0)
    actions = {name: np.zeros(env.action_space(name).shape) for name in env.agents}
    actions["user_0"][[6, -1]], actions["user_1"][[2, -1]], actions["user_2"][[3, -1]] = (1, 0.5), (1, 9), (1, -1)
    env.step(actions)
    plan = env.source.episode().plan(0)
    assert (list(plan.mode[:4]), plan.uav[0], plan.device[1]) == ([2, 1, 0, 0], 1, 1)
    assert list(plan.share[:2]) == [0.75, 1]


@pytest.mark.parametrize("observation", ["raw", "sets"])
def test_observations_show_this_slots_fading_and_no_later(observation):
    instance, env = dtmec_ray.instance(SHARED), FleetEnv(SHARED, observation=observation, agents="all")
    first = env.reset(options={"instance": instance})[0]
    for link, gains in instance.fading.items():
        assert np.isin(np.log(gains[0]).astype(np.float32), first).all()
        other = replace(instance, fading=instance.fading | {link: np.concatenate([gains[:1], 2 * gains[1:]])})
        assert np.array_equal(env.reset(options={"instance": other})[0], first)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("actions", ["discrete", "continuous"])
def test_gymnasiums_own_check_where_users_choose(actions):
    env = FleetEnv(SHARED, agents="all", actions=actions, render_mode="rgb_array")
    env.spec = gym.spec("dtmec_ray/Fleet-v0")
    check_env(env, skip_render_check=True, skip_close_check=True)
    assert env.render().ndim == 3
    with pytest.raises(InputError, match="finite numbers, for UAVs and users"):
        env.step([0, 0, 0])


@pytest.mark.parametrize(
    "settings",
    [
        {"scenario": PLAIN},
        {"scenario": PLAIN | {"twin_error": {}}, "observation": "twin", "actions": "continuous"},
        {"scenario": SHARED, "agents": "all", "actions": "continuous"},
    ],
)
def test_the_vector_env_gives_what_separate_envs_give_across_episodes(settings):
    ours = gym.make_vec("dtmec_ray/FleetBatched-v0", 3, **settings)
    stock = gym.make_vec("dtmec_ray/Fleet-v0", 3, **settings)
    assert isinstance(ours, FleetVectorEnv)
    assert (ours.observation_space, ours.action_space) == (stock.observation_space, stock.action_space)
    assert np.array_equal(ours.reset(seed=5)[0], stock.reset(seed=5)[0])
    ours.action_space.seed(0)
    for _ in range(20):
        actions = ours.action_space.sample()
        (*got, info), (*expected, expected_info) = ours.step(actions), stock.step(actions)
        for one, other in zip(got, expected, strict=True):
            assert one == pytest.approx(other, rel=1e-6)
        assert {k: np.array(v.tolist()).tolist() for k, v in info.items() if k != "cost_j"} == {
            k: np.array(v.tolist()).tolist() for k, v in expected_info.items() if k != "cost_j"
        }
        assert info.get("cost_j", 0) == pytest.approx(expected_info.get("cost_j", 0))


def test_episodes_that_vary_get_separate_envs():
    envs = gym.make_vec("dtmec_ray/FleetBatched-v0", 2, scenario=PLAIN | {"vary": {"slots": {"randint": [2, 9]}}})
    assert isinstance(envs, SyncVectorEnv)
    assert len(envs.reset(seed=0)[0]) == 2


def test_the_plain_id_has_all_that_gymnasiums_vector_env_has():
    envs = gym.make_vec(
        "dtmec_ray/Fleet-v0",
        2,
        scenario=PLAIN,
        wrappers=[gym.wrappers.RecordEpisodeStatistics],
        vector_kwargs={"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP},
        max_episode_steps=1,
    )
    first, _ = envs.reset(seed=3)
    again, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert (again == first).all(axis=1).tolist() == [False, True]
    assert (len(envs.envs), len(envs.call("action_masks")), envs.get_attr("render_mode")) == (2, 2, (None, None))
    _, _, _, truncated, info = envs.step(envs.action_space.sample())
    assert truncated.all()
    assert info["final_info"]["episode"]["l"].tolist() == [1, 1]
