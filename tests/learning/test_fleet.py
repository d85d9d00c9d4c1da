"""The fleet's learners, and learning over a range of scenarios."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.utils.postprocessing.value_predictions import compute_value_targets

import dtmec_ray
from dtmec_ray import InputError, InputWarning
from dtmec_ray.execution.preflight import preflight
from dtmec_ray.learning.networks import SetNetwork
from dtmec_ray.learning.on_policy import advantages
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.learning.runner import envs_for
from dtmec_ray.learning.trial_config import algorithm_config
from dtmec_ray.problems.offloading.analysis.explain import solutions
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.studies.policies import BuiltInRule, held_out

FLEET = {
    "problem": "fleet",
    "users": 5,
    "uavs": 2,
    "slots": 12,
    "area_m": [480, 480],
    "hover_points": {"grid": [12, 12]},
}
VARIED = {"slots": 8, "vary": {"users": {"randint": [2, 5]}, "uav_fly_power_w": {"loguniform": [0.01, 1]}}}


def work_of(scenario, scheme):
    return plan_work(load_study({"scenario": scenario, "schemes": [scheme]}))


def trainer(name, scenario=FLEET, **training):
    keys = {"episodes": 1000, "checkpoints": 1, "parallel_episodes": 2, "batch_size": 16, "hidden": [16]}
    keys |= {} if name.startswith("mappo") else {"learning_starts": 0}
    (job,) = work_of(scenario, {"name": name, "training": keys | training}).trials.values()
    return RllibTrainer(job.world, job.agent, job.training, job.seed)


def objective_j(run, policy, episodes=4):
    return np.mean(
        [s.audit.objective_j for s in solutions(held_out(run.world, "validation", episodes), policy, "joint")]
    )


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("mappo", FLEET),
        ("sac", FLEET),
        ("twin_dqn", FLEET),
        ("twin_general", VARIED),
        ("td3", FLEET),
        ("maddpg", FLEET),
        ("mappo_sets", FLEET),
        ("sac_sets", FLEET),
        ("sac_shares", FLEET | {"offloading": "partial", "fading": {"air_k": 3}}),
    ],
)
def test_a_resumed_trial_is_the_undisturbed_one_and_its_policy_can_be_saved(name, scenario, tmp_path):
    whole = trainer(name, scenario)
    whole.advance()
    saved, halfway = whole.checkpoint(), whole.policy({}).weights
    whole.advance()
    resumed = trainer(name, scenario)
    resumed.restore(saved)
    resumed.advance()
    assert (resumed.episodes, resumed.env_steps) == (4, whole.env_steps)
    assert resumed.policy({}).weights == whole.policy({}).weights != halfway
    for file, content in whole.policy({}).contents().items():
        (tmp_path / file).write_bytes(content)
    assert objective_j(whole, PolicyFiles.find(str(tmp_path), []), 1) == objective_j(whole, whole.policy({}), 1)
    if name.endswith("_sets"):
        assert len(dtmec_ray.evaluate(tmp_path, FLEET, episodes=1, uavs=3, users=7)) == 1
    elif scenario is FLEET and name != "twin_dqn":
        with pytest.raises(InputError, match=r"trained for \(users, uavs\) = \(5, 2\), not \(5, 3\)"):
            dtmec_ray.evaluate(tmp_path, FLEET, episodes=1, uavs=3)


@pytest.mark.parametrize(
    ("name", "keys", "rollouts"),
    [
        ("mappo", {"batch_size": 128, "learning_rate": 3e-3}, 12),
        ("sac", {"batch_size": 64, "learning_rate": 3e-3, "steps_per_update": 4}, 6),
    ],
)
def test_they_learn_to_leave_the_corner(name, keys, rollouts):
    run = trainer(
        name,
        FLEET | {"slots": 24, "area_m": [720, 720], "hover_points": {"grid": [18, 18]}},
        parallel_episodes=16,
        hidden=[32],
        **keys,
    )
    for _ in range(rollouts):
        run.advance()
    best_rule_j = min(objective_j(run, BuiltInRule(rule)) for rule in ("hover", "random"))
    assert objective_j(run, run.policy({})) < 0.95 * best_rule_j


@pytest.mark.parametrize(("every", "copies"), [(1, 240), (10, 24), (30, 8), (60, 4), (None, 8)])
def test_the_target_is_copied_as_often_as_target_every_says(monkeypatch, every, copies):
    made, scenario = [], FLEET | {"slots": 8, "uavs": 3}
    monkeypatch.setattr("ray.rllib.algorithms.dqn.dqn_learner.update_target_network", lambda **_: made.append(1))
    run = trainer("twin_ddqn", scenario, target_every=every, parallel_episodes=10)
    run.advance()
    assert (run.env_steps, len(made)) == (240, copies)


def test_the_advantages_are_rllibs():
    rewards, values = np.random.default_rng(0).normal(size=(2, 9, 1)).astype(np.float32)
    # RLlib ends an episode with an extra step.
    padded = [np.append(each, 0) for each in (values, rewards)]
    stock = compute_value_targets(*padded, np.arange(10) >= 8, np.zeros(10, dtype=bool), 0.9, 0.7)
    ended = list(np.arange(9)[:, None] == 8)
    assert advantages(rewards.ravel(), values.ravel(), ended, 0.9, 0.7) + values.ravel() == pytest.approx(
        stock[:9], abs=1e-5
    )


def test_mappos_critic_reads_the_state_and_sacs_actor_loss_leaves_its_critics_alone():
    module = trainer("mappo").module
    seen = torch.ones(2, module.spaces.features + 9)
    first, second = module.compute_values({"obs": seen, "state": torch.randn(2, module.spaces.state_size)})
    assert first != second
    module = trainer("sac").module
    module.for_loss({"obs": seen, "new_obs": seen, "actions": torch.zeros(2, 2)})["q_curr"].sum().backward()
    assert all(weights.grad is None for weights in module.critics.parameters())
    assert all(weights.grad is not None for weights in module.online.parameters())


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        (
            "mappo",
            [
                {"clip_param": 0.001},
                {"entropy_coeff": 1},
                {"lambda_": 0},
                {"num_epochs": 2},
                {"env_config": {"reward": "team"}},
            ],
        ),
        ("sac", [{"tau": 1}, {"initial_alpha": 5}, {"target_entropy": 9}, {"n_step": 3}]),
    ],
)
def test_rllibs_keys_change_the_weights(name, settings):
    weights = set()
    for rllib in ({}, *settings):
        run = trainer(name, FLEET | {"slots": 6}, rllib=rllib, **({"steps_per_update": 2} if name == "sac" else {}))
        run.advance()
        weights.add(run.policy({}).weights)
    assert len(weights) == 1 + len(settings)


@pytest.mark.filterwarnings("error::dtmec_ray.errors.InputWarning")
def test_savings_are_on_where_they_count_and_warned_of_where_they_do_not():
    def work(**env_config):
        return work_of(FLEET, {"name": "mappo", "training": {"rllib": {"env_config": env_config}}})

    for keys, savings in (({}, False), ({"reward": "team"}, True), ({"reward": "own", "savings": False}, False)):
        (job,) = work(**keys).trials.values()
        assert envs_for(algorithm_config(job.world, job.agent, job.training, 0)).settings.savings is savings
    with pytest.warns(InputWarning, match="savings: has no effect under reward: marginal"):
        preflight(work(savings=True))


@pytest.mark.parametrize(
    ("scenario", "scheme", "message"),
    [
        (FLEET, {"algorithm": "appo"}, "appo needs .*; these fit: ddqn, dqn, maddpg, mappo, matd3, ppo"),
        (FLEET, {"base": "sac", "actions": "discrete"}, "sac needs continuous"),
        (FLEET, {"base": "twin_ddqn", "observation": "raw"}, "mixture network needs observation: twin"),
        (FLEET, {"base": "mappo", "training": {"sampler": "stock"}}, "fast path alone"),
        (FLEET, {"base": "mappo", "training": {"rllib": {"kl_coeff": 1}}}, "kl_coeff: the fast path does not read it"),
        (FLEET, {"base": "sac", "training": {"rllib": {"alpha_lr": 1}}}, "use training.learning_rate"),
        (FLEET, {"base": "sac", "training": {"rllib": {"env_config": {"reward": "mine"}}}}, "reward"),
        ({}, {"algorithm": "mappo"}, "mappo needs several agents"),
        ({}, {"algorithm": "mapo"}, "unknown algorithm"),
        ({}, {"base": "paper_ddqn", "actions": "shortlist"}, "go only with each other"),
        (VARIED, {"base": "twin_ddqn"}, "episodes of several sizes"),
    ],
)
def test_what_cannot_train_is_refused_before_it_starts(scenario, scheme, message):
    with pytest.raises(InputError, match=message):
        preflight(work_of(scenario, {"name": "mine"} | scheme))


def test_untrained_twin_general_is_lookahead():
    run = trainer("twin_general", {"base": "battery", "slots": 8, "user_budget_j": 3, "uav_budget_j": 11})
    assert objective_j(run, run.policy({})) == pytest.approx(objective_j(run, BuiltInRule("lookahead")))


@pytest.mark.parametrize("env", ["dtmec_ray/Fleet-v0", "dtmec_ray/FleetParallel-v0"])
@pytest.mark.usefixtures("ray_here")
@pytest.mark.ray
def test_stock_rllib_trains_on_the_registered_envs(env):
    dtmec_ray.register_with_rllib()
    config = PPOConfig().environment(env, env_config={"scenario": FLEET}).env_runners(num_env_runners=0)
    config.training(train_batch_size_per_learner=24, minibatch_size=12, num_epochs=1)
    if "Parallel" in env:
        config.multi_agent(policies={"uav"}, policy_mapping_fn=lambda *_, **__: "uav")
    assert config.build_algo().train()["env_runners"]["episode_len_mean"] == 12


@pytest.mark.parametrize("algorithm", ["mappo", "ppo", "ddqn", "sac", "td3"])
def test_the_set_network_serves_any_number_of_users_and_uavs(algorithm):
    keys = {"parallel_episodes": 2, "batch_size": 16, "hidden": [8]}
    scheme = {"name": "own", "algorithm": algorithm, "network": "sets", "training": keys}
    scheme |= {"actions": "continuous"} if algorithm == "ppo" else {}
    (job,) = work_of(FLEET, scheme).trials.values()
    run = RllibTrainer(job.world, job.agent, job.training, job.seed)
    run.advance()
    for sizes in ({"uavs": 1, "users": 1}, {"uavs": 4, "users": 9, "fading": {"air_k": 1}}):
        rows = dtmec_ray.evaluate(run.policy({}), FLEET | sizes, episodes=1)
        assert (rows["objective_j"] >= rows["lower_bound_j"] * (1 - 1e-9)).all()


def test_the_set_network_does_not_depend_on_the_order_of_the_users():
    instance, env = dtmec_ray.instance(FLEET), dtmec_ray.FleetEnv(FLEET, observation="sets")
    arrays = ("user_xy", "task_bits", "task_cycles_per_bit", "task_deadline_s")
    reversed_ = replace(instance, **{name: getattr(instance, name)[:, ::-1] for name in arrays})
    network = SetNetwork(env.source.spaces, [8, 8])
    seen = [torch.from_numpy(env.reset(options={"instance": each})[0].reshape(2, -1)) for each in (instance, reversed_)]
    assert not torch.equal(*seen)
    assert torch.allclose(network(seen[0]), network(seen[1]), atol=1e-6)


def test_choosing_shares_needs_split_tasks():
    with pytest.raises(InputError, match="needs a scenario with offloading: partial"):
        preflight(work_of(FLEET, "sac_shares"))
