"""Learning on users' envs: every kind of action, raw units, truncation, resuming, and TD3's update."""

import copy
import warnings

import numpy as np
import pytest
import torch

from dtmec_ray import InputWarning
from dtmec_ray.learning.normaliser import ObservationScale, RewardScale
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.studies.policies import BuiltInRule
from dtmec_ray.studies.scoring import held_out, outcomes

ENVS = "tests.problems.custom.envs"
SPREAD = "mpe2.simple_spread_v4:parallel_env"


def trainer(scheme, env, args=None, **training):
    keys = {"hidden": [32], "batch_size": 32, "episodes": 10_000, "checkpoints": 1}
    keys |= {} if "ppo" in scheme else {"learning_starts": 40}
    scenario = {"env": env if ":" in env or "-" in env else f"{ENVS}:{env}", "args": args or {}}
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
        *((scheme, "box") for scheme in ("ppo", "sac", "td3", "ddpg")),
    ],
)
def test_every_kind_of_action_is_learned(scheme, kind):
    run = trainer(scheme, "Cue", {"kind": kind}, discount=0.5, learning_rate=3e-3)
    assert returns(run, BuiltInRule("random")).mean() < -5
    assert returns(run, trained(run, 200 if scheme == "ppo" else 60)).mean() > -2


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
    run.module.reward_scale._may_centre = False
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
