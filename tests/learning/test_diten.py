import numpy as np
import pytest
import torch
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.env.single_agent_episode import SingleAgentEpisode

import dtmec_ray
from dtmec_ray.core.registry import load_scenario
from dtmec_ray.errors import RunError
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.learning.replay import ArrayReplay
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.problems.diten.solve import DitenCase
from dtmec_ray.problems.diten.training import TWIN_DEFAULTS
from dtmec_ray.problems.offloading.layout import build_world
from dtmec_ray.problems.offloading.training import OffloadingTraining
from dtmec_ray.reporting.statistics import interval
from tests.support.helpers import saved_controller, solved

SMALL = {"users": 2, "slots": 10, "devices": [[400, 400]], "hover_points": [[750, 450]]}


def trainer(algorithm="ddqn", network="mlp", seed=0, scenario=SMALL, **training):
    twin = network == "twin"
    agent = AgentConfig(algorithm, network, *(("twin", "full") if twin else ("paper", "paper")), "joint")
    keys = (TWIN_DEFAULTS if twin else {"hidden": [32]}) | {"batch_size": 32, "learning_starts": 40, "episodes": 1000}
    return RllibTrainer(build_world(load_scenario(scenario)), agent, OffloadingTraining(**keys | training), seed)


def transitions(module, count, rng):
    width = module.spaces.features
    seen = rng.normal(size=(2, count, width + module.spaces.actions)).astype(np.float32)
    actions = rng.integers(module.spaces.actions, size=count)
    seen[..., width:] = rng.random((2, count, module.spaces.actions)) < 0.6
    seen[:, np.arange(count), width + actions] = 1
    rewards = rng.normal(size=count).astype(np.float32)
    return {
        "obs": seen[0],
        "new_obs": seen[1],
        "actions": actions,
        "rewards": rewards,
        "terminateds": rng.random(count) < 0.2,
    }


def tensors(columns):
    ones = torch.ones(len(columns["rewards"]))
    return {key: torch.as_tensor(value) for key, value in columns.items()} | {"weights": ones, "n_step": ones}


@pytest.mark.parametrize(("algorithm", "bootstrap"), [("ddqn", 2.0), ("dqn", 7.0)])
def test_the_targets_differ_as_they_should_and_skip_masked_actions(algorithm, bootstrap):
    run = trainer(algorithm, discount=0.5)
    # Action 3 is best for both networks but masked. Then the online one prefers 1, and the target 2.
    for network, values in ((run.module.online, [1.0, 5.0, 3.0, 90.0]), (run.module.target, [0.0, 2.0, 7.0, 90.0])):
        network.body[-1].weight.data.zero_()
        network.body[-1].bias.data = torch.tensor(values)
    seen = np.zeros((2, run.module.spaces.features + 4), dtype=np.float32)
    seen[:, -4:] = [1, 1, 1, 0]
    batch = {"obs": seen, "new_obs": seen, "actions": [0, 0], "rewards": [-1.0, -1.0], "terminateds": [False, True]}
    expected = ((1 - (-1 + 0.5 * bootstrap)) ** 2 + (1 - -1) ** 2) / 2
    assert run.algorithm.learner.update_on(tensors(batch), 0)["loss"] == pytest.approx(expected)


@pytest.mark.parametrize(("algorithm", "loss"), [("ddqn", "mse"), ("dqn", "huber")])
def test_the_fast_path_makes_the_same_update_as_the_stock_learner(algorithm, loss):
    fast, stock = (trainer(algorithm, sampler=sampler, loss=loss, target_every=2) for sampler in ("fast", "stock"))
    assert type(stock.algorithm).__module__.startswith("ray.rllib")
    start = {name: value.clone() for name, value in fast.module.state_dict().items()}
    rng = np.random.default_rng(0)
    for update in range(1, 6):
        columns = transitions(fast.module, 32, rng)
        fast.algorithm.learner.update_on(tensors(columns), 2 * update)
        episodes = [
            SingleAgentEpisode(
                observations=[seen, following],
                actions=[action],
                rewards=[reward],
                terminated=bool(end),
                extra_model_outputs={"weights": [1.0], "n_step": [1]},
                len_lookback_buffer=0,
            ).to_numpy()
            for seen, following, action, reward, end in zip(*columns.values(), strict=True)
        ]
        stock.algorithm.learner_group.update(
            episodes=episodes, timesteps={"num_env_steps_sampled_lifetime": 2 * update}
        )
    for name, value in fast.module.state_dict().items():
        assert torch.allclose(value, stock.module.state_dict()[name], atol=1e-6)
        assert (value - start[name]).abs().max() > 1e-3


@pytest.mark.slow
def test_the_fast_and_the_stock_learning_curves_agree_within_seed_noise():
    cases = [DitenCase(dtmec_ray.instance(SMALL, seed)) for seed in range(5)]

    def curve(sampler, seed):
        run, points = trainer(sampler=sampler, seed=seed, learning_rate=5e-3, parallel_episodes=2, target_every=20), []
        for stop in (0, 10, 20):
            while run.episodes < stop:
                run.advance()
            controller = saved_controller(run.policy({}))
            points.append(np.log(np.mean([solved(case, controller, "joint").audit.objective_j for case in cases])))
        return points

    fast, stock = (np.array([curve(sampler, seed) for seed in range(4)]) for sampler in ("fast", "stock"))
    assert (fast[:, 0] == stock[:, 0]).all()
    learned = fast[:, 0].mean() - fast[:, -1].mean()
    assert learned > 1
    for stop in (1, 2):
        difference = interval(fast[:, stop] - stock[:, stop])
        assert difference.low <= 0 <= difference.high
    assert abs(difference.mean) < learned / 4


def test_exploration_draws_every_allowed_action_and_no_other():
    module = trainer(epsilon_start=1, epsilon_end=1).module
    module.online.body[-1].weight.data.zero_()
    module.online.body[-1].bias.data.zero_()  # RLlib's own exploration never draws an action whose value is 0.
    seen = np.zeros((3000, module.spaces.features + 4), dtype=np.float32)
    seen[:, -4:] = [1, 0, 1, 1]
    actions = module.forward_exploration({"obs": torch.from_numpy(seen)}, t=0)["actions"]
    assert np.bincount(actions) / 3000 == pytest.approx([1 / 3, 0, 1 / 3, 1 / 3], abs=0.03)


def test_epsilon_falls_by_the_papers_step_each_slot_and_there_is_one_update_a_slot():
    run = trainer(learning_starts=0)
    assert run.advance()["epsilon"] == pytest.approx(0.95 - 1e-4 * 10 * 10)
    assert {int(state["step"]) for state in run.algorithm.learner.get_optimizer().state.values()} == {10 * 10}


@pytest.mark.parametrize("budgets", [{}, {"user_budget_j": 2, "uav_budget_j": 12}])
def test_the_untrained_twin_network_is_myopic(budgets):
    controller = saved_controller(trainer(network="twin").policy({}))
    instance = dtmec_ray.instance(slots=10, **budgets)
    assert solved(instance, controller, "joint").plan.rows() == solved(instance, "myopic", "joint").plan.rows()


def test_the_twin_network_learns_to_beat_myopic():
    run = trainer(network="twin", scenario="paper", batch_size=128)
    while run.episodes < 20:
        run.advance()
    cases = [DitenCase(run.world.draw("validation", number)) for number in range(10)]
    twin, myopic = (
        sum(solved(c, p, "joint").audit.objective_j for c in cases)
        for p in (saved_controller(run.policy({})), "myopic")
    )
    assert twin < 0.96 * myopic


PRIORITISED = {"replay_buffer_config": {"type": "PrioritizedEpisodeReplayBuffer", "alpha": 0.5, "beta": 0.5}}


@pytest.mark.parametrize(
    ("how", "settings"),
    [
        (
            {},
            [
                {"dueling": True},
                {"n_step": 3},
                PRIORITISED,
                {"tau": 0.5},
                {"grad_clip": 0.01},
                {"double_q": False},
                {"lr": 0.01},
                {"gamma": 0.1},
                {"td_error_loss_fn": "huber"},
                {"replay_buffer_config": {"capacity": 30}},
            ],
        ),
        ({"sampler": "stock"}, [{"dueling": True}, PRIORITISED, {"training_intensity": 64}]),
        (
            {"algorithm": "ppo", "batch_size": 60},
            [{"clip_param": 0.001}, {"lambda_": 0.5}, {"entropy_coeff": 1}, {"num_epochs": 2}],
        ),
    ],
    ids=["fast", "stock", "ppo"],
)
def test_rllib_keys_that_are_read_change_the_weights(how, settings):
    def weights(rllib):
        short = {"num_epochs": 4} if "algorithm" in how else {}
        run = trainer(rllib=short | rllib, target_every=5, parallel_episodes=4, **how)
        while run.episodes < 3:
            run.advance()
        scores = run.take_episodes()[0]
        assert scores["objective_j"] > 100 * scores["misses"] >= 0
        policy = run.policy({})
        assert solved(run.world.draw("test", 0), saved_controller(policy), "joint").audit.objective_j > 0
        return policy.weights

    found = [weights(rllib) for rllib in ({}, {}, *settings)]
    assert found[0] == found[1]
    assert len(set(found)) == 1 + len(settings)


def test_ppos_critic_learns_however_far_off_it_is():
    def gain(**rllib):
        run = trainer("ppo", batch_size=40, rllib={"num_epochs": 2, "lambda_": 1} | rllib, discount=0)
        run.module.critic[-1].bias.data.fill_(1000)
        run.advance()
        return 1000 - run.module.critic[-1].bias.item()

    assert gain() > 0
    assert gain(vf_clip_param=10) == 0  # RLlib's default.


@pytest.mark.usefixtures("ray_here")
@pytest.mark.ray
def test_a_subclass_of_the_env_trains_under_rllib():
    class Doubled(dtmec_ray.DitenEnv):
        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, 2.0, *rest

    config = PPOConfig().environment(Doubled, env_config={"scenario": {"users": 3, "slots": 10}})
    config.env_runners(num_env_runners=0).training(train_batch_size_per_learner=60, minibatch_size=30, num_epochs=1)
    assert config.build_algo().train()["env_runners"]["episode_return_mean"] == 60


@pytest.mark.parametrize("kind", [{}, {"network": "twin"}, {"rllib": PRIORITISED | {"n_step": 2, "dueling": True}}])
def test_a_restored_trial_goes_on_exactly(kind):
    keys = kind | {"target_every": 7, "replay_size": 150}
    first = trainer(**keys)
    first.advance()
    saved = first.checkpoint()
    first.advance()
    second = trainer(**keys)
    second.restore(saved)
    second.advance()
    assert (second.episodes, second.policy({}).weights) == (20, first.policy({}).weights)


@pytest.mark.parametrize("algorithm", ["ppo", "appo", "impala"])
@pytest.mark.ray
def test_other_rllib_algorithms_train_the_same_network(algorithm, request):
    if algorithm != "ppo":
        with pytest.raises(RunError, match="cannot train --in-process"):
            trainer(algorithm, batch_size=100)
        request.getfixturevalue("ray_here")
    run = trainer(algorithm, batch_size=100)
    start = run.policy({}).weights
    while run.episodes < 20:
        run.advance()
    run.close()
    assert run.policy({}).weights != start


def test_divergence_is_an_error():
    with pytest.raises(RunError, match="diverged"):
        trainer(learning_rate=1e12).advance()


def test_the_replay_buffer_forgets_its_oldest_rows():
    replay = ArrayReplay(5)
    for first in (0, 4):
        number = np.arange(first, first + 4)
        replay.add(
            {
                "obs": number[:, None],
                "new_obs": number[:, None] + 1,
                "actions": number,
                "rewards": -number,
                "terminateds": number == 7,
            }
        )
    batch = replay.sample(200)
    assert set(batch["actions"].tolist()) == {3, 4, 5, 6, 7}
    assert (batch["new_obs"][:, 0] == batch["actions"] + 1).all()
    assert (batch["terminateds"] == (batch["rewards"] == -7)).all()


@pytest.mark.usefixtures("ray_here")
@pytest.mark.ray
def test_stock_rllib_dqn_trains_on_the_registered_env():
    dtmec_ray.register_with_rllib()
    config = DQNConfig().environment("dtmec_ray/Diten-v0", env_config={"scenario": {"slots": 5}, "reward": "shaped"})
    config.training(num_steps_sampled_before_learning_starts=30).reporting(min_sample_timesteps_per_iteration=70)
    result = config.build_algo().train()
    assert np.isfinite(result["learners"][DEFAULT_MODULE_ID]["qf_loss"])
    assert result["env_runners"]["episode_len_mean"] == 30
