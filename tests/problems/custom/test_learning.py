"""Learning on users' envs: every kind of action, raw units, truncation, resuming, and TD3's update."""

import copy
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.stats
import torch

import dtmec_ray
from dtmec_ray import InputError, InputWarning
from dtmec_ray.learning.normaliser import ObservationScale, RewardScale
from dtmec_ray.learning.on_policy import MixedDistributions
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.learning.policy_network import act_maker
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.problems.custom.actions import ActionLayout
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.studies.policies import BuiltInRule, held_out, outcomes
from tests.problems.custom.envs import ACTIONS, Cue
from tests.problems.custom.habits import SUMMED
from tests.support.helpers import SAMPLES, cli
from tests.support.ledger import Team

ENVS = "tests.problems.custom.envs"
SPREAD = "mpe2.simple_spread_v4:parallel_env"


def trainer(scheme, env, args=None, **training):
    keys = {"hidden": [32], "batch_size": 32, "episodes": 10_000, "checkpoints": 1}
    keys |= {"epsilon_decay": 1e-4} if "dqn" in scheme else {}
    keys |= {} if "ppo" in scheme else {"learning_starts": 40}
    scenario = {"env": env if ":" in env or "-" in env else f"{ENVS}:{env}", "args": args or {}, "metrics": SUMMED}
    study = load_study({"scenario": scenario, "schemes": [scheme], "training": keys | training})
    (job,) = plan_work(study).trials.values()
    return RllibTrainer(job.world, job.agent, job.training, job.seed)


def trained(run, episodes):
    while run.episodes < episodes:
        run.advance()
    return run.policy({})


def returns(run, policy, episodes=10):
    cases = held_out(run.world, "validation", episodes)
    return np.array([outcome.row["episode_return"] for outcome in outcomes(cases, policy, "joint")])


@pytest.mark.parametrize(
    ("scheme", "kind"),
    [
        *((scheme, kind) for scheme in ("ddqn", "ppo") for kind in ("discrete", "multi_discrete", "multi_binary")),
        ("ddqn", "tuple"),
        ("ppo", "nested"),
        ("td3", "nested"),
        *((scheme, "box") for scheme in ("ppo", "sac", "td3", "ddpg")),
    ],
)
def test_every_kind_of_action_is_learned(scheme, kind):
    run = trainer(scheme, "Cue", {"kind": kind}, discount=0.5, learning_rate=3e-3)
    assert returns(run, BuiltInRule("random")).mean() < -5
    assert returns(run, trained(run, {"ppo": 200, "td3": 100}.get(scheme, 60))).mean() > -2


@pytest.mark.parametrize("scheme", ["ddqn", "ppo"])
def test_a_masked_action_is_never_taken(scheme):
    """The env asserts it. The best action is always masked, so each step costs 1 or more."""
    run = trainer(scheme, "Masked")
    assert returns(run, trained(run, 16)).max() <= -10


@pytest.mark.parametrize(("scheme", "episodes"), [("ddqn", 100), ("ppo", 300)])
def test_raw_units_need_no_setting_and_the_saved_policy_keeps_their_scale(scheme, episodes, tmp_path):
    run = trainer(scheme, "Habits")
    for file, content in trained(run, episodes).contents().items():
        (tmp_path / file).write_bytes(content)
    best = returns(run, PolicyFiles.find(str(tmp_path), []), 30).sum()
    assert best > 0.75 * 1e6 * 12.5 * 30  # An episode has 12.5 steps on average.


@pytest.mark.parametrize(("terminates", "value"), [(False, 1 / (1 - 0.5)), (True, 1 / (1 - 0.25))])
def test_a_truncated_episode_is_worth_its_continuation(terminates, value):
    """Q = 1 + 0.5 Q if it would go on, and Q = 1 + 0.5 Q / 2 if half of all steps terminate."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        run = trainer("dqn", "Constant", {"terminates": terminates}, discount=0.5, target_every=10, batch_size=256)
    trained(run, 300)
    values = run.module.online(run.module.observation_scale(torch.ones(1, 3)))
    assert values.max().item() == pytest.approx(value, abs=0.1)


@pytest.mark.parametrize(
    ("scheme", "env"),
    [("ddqn", "Habits"), ("ppo", "FromTorch"), ("td3", "Pendulum-v1"), ("matd3", SPREAD), ("mappo", SPREAD)],
)
def test_a_resumed_trial_is_the_undisturbed_one(scheme, env):
    keys = {"parallel_episodes": 1} if scheme == "td3" else {}
    whole = trainer(scheme, env, **keys)
    whole.advance()
    saved, halfway = whole.checkpoint(), whole.policy({}).weights
    whole.advance()
    resumed = trainer(scheme, env, **keys)
    resumed.restore(saved)
    resumed.advance()
    assert resumed.policy({}).weights == whole.policy({}).weights != halfway


def test_running_moments_are_those_of_all_rows():
    rows, scale = np.random.default_rng(0).normal([1e8, 3], [1e6, 1e-1], (100, 2)), ObservationScale(2)
    for part in np.split(rows, [1, 30]):
        scale.add(part)
    assert scale.mean.numpy() == pytest.approx(rows.mean(axis=0))
    assert scale.variance.numpy() == pytest.approx(rows.var(axis=0))


@pytest.mark.parametrize(("lengths", "expected"), [([2, 2], [-1, 1]), ([1, 3], [0.2, 1.4])])
def test_rewards_keep_their_sign_where_episodes_differ_in_length(lengths, expected):
    scale = RewardScale(may_centre=True)
    scale.add_episodes(np.array([1.0, 7.0, 1.0, 7.0]), lengths)
    assert scale(torch.tensor([1.0, 7.0])).tolist() == pytest.approx(expected)


def test_a_steady_scale_stands_still_until_a_number_outgrows_it_or_first_varies():
    rng = np.random.default_rng(0)
    scale = ObservationScale(3, "steady")
    scale.add(rng.normal(0, [100, 0.1, 0], (2000, 3)))
    before = scale.factor.clone()
    assert before.tolist() == pytest.approx([1 / 100, 1, 1], rel=0.05)
    scale.add(rng.normal([100, 0, 0], [200, 100, 1e-9], (2000, 3)))
    assert scale.factor[0] == before[0]
    assert scale.factor[1:].tolist() == pytest.approx([2**0.5 / 100, 2**0.5 / 1e-9], rel=0.05)


def test_the_normaliser_can_be_switched_off_in_the_saved_policy_too():
    run = trainer("ddqn", "Cue", {"kind": "discrete"}, normalise="none", loss="huber")
    policy = trained(run, 8)
    rows = np.float32([[1, 0, 5e8, 1, 1, 1], [0, 1, 20, 1, 1, 1], [0, 1, -300, 1, 1, 1]])
    assert (run.module.observation_scale.of(rows) == rows).all()
    assert (
        act_maker(policy)(run.module.spaces)(rows) == run.module.online(torch.from_numpy(rows)).argmax(1).numpy()
    ).all()


class OneHugeLoss(Cue):
    is_due = False

    def step(self, action):
        observation, reward, *rest = super().step(action)
        if OneHugeLoss.is_due:
            OneHugeLoss.is_due = False
            reward = -1e9
        return observation, reward, *rest


def test_one_huge_reward_neither_ends_a_training_nor_drowns_the_others():
    run = trainer("ppo", f"{__name__}:OneHugeLoss", {"kind": "discrete"}, discount=0.5, learning_rate=3e-3)
    run.advance()
    OneHugeLoss.is_due = True
    policy = trained(run, 160)
    assert min(score["episode_return"] for score in run.algorithm.env_runner.scores) < -1e8
    assert np.median(returns(run, policy)) == 0


def test_a_huge_reward_that_keeps_coming_enters_at_its_full_size_in_the_end():
    scale = RewardScale(may_centre=False, limit=100)
    huge_and_usual = torch.tensor([-1e6, -1.0])
    ratios = []
    for _ in range(20):
        scale.add_episodes(np.array([-1e6, *[-1.0] * 499]), [500])
        huge, usual = scale(huge_and_usual).tolist()
        ratios.append(huge / usual)
    assert ratios[0] < 1e3
    assert ratios[-1] == pytest.approx(1e6)


def test_epsilon_falls_with_the_budget():
    run = trainer("ddqn", "Cue", {"kind": "discrete"}, episodes=40, epsilon_decay=None, learning_starts=10_000)
    epsilons = [run.advance()["epsilon"] for _ in range(5)]
    assert epsilons == pytest.approx([1, 1 - 0.95 / 3, 1 - 2 * 0.95 / 3, 0.05, 0.05])


def test_sac_starts_at_random():
    run = trainer("sac", "Cue", {"kind": "box"}, learning_starts=10_000)
    trained(run, 100)
    actions = run.algorithm.local_replay_buffer.get_state()["rows"][:, -3]
    assert scipy.stats.kstest(actions, "uniform", (-1, 2)).pvalue > 0.01


@pytest.fixture
def drones(monkeypatch):
    monkeypatch.chdir(SAMPLES / "learning" / "agent_leaves_early")
    return "drones:Drones"


@pytest.mark.filterwarnings("ignore:.*two seeds")
@pytest.mark.parametrize(("n_step", "stored"), [(1, 10 + 3), (2, 10 + 2)])
def test_an_agent_that_has_left_makes_no_transition_and_no_invented_end(drones, n_step, stored):
    """The drone is truncated after 3 of 10 steps. Only the tower's last step, or its last two, end in a termination."""
    run = trainer("ddqn", drones, {"leaves_at": 3}, rllib={"n_step": n_step})
    run.advance()
    rows = run.algorithm.local_replay_buffer.get_state()["rows"]
    assert (len(rows), rows[:, -1].sum(), rows[:, -2].min()) == (4 * stored, 4 * n_step, 1)


def test_nor_does_it_count_for_a_centralised_critic(drones):
    run = trainer("maddpg", drones, {"leaves_at": 3})
    run.advance()
    batch = run.algorithm.local_replay_buffer.sample(4000)
    assert batch["weights"].reshape(-1, 2).mean(dim=0).tolist() == pytest.approx([1, 0.3], abs=0.03)
    assert (batch["rewards"] == batch["weights"]).all()


@pytest.mark.parametrize("scheme", ["ppo", "mappo"])
def test_ppo_keeps_its_rows_up_to_the_truncation_and_the_value_of_its_last_state(drones, scheme):
    run = trainer(scheme, drones, {"leaves_at": 3}, discount=0.5, rllib={"lambda_": 1.0}, parallel_episodes=1)
    run.module.compute_values = lambda batch: torch.full((len(batch["obs"]),), 8.0)
    batch, states = run.algorithm._one_batch([list(steps) for steps in run.algorithm.env_runner.rollouts(1)])
    of_the_drone = batch["value_targets"][batch["obs"][:, 3] == 1]
    assert of_the_drone.tolist() == [1 + 0.5 * 3.5, 1 + 0.5 * 5, 1 + 0.5 * 8]
    assert len(batch["obs"]) == 13
    assert scheme == "ppo" or len(states) == 10


@pytest.mark.slow
def test_an_agent_learns_to_stay(drones, tmp_path):
    rows = dtmec_ray.run("study.yaml", tmp_path, in_process=True).query("selected")
    assert (rows.groupby("seed")["episode_return"].mean() >= 20).all()


@pytest.mark.parametrize(
    ("scheme", "kind", "columns"),
    [
        ("ppo", "discrete", {"entropy": (0.5, np.log(3)), "kl": (1e-6, 0.2), "explained_variance": (-2, 1)}),
        ("ddqn", "discrete", {"q": (-5, 5), "critic_loss": (1e-3, 5)}),
        ("td3", "box", {"q": (-5, 5), "critic_loss": (1e-3, 5)}),
        ("sac", "box", {"q": (-5, 5), "critic_loss": (1e-3, 5), "entropy": (0, np.log(2) + 0.1), "alpha": (0.05, 0.1)}),
    ],
)
def test_a_curve_has_what_is_needed_to_judge_the_training(scheme, kind, columns):
    run = trainer(scheme, "Cue", {"kind": kind})
    assert {f"train_{name}" for name in columns} <= run.take_scores().keys()
    trained(run, 8)
    scores = run.take_scores()
    assert [name for name, (low, high) in columns.items() if not low < scores[f"train_{name}"] < high] == []


@pytest.mark.figures
def test_the_density_of_a_mixed_action_is_that_of_its_parts():
    outputs = torch.tensor([[0.0, np.log(3), 0, 0, -1e9, 1, np.log(2)]], dtype=torch.float32)
    mixed = MixedDistributions((2, 3)).from_logits(outputs)
    assert mixed.logp(torch.tensor([[1.0, 0, 3]])).exp().item() == pytest.approx(
        0.75 / 2 * scipy.stats.norm.pdf(3, 1, 2)
    )
    entropies = scipy.stats.entropy([1, 3]) + np.log(2) + scipy.stats.norm.entropy(1, 2)
    assert mixed.entropy().item() == pytest.approx(entropies)


@pytest.mark.parametrize(
    "mask", [[1, 0, 1, 1, 1, 1, 1], {"server": [1, 0, 1]}, {"server": [1, 0, 1], "link": (None, None)}]
)
def test_a_mask_may_be_flat_or_nested(mask):
    layout = ActionLayout(ACTIONS["nested"][0])
    assert layout.flat_mask(mask).tolist() == [True, False, True, True, True, True, True]


@pytest.mark.parametrize("scheme", ["ddqn", "sac"])
def test_mixed_actions_are_refused_with_the_algorithms_that_take_them(scheme):
    with pytest.raises(InputError, match=r"needs actions that are all .*; these fit: ddpg, ppo, td3"):
        trainer(scheme, "Cue", {"kind": "nested"})


class Unlike(Team):
    def action_space(self, agent):
        return ACTIONS["box" if agent == "a" else "discrete"][0]

    def step(self, actions):
        assert all(self.action_space(agent).contains(action) for agent, action in actions.items())
        return super().step(actions)


@pytest.mark.parametrize("scheme", ["mappo", "matd3"])
def test_one_agent_may_have_discrete_actions_and_another_continuous_ones(scheme):
    run = trainer(scheme, f"{__name__}:Unlike")
    untrained = run.policy({})
    assert trained(run, 16).weights != untrained.weights
    assert set(returns(run, run.policy({}))) == {12}


def test_a_trial_that_cannot_fit_is_refused_and_a_dry_run_states_the_memory(tmp_path):
    (tmp_path / "study.yaml").write_text("scenario: {env: Pendulum-v1}\nschemes: [td3]")
    dry_run = ("run", tmp_path / "study.yaml", "--out", tmp_path / "out", "--dry-run")
    # 100 million transitions of 9 numbers with 4 bytes each, three times over, and 0.55 GB for the process.
    large = ("--set=training.replay_size=1e8", "--set=training.episodes=1e6")
    with mock.patch("dtmec_ray.execution.preflight.machine_bytes", return_value=12e9):
        assert "11.4 GB" in cli(*dry_run, *large).out
    with mock.patch("dtmec_ray.execution.preflight.machine_bytes", return_value=8e9):
        done = cli(*dry_run[:-1], "--in-process", *large)
    assert (done.code, (tmp_path / "out").exists()) == (2, False)
    assert "needs about 11.4 GB of memory, and this machine has 8.0 GB" in done.err


def forward(network, inputs):
    """A plain MLP from the weights alone."""
    *hidden, last = (layer for layer in network.modules() if isinstance(layer, torch.nn.Linear))
    for layer in hidden:
        inputs = (inputs @ layer.weight.T + layer.bias).relu()
    return inputs @ last.weight.T + last.bias


def test_td3s_updates_are_those_of_the_papers_algorithm():
    """Algorithm 1 of Fujimoto et al., with torch's own Adam and our small penalty on the actor's output."""
    run = trainer("td3", "Pendulum-v1", discount=0.9)
    module, learner = run.module, run.algorithm.learner
    names = ("online", "critics", "target", "target_critics")
    actor, critics, old_actor, old_critics = (copy.deepcopy(getattr(module, name)) for name in names)
    for_actor, for_critics = (torch.optim.Adam(part.parameters(), 1e-3) for part in (actor, critics))
    for update in range(1, 5):
        torch.manual_seed(update)
        s, following, a, r = torch.randn(32, 3), torch.randn(32, 3), torch.rand(32, 1) * 2 - 1, torch.randn(32)
        over = (torch.rand(32) < 0.3).float()
        torch.manual_seed(update)
        learner.update_on({"obs": s, "new_obs": following, "actions": a, "rewards": r, "terminateds": over}, 0)

        torch.manual_seed(update)
        with torch.no_grad():
            then = (forward(old_actor, following).tanh() + (0.2 * torch.randn(32, 1)).clip(-0.5, 0.5)).clip(-1, 1)
            y = (
                r
                + 0.9
                * (1 - over)
                * torch.minimum(*(forward(q, torch.hstack([following, then])) for q in old_critics))[:, 0]
            )
        for_critics.zero_grad()
        sum(torch.nn.functional.mse_loss(forward(q, torch.hstack([s, a]))[:, 0], y) for q in critics).backward()
        for_critics.step()
        if update % 2 == 0:
            for_actor.zero_grad()
            output = forward(actor, s)
            (1e-3 * output.square().mean() - forward(critics[0], torch.hstack([s, output.tanh()])).mean()).backward()
            for_actor.step()
            for new, old in ((actor, old_actor), (critics, old_critics)):
                for weight, kept in zip(new.parameters(), old.parameters(), strict=True):
                    kept.data = 0.005 * weight.data + 0.995 * kept.data
    for name, expected in zip(names, (actor, critics, old_actor, old_critics), strict=True):
        torch.testing.assert_close(getattr(module, name).state_dict(), expected.state_dict(), atol=1e-6, rtol=1e-5)


def test_a_centralised_critic_reads_every_agent_with_its_own_first():
    module = trainer("maddpg", SPREAD).module
    observation = torch.arange(6.0)[:, None].expand(6, module.spaces.features + 5)
    inputs = module.critic_inputs(observation, 10 + observation[:, :5], -observation[:, :5])
    features = module.spaces.features
    assert inputs[4].tolist() == [*np.repeat([4, 5, 3], features), *np.repeat([-4, 15, 13], 5)]


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "episodes"), [("mappo", 1200), ("maddpg", 600)])
def test_agents_learn_to_spread(scheme, episodes):
    keys = {"steps_per_update": 12} if scheme == "maddpg" else {}
    run = trainer(scheme, SPREAD, hidden=[64, 64], batch_size=256, discount=0.9, **keys)
    gain = returns(run, trained(run, episodes), 50) - returns(run, BuiltInRule("random"), 50)
    print(scheme, gain.mean(), gain.std() / np.sqrt(50))
    assert gain.mean() > 4 * gain.std() / np.sqrt(50)
