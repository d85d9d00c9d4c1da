from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

import dtmec_ray
from dtmec_ray.learning.policy_files import PolicyFiles
from tests.support.helpers import saved_controller, solved

ENV = "dtmec_ray/Diten-v0"
FORMS = [
    (o, a, s)
    for o in ("paper", "twin")
    for a in ("paper", "full")
    for s in ({}, {"user_budget_j": 1, "uav_budget_j": 6})
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("observation", "actions", "budgets"), FORMS)
def test_gymnasiums_checker_passes(observation, actions, budgets):
    env = gym.make(ENV, scenario={"slots": 5, **budgets}, observation=observation, actions=actions)
    check_env(env.unwrapped, skip_render_check=bool(budgets) or actions == "full")
    assert env.action_space.n == {"paper": 27, "full": 41}[actions]


@pytest.mark.parametrize(("observation", "actions", "budgets"), FORMS)
def test_rewards_add_up_to_the_audited_objective_even_if_the_mask_is_ignored(observation, actions, budgets):
    instance = dtmec_ray.instance({"slots": 5, **budgets})
    env = gym.make(ENV, scenario={"slots": 5, **budgets}, observation=observation, actions=actions, allocation="joint")
    chosen = np.random.default_rng(0).integers(env.action_space.n, size=30)
    seen, info = env.reset(options={"instance": instance})
    total_j, invalid = 0.0, []
    for step, action in enumerate(chosen):
        mask = info["action_mask"]
        assert mask.any()
        assert (seen[-len(mask) :] == mask).all()
        seen, reward, terminated, truncated, info = env.step(action)
        assert (info["invalid_action"], terminated, truncated) == (not mask[action], step == 29, False)
        assert seen in env.observation_space
        total_j -= reward
        invalid.append(info["invalid_action"])
    script = iter(chosen)
    result = dtmec_ray.solve(instance, dtmec_ray.GymAgent(lambda _: [next(script)], observation, actions))
    assert total_j == pytest.approx(result.summary["objective_j"])
    assert any(invalid)
    assert set(result.plan["mode"][invalid]) <= ({"local", "dropped"} if budgets else {"local"})


def test_the_papers_relay_action_takes_the_cheapest_point_with_flight():
    instance = dtmec_ray.instance(slots=1)

    def first_reward(actions, action):
        env = gym.make(ENV, actions=actions)
        env.reset(options={"instance": instance})
        return env.step(action)[1]

    assert first_reward("paper", 26) == max(first_reward("full", action) for action in range(26, 41))


def test_a_miss_stays_worse_than_a_dear_choice_after_shaping():
    def shaped(**keys):
        env = gym.make(ENV, scenario=keys, reward="shaped")
        env.reset(seed=0)
        return env.step(0)

    dear, late = shaped(user_kappa=1e-27), shaped(user_max_cpu_hz=1e8)
    assert (dear[4]["cost_j"] > 5, dear[4]["missed"], late[4]["missed"]) == (True, False, True)
    assert late[1] < dear[1]


def test_stable_baselines3_trains_on_it():
    from stable_baselines3 import DQN

    env = gym.make(ENV, scenario={"slots": 10}, reward="shaped")
    model = DQN("MlpPolicy", env, learning_rate=3e-3, gamma=0.5, seed=0, device="cpu")
    agent = dtmec_ray.GymAgent(lambda seen: model.predict(seen, deterministic=True)[0])
    before_j = dtmec_ray.evaluate(agent, episodes=3, slots=10)["objective_j"].mean()
    model.learn(1500)
    assert dtmec_ray.evaluate(agent, episodes=3, slots=10)["objective_j"].mean() < before_j / 2


@settings(max_examples=8)
@given(st.sampled_from(["twin_ddqn", "twin_ddqn_battery", "paper"]), st.integers(0, 100), st.integers(1, 9))
def test_later_slots_never_change_earlier_choices(name, seed, known):
    keys = {"slots": 10} | ({"user_budget_j": 3, "uav_budget_j": 15} if "battery" in name else {})
    first, other = dtmec_ray.instance(keys, seed), dtmec_ray.instance(keys, seed + 1, task_mbit=150)
    arrays = ("user_xy", "task_bits", "task_cycles_per_bit", "task_deadline_s")
    second = replace(
        first, **{a: np.concatenate([getattr(first, a)[:known], getattr(other, a)[known:]]) for a in arrays}
    )
    if name == "paper":
        weights = np.random.default_rng(0).normal(size=(51, 27))
        controller = dtmec_ray.GymAgent(lambda seen: (seen @ weights).argmax(axis=1)).controller
    else:
        controller = saved_controller(PolicyFiles.find(name, []))
    before, after = (solved(instance, controller, "joint").plan.rows() for instance in (first, second))
    assert before[: 6 * known] == after[: 6 * known]
    assert before[6 * known :] != after[6 * known :]


def test_it_renders_and_samples_under_its_boolean_mask():
    env = gym.make(ENV, scenario={"users": 3, "slots": 2}, render_mode="rgb_array")
    _, info = env.reset(seed=0)
    first = env.render()
    for _ in range(6):
        assert info["action_mask"].dtype == bool
        *_, info = env.step(env.action_space.sample(mask=info["action_mask"]))
        assert not info["invalid_action"]
    assert (first.shape, first.dtype) == ((384, 480, 3), np.uint8)
    assert (first != env.render()).any()
