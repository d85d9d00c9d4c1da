"""Schemes are compared on equal terms, or the table says how they differ."""

import gymnasium as gym
import numpy as np
import pytest

import dtmec_ray
from dtmec_ray.core.registry import load_scenario, problem_named
from tests.defaults.running import captions, latex, means, refusal, run, table


@pytest.mark.figures
def test_a_users_scheme_must_name_its_allocation_beside_another(case):
    case("unequal_allocation")
    assert "scheme Proposed: give its allocation" in refusal()
    assert "give its allocation" in refusal("schemes=[{name: copy, policy: greedy}, greedy]")
    run("schemes=[{name: Proposed, policy: 'mine:AlsoGreedy', allocation: alternating}, greedy]")
    assert table("comparisons")["saving"].item() == 0
    assert "Allocation" not in latex()
    done = run("schemes=[{name: Mine, policy: 'mine:AlsoGreedy', allocation: joint}, greedy]", out="two", figures=True)
    assert "Mine & joint &" in latex(out="two")
    assert "greedy & alternating &" in latex(out="two")
    assert "alternating" in done.out
    assert all("joint for Mine; alternating for greedy" in caption for caption in captions("two"))


@pytest.mark.parametrize(
    ("name", "scheme", "as_in_the_suite", "cost_j"),
    [
        ("wrong_twin_joint", "optimal", "optimal_robust", 107.0),
        ("budget_hindsight", "lookahead", "lookahead_causal", 538.1),
    ],
)
def test_the_default_allocation_is_that_of_the_suite(case, name, scheme, as_in_the_suite, cost_j):
    case(name)
    run()
    costs_j = means("objective_j")
    assert costs_j[scheme] == costs_j[as_in_the_suite] == pytest.approx(cost_j, abs=0.05)


@pytest.mark.parametrize(("scenario", "allocation"), [("stale_twin", "robust"), ("battery", "played")])
def test_the_api_has_the_same_default_allocation(scenario, allocation):
    instance = dtmec_ray.instance(scenario, slots=60)
    expected_j = dtmec_ray.solve(instance, "lookahead", allocation).summary["objective_j"]
    assert dtmec_ray.solve(instance, "lookahead").summary["objective_j"] == expected_j
    assert dtmec_ray.evaluate("lookahead", scenario, episodes=1, slots=60)["objective_j"].item() == expected_j


def test_a_sweep_that_brings_a_wrong_twin_brings_its_allocation():
    assert problem_named("diten").default_allocation(load_scenario("paper"), ["twin_error.spread"]) == "robust"
    assert problem_named("diten").default_allocation(load_scenario("paper"), ["uav_budget_j"]) == "played"


def test_a_budget_that_is_far_overshot_is_refused_and_another_budget_is_named(case):
    case("budget_overshoot")
    assert "one rollout played 2,048 episodes" in run(expect=2).err
    assert list(table()["scheme"]) == ["baseline"]
    schemes = [{"name": name, "learner": "mine:Rollouts", "args": {"n_steps": n}} for name, n in (("A", 11), ("B", 1))]
    run(f"schemes={schemes}", out="near")
    assert "Training episodes" in latex(out="near")
    assert "A & 55 &" in latex(out="near")
    assert "B & 50 &" in latex(out="near")


def test_a_budget_that_ends_before_the_first_update_is_refused(case):
    case("greedy_int_box")
    study = "tuning_without_updates.yaml"
    assert "400 steps, and the first update comes after 500" in refusal(study=study)
    assert "first update comes after 900" in refusal(
        "training.learning_starts=0", "training.steps_per_update=900", study=study
    )
    assert "asha compares settings at the first" in refusal(
        "training.episodes=60", "search.scheduler=asha", study=study
    )
    # Where episodes vary in length, only the trial can tell.
    varying = ["scenario.env=CartPole-v1", "search={}", "training.episodes=4"]
    assert "nothing would be learned" in run(*varying, study=study, expect=2).err
    assert table("results").query("selected").empty


@pytest.mark.figures
def test_schemes_that_use_the_simulator_are_marked_and_a_deep_copy_sees_no_future(case):
    case("clairvoyant")
    done = run("sweep.scenario.args.how=[array, in_step]", "evaluation.test_episodes=20", figures=True)
    for scheme in ("greedy", "deepcopy_rule"):
        assert f"{scheme}†" in done.out
        assert scheme.replace("_", r"\_") + r"$^\dagger$" in latex()
    assert "random†" not in done.out
    assert all("† Tries actions on copies" in caption for caption in captions())
    in_step = table().set_index(["scenario.args.how", "scheme"])["episode_return"]["in_step"]
    assert in_step.between(4, 6.2).all()


def test_a_box_action_is_clipped_and_a_result_beyond_the_bound_is_an_error(case):
    folder = case("illegal_action")
    assert "warning" not in run().err
    assert means()["Proposed"] == means()["full_power"] == pytest.approx(1.301, abs=1e-3)
    source = folder / "power.py"
    source.write_text(source.read_text().replace("np.log2(1 + self.gain))", "np.log2(1 + self.gain / 2))"))
    assert "above the env's own return_bound()" in run(out="wrong", expect=1).err


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ([], "does not reach the scheme Proposed"),
        (["schemes=[{name: Proposed, learner: 'mine:Learner'}, ppo]"], "does not reach the scheme Proposed"),
        (["sweep={}", "search.space={training.learning_rate: {uniform: [1, 2]}}"], "give it its own search"),
        (["sweep={}", "training.learning_rate=0.1"], "training.learning_rate has no effect"),
        (["schemes=[random]"], "has no effect on a scheme that does not train"),
        (["schemes=[ppo]", "sweep={training.epsilon_end: [0.1, 0.2]}"], "training.epsilon_end: has no effect on ppo"),
        (["schemes=[ppo]", "training.rllib.lr=0.1"], "has no effect beside training.rllib.lr"),
        (["schemes=[ppo]", "training.episodes=0"], "has no effect with training.episodes: 0"),
    ],
)
def test_a_varied_key_without_effect_is_refused(case, changes, cause):
    case("learner_not_tuned")
    assert cause in refusal(*changes)


@pytest.mark.parametrize(
    "changes",
    [
        [],
        ["sweep={}", "evaluation.sweep={scenario.task_spread: [0, 0.1]}"],
        ["sweep={}", "search={keep: all, space: {scenario.task_mbit: {uniform: [1, 2]}}}"],
        ["sweep={}", "scenario.vary={task_mbit: {uniform: [1, 2]}}"],
    ],
)
def test_a_varied_scenario_key_without_effect_is_refused(case, changes):
    case("void_sweep")
    assert "has no effect beside `tasks`" in refusal(*changes).partition("error:")[2]


def test_a_metric_is_summed_only_where_that_cannot_be_a_mistake(case):
    case("metric_sum")
    message = refusal()
    assert "scenario.metrics.mean_delay_s.over_steps" in message
    assert "total_energy_j never falls" in message
    assert "metrics.delay_s" not in message
    done = run("scenario.metrics.mean_delay_s.over_steps=mean", "scenario.metrics.total_energy_j.over_steps=last")
    assert table().loc[0, ["mean_delay_s", "total_energy_j"]].tolist() == pytest.approx([0.196, 100], abs=1e-3)
    assert "delay (s), sum per episode" in done.out
    assert "Delay (s), sum per episode & Mean delay (s) & Total energy (J)" in latex()


def test_a_value_that_all_agents_share_needs_over_agents(case):
    case("team_reward")
    message = refusal()
    assert "scenario.metrics.episode_return.over_agents" in message
    assert "scenario.metrics.energy_j.over_agents" in message
    run("scenario.metrics={episode_return: {over_agents: mean}, energy_j: {over_agents: mean}}")
    assert list(table()["energy_j"]) == pytest.approx([75, 60], abs=0.3)
    assert list(table()["episode_return"]) == pytest.approx([-75, -60], abs=0.3)
    run("scenario.metrics={episode_return: {over_agents: sum}, energy_j: {over_agents: sum}}")
    assert list(table()["energy_j"]) == pytest.approx([150, 300], abs=1.5)


def test_a_test_episode_that_was_trained_on_is_refused(case):
    case("reuse_overlap")
    assert "scenario.reuse: true" in refusal(study="without_reuse.yaml")
    assert "test episode 0 is also a training episode" in refusal()

    def split(validation, test):
        return f"scenario.split_args={{validation: {{first_day: {validation}}}, test: {{first_day: {test}}}}}"

    assert "test episode 0 is also a training episode" in refusal(split(500, 59))
    assert "test episode 5 is also a validation episode" in refusal(split(505, 500))
    run(split(500, 60), "evaluation.test_episodes=200")
    assert list(means()) == pytest.approx([0.25, 0.25], abs=0.07)


class Recorded(gym.Env):
    """Each episode replays one of a few days, which its seed picks."""

    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(2)
    days = np.random.default_rng(0).random((8, 6, 1), dtype=np.float32)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.day = self.days[self.np_random.integers(8)]
        self.slot = 0
        return self.day[0], {}

    def step(self, action):
        self.slot += 1
        return self.day[self.slot], float(self.day[self.slot, 0]), False, self.slot == 5, {}


def test_recorded_days_that_a_seed_picks_count_once_and_are_not_trained_on():
    problem = problem_named("custom")
    world = problem.world(load_scenario({"env": Recorded}))
    rows = dtmec_ray.evaluate("random", {"env": Recorded}, episodes=40)
    assert list(rows["episode_group"]) == list(rows["episode_return"].factorize()[0])
    with pytest.raises(dtmec_ray.InputError, match="also a training episode"):
        problem.check_episodes(world, {"test": 5, "train": 20})


@pytest.mark.parametrize("env", ["FrozenLake-v1", "Taxi-v3", "Blackjack-v1", "CartPole-v1"])
def test_episodes_that_are_equal_by_chance_are_independent(env):
    problem = problem_named("custom")
    world = problem.world(load_scenario({"env": env}))
    found = problem.check_episodes(world, {"test": 50, "validation": 10, "train": 200})
    assert (list(found.groups), list(found.notes)) == ([], [])


def test_a_wrapper_that_normalises_rewards_is_refused(case):
    folder = case("reward_wrapper")
    assert "take off the wrapper NormalizeReward" in refusal()
    assert "take off the wrapper NormalizeReward" in refusal("scenario.reuse=true")
    with (folder / "wrapped.py").open("a") as module:
        module.write(
            "\nclass Scaled(gym.RewardWrapper):\n    seen = 0\n    def reward(self, reward):\n"
            "        self.seen += abs(reward)\n        return reward / self.seen\n"
            "def own():\n    return Scaled(Cost())\n"
        )
    assert "take off the wrapper Scaled" in refusal("scenario.env=wrapped:own", "scenario.reuse=true")
    run("scenario.env=wrapped:Cost")
    assert list(means()) == pytest.approx([-200, -2000], rel=0.02)
