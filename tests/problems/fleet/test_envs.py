"""The fleet's PettingZoo and Gymnasium envs, and the scoring of agents that were trained on them."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test

import dtmec_ray
from dtmec_ray import FleetAgent, FleetEnv, FleetParallelEnv, InputError
from dtmec_ray.problems.fleet.envs.batch import EpisodeSource
from dtmec_ray.problems.fleet.planning.assignment import first_come
from tests.problems.fleet.tiny import SHARED

SMALL = {
    "problem": "fleet",
    "users": 6,
    "slots": 6,
    "uav_channels": 2,
    "area_m": [280, 280],
    "hover_points": {"grid": [7, 7]},
}
SETTINGS = [
    {},
    {"actions": "continuous", "observation": "twin", "reward": "marginal"},
    {
        "agents": "all",
        "reward": "own",
        "observation": "twin",
        "scenario": SMALL | {"twin_error": {}},
        "allocation": "robust",
    },
    {"agents": "all", "actions": "continuous", "scenario": SMALL | {"uavs": 1, "devices": [], "twin_error": {}}},
    {"observation": "sets", "reward": "marginal", "scenario": SHARED | {"slots": 6}},
    {"observation": "sets", "scenario": SMALL | {"uavs": 1, "devices": [], "twin_error": {}}},
    {"agents": "all", "actions": "continuous", "observation": "twin", "scenario": SHARED | {"slots": 6}},
]


def parallel(**settings):
    return FleetParallelEnv(**{"scenario": SMALL} | settings)


def by_looks(env):
    """An agent that is arbitrary, but a function of what it sees."""

    def drawn(space, rng):
        return rng.integers(space.n) if hasattr(space, "n") else rng.uniform(-1, 1, space.shape)

    def act(observations):
        rngs = {name: np.random.default_rng(seen.view(np.uint32)) for name, seen in observations.items()}
        return {name: drawn(env.action_spaces[name], rng) for name, rng in rngs.items()}

    return act


def play(env, act, instance):
    observations, _ = env.reset(seed=0, options={"instance": instance})
    seen, rewards, costs_j = [], [], []
    while env.agents:
        assert all(env.observation_space(name).contains(each) for name, each in observations.items())
        assert env.state_space.contains(env.state())
        seen.append(np.concatenate([*observations.values(), env.state()]))
        observations, paid, _, _, infos = env.step(act(observations))
        rewards.append(list(paid.values()))
        costs_j.append(infos["uav_0"]["cost_j"])
    return np.array(seen), np.array(rewards), np.array(costs_j)


@pytest.mark.parametrize("settings", SETTINGS)
def test_pettingzoos_own_tests(settings):
    parallel_api_test(parallel(**settings), num_cycles=10)
    parallel_seed_test(lambda: parallel(**settings), num_cycles=10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("settings", [{"render_mode": "rgb_array"}, {"actions": "continuous", "observation": "twin"}])
def test_gymnasiums_own_check(settings):
    env = gym.make("dtmec_ray/Fleet-v0", scenario=SMALL, **settings).unwrapped
    check_env(env)
    assert env.action_space.contains(env.action_space.sample(mask=env.reset()[1].get("action_mask")))


@pytest.mark.parametrize("settings", [{}, {"actions": "continuous"}, {"agents": "all"}])
def test_the_rewards_add_up_to_the_audited_objective_of_the_same_agent(settings):
    instance, env = dtmec_ray.instance(SMALL), parallel(**settings)
    _, team, costs_j = play(env, by_looks(env), instance)
    agent = FleetAgent(by_looks(env), **{"agents": "uavs"} | settings)
    assert costs_j.sum() == pytest.approx(dtmec_ray.solve(instance, agent).summary["objective_j"], rel=1e-6)
    assert team == pytest.approx(np.broadcast_to(-costs_j[:, None], team.shape))
    own = play(parallel(reward="own", **settings), by_looks(env), instance)[1]
    assert own.sum(axis=1) == pytest.approx(-costs_j)
    saved = play(parallel(reward="own", savings=True, **settings), by_looks(env), instance)[1]
    local_j = dtmec_ray.solve(instance, "local").summary["objective_j"] - 0.002 * 168.484 * 2 * 6 * 3
    assert saved.sum() == pytest.approx(local_j - costs_j.sum(), rel=1e-6)


def test_a_marginal_reward_is_what_the_fleet_would_lose_without_that_uav():
    both, one = (dtmec_ray.instance(SMALL, uavs=len(starts), uav_start=starts) for starts in ([8, 40], [8]))
    env = parallel(scenario=SMALL | {"uavs": 2}, reward="marginal")
    rewards = play(env, lambda seen: dict.fromkeys(seen, 0), both)[1]
    with_j, without_j = (dtmec_ray.solve(instance, "hover").summary["objective_j"] for instance in (both, one))
    assert rewards[:, 1].sum() == pytest.approx(without_j - with_j)


def test_moves_and_velocities_lead_where_they_say():
    """Points are 40 m apart in rows of 7, and a UAV reaches 60 m."""
    env = FleetEnv(SMALL | {"uav_start": [0, 24, 24]})
    assert [list(mask) for mask in env.reset()[1]["action_mask"][:2]] == [[1, 1, 1, 1, 0, 0, 0, 0, 0], [1] * 9]
    env.step([5, 1, 4])
    assert list(env.source.episode().points[0]) == [0, 25, 30]
    env = FleetEnv(SMALL | {"uav_start": [0, 24, 24]}, actions="continuous")
    env.reset()
    env.step([0.3, 0.3, 0.4, 0, 0, -9])
    assert list(env.source.episode().points[0]) == [0, 25, 17]


def test_a_user_who_finds_no_seat_runs_locally():
    instance = dtmec_ray.instance(SMALL, users=7)  # Options: 1-4 devices, 5-7 UAVs, 8-10 relays.
    assert first_come(np.array([[1, 1, 5, 8, 5, 9, 2]]), instance).tolist() == [[1, 0, 5, 8, 0, 9, 2]]


@pytest.mark.parametrize("settings", SETTINGS)
def test_no_observation_depends_on_a_later_slot_or_a_hidden_error(settings):
    env = parallel(**settings)
    first = env.source.draw("test", 0)
    later = (np.arange(6) >= 3)[:, None]
    errors = first.twin_error and replace(first.twin_error, real={})
    second = replace(
        first,
        task_bits=first.task_bits * (1 + later / 4),
        user_xy=first.user_xy + 9 * later[..., None],
        twin_error=errors,
    )
    before, after = (play(env, by_looks(env), instance)[0] for instance in (first, second))
    assert (before[:3] == after[:3]).all()
    assert (before[3] != after[3]).any()


@pytest.mark.parametrize("observation", ["raw", "twin"])
def test_a_batch_is_its_single_episodes_and_no_size_follows_the_grid(observation):
    episodes = EpisodeSource(SMALL, observation=observation, reward="own")
    instances, moves = (
        [episodes.draw("train", n) for n in range(3)],
        np.random.default_rng(0).integers(9, size=(6, 3, 3)),
    )
    together, alone = episodes.batch(instances, [0, 1, 2]), episodes.batch(instances[2:], [2])
    for actions in moves:
        assert together.observe()[6:] == pytest.approx(alone.observe())
        assert together.step(actions)[6:] == pytest.approx(alone.step(actions[2:]))
    assert (
        EpisodeSource(SMALL | {"hover_points": {"grid": [9, 9]}}, observation=observation).spaces.gym_spaces()
        == episodes.spaces.gym_spaces()
    )


def test_the_twins_observation_holds_lookaheads_choice():
    def act(observation):
        rows = observation.reshape(3, -1)
        return rows[:, :36].reshape(3, 9, 4)[..., :2].sum(axis=2).argmax(axis=1)

    keys = {"scenario": SMALL, "episodes": 2, "uav_start": [0, 20, 44], "area_m": [600, 600], "uav_speed_mps": 61}
    ours, rule = (
        dtmec_ray.evaluate(policy, **keys)["objective_j"] for policy in (FleetAgent(act, "twin"), "lookahead")
    )
    assert list(ours) == pytest.approx(list(rule))


def step(env, action):
    env.reset()
    env.step(action)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: step(FleetEnv(SMALL), [0, 9, 0]), "an integer from 0 to 8 for each UAV"),
        (lambda: step(FleetEnv(SMALL), [0, 0.5, 0]), "an integer from 0 to 8 for each UAV"),
        (lambda: step(FleetEnv(SMALL, actions="continuous"), [np.nan] * 6), "2 finite numbers"),
        (lambda: step(parallel(), {"uav_0": 0}), "one for each of uav_0 to uav_2"),
        (lambda: FleetEnv("paper"), "needs problem: fleet"),
        (lambda: FleetEnv(SMALL, reward="own"), "reward: one agent allows only team"),
        (lambda: parallel(rewards="own"), "did you mean 'reward'"),
        (lambda: parallel(agents="all", reward="marginal"), "needs the exact assignment"),
        (lambda: parallel().reset(options={"instance": dtmec_ray.instance(SMALL, users=2)}), "instance differs"),
        (lambda: FleetAgent(print, actions="full"), "actions"),
        (lambda: dtmec_ray.evaluate(FleetAgent(lambda _: [0]), SMALL, episodes=1), "for each UAV"),
    ],
)
def test_bad_use_is_refused_by_name(act, message):
    with pytest.raises(InputError, match=message):
        act()
