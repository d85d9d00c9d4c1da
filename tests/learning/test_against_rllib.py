"""Our algorithms against RLlib's own modules and learners, and the keys that they claim to read."""

import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.algorithms.sac import SACConfig
from ray.rllib.algorithms.sac.sac_catalog import SACCatalog
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.models.base import ENCODER_OUT
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.policy.sample_batch import MultiAgentBatch, SampleBatch

from dtmec_ray.core.registry import problem_of
from dtmec_ray.learning.algorithm import algorithm_for
from tests.learning import test_diten, test_fleet

ROWS = 32


def stock_learner(config, features, action_space):
    model = DefaultModelConfig(fcnet_hiddens=[16], fcnet_activation="relu", vf_share_layers=False)
    spaces = {DEFAULT_MODULE_ID: (gym.spaces.Box(-np.inf, np.inf, (features,)), action_space)}
    learner = config.rl_module(model_config=model).build_learner(spaces=spaces)
    assert type(learner).__module__.startswith("ray.rllib")
    return learner, learner.module[DEFAULT_MODULE_ID]


def update(learner, batch, steps):
    both = MultiAgentBatch({DEFAULT_MODULE_ID: SampleBatch(dict(batch))}, ROWS)
    learner.update(batch=both, timesteps={"num_env_steps_sampled_lifetime": steps})


def weights(*modules):
    return [parameter.data for module in modules for parameter in module.parameters()]


def assert_same_way(ours, theirs, start):
    for own, other, first in zip(ours, theirs, start, strict=True):
        assert torch.allclose(own, other, atol=2e-5)
        assert (own - first).abs().max() > 2e-4


def test_mappo_makes_the_update_of_stock_ppo_whose_critic_alone_sees_the_state():
    run = test_fleet.trainer("mappo")
    module, features = run.module, run.module.spaces.features
    config = PPOConfig().training(lr=1e-3, use_kl_loss=False, vf_clip_param=np.inf, clip_param=0.2, entropy_coeff=0.01)
    learner, stock = stock_learner(config, features + module.spaces.state_size, gym.spaces.Discrete(9))
    ours = weights(module.online, module.critic)
    first_layer, *others = weights(stock.encoder.actor_encoder, stock.pi, stock.encoder.critic_encoder, stock.vf)
    theirs, start = [first_layer[:, :features], *others], [own.clone() for own in ours]
    for own, other in zip(ours, theirs, strict=True):
        other.copy_(own)
    torch.manual_seed(0)
    for step in range(4):
        seen, state = torch.randn(ROWS, features), torch.randn(ROWS, module.spaces.state_size)
        logits, actions = torch.randn(ROWS, 9) / 3, torch.randint(9, (ROWS,))
        batch = {"actions": actions, "advantages": torch.randn(ROWS), "value_targets": 5 * torch.randn(ROWS)}
        batch |= {"action_dist_inputs": logits, "action_logp": logits.log_softmax(1)[range(ROWS), actions]}
        run.algorithm.learner.update_on(
            batch | {"obs": torch.cat([seen, torch.ones(ROWS, 9)], 1), "state": state}, step
        )
        first_layer[:, features:] = 0
        update(learner, batch | {"obs": torch.cat([seen, state], 1)}, step)
    assert_same_way(ours, theirs, start)


class JoinedInputs(torch.nn.Linear):
    """In place of RLlib's critic encoder, which has a stream for each input: one layer on both, as ours has."""

    def forward(self, batch):
        return {ENCODER_OUT: super().forward(torch.cat([batch["obs"], batch["actions"]], 1)).relu()}


def test_sac_makes_the_update_of_stock_sac(monkeypatch):
    run = test_fleet.trainer("sac", rllib={"tau": 0.5})
    module, features = run.module, run.module.spaces.features
    monkeypatch.setattr(SACCatalog, "build_qf_encoder", lambda *_, **__: JoinedInputs(features + 2, 16))
    config = SACConfig().training(actor_lr=1e-3, critic_lr=1e-3, alpha_lr=1e-3, initial_alpha=0.1, gamma=0.95, tau=0.5)
    learner, stock = stock_learner(config, features, gym.spaces.Box(-1, 1, (2,)))
    ours = [*weights(module.online, module.critics, module.target), module.log_alpha.data]
    critics = (stock.qf_encoder, stock.qf, stock.qf_twin_encoder, stock.qf_twin)
    targets = (stock.target_qf_encoder, stock.target_qf, stock.target_qf_twin_encoder, stock.target_qf_twin)
    theirs = [*weights(stock.pi_encoder, stock.pi, *critics, *targets), learner.curr_log_alpha[DEFAULT_MODULE_ID].data]
    start = [own.clone() for own in ours]
    for own, other in zip(ours, theirs, strict=True):
        other.copy_(own)
    torch.manual_seed(0)
    # The two draw in another order, so every draw is the same.
    noise = torch.randn(ROWS, 2) / 2
    monkeypatch.setattr(torch, "randn_like", lambda like: noise)
    monkeypatch.setattr(torch.distributions.normal, "_standard_normal", lambda *_, **__: noise)
    monkeypatch.setattr(torch.distributions.Normal, "sample", torch.distributions.Normal.rsample)
    for step in range(1, 5):
        batch = {"obs": torch.randn(ROWS, features), "new_obs": torch.randn(ROWS, features)}
        batch |= {"actions": torch.rand(ROWS, 2) * 2 - 1, "rewards": torch.randn(ROWS)}
        batch |= {"terminateds": torch.rand(ROWS) < 0.2, "weights": torch.ones(ROWS), "n_step": torch.ones(ROWS)}
        run.algorithm.learner.update_on(batch, step)
        update(learner, batch, step)
    assert_same_way(ours, theirs, start)


ON = {"grad_clip": 10.0}
OFTEN = {"target_every": 1, "learning_starts": 0}


@pytest.mark.parametrize(
    ("make", "unread"),
    [
        (lambda: test_diten.trainer("ddqn", **OFTEN, rllib=ON), "training_intensity"),
        (lambda: test_diten.trainer("ddqn", **OFTEN, rllib=ON, sampler="stock"), "num_epochs"),
        (lambda: test_diten.trainer("ppo", rllib=ON | {"num_epochs": 1}), "lr_schedule"),
        (lambda: test_fleet.trainer("mappo", rllib=ON), "kl_target"),
        (lambda: test_fleet.trainer("sac"), "alpha_lr"),
        (lambda: test_fleet.trainer("td3"), "num_epochs"),
    ],
    ids=["ddqn", "stock", "ppo", "mappo", "sac", "td3"],
)
def test_a_trial_really_reads_each_key_that_its_algorithm_accepts(monkeypatch, make, unread):
    read, get = set(), object.__getattribute__

    def noting(config, name):
        reader = sys._getframe(1).f_code
        # A config's own checks and copies look at every key, whether or not it is ever used.
        checks = ("valid", "update_from_dict", "setattr", "usable_keys", "warn_of", "to_dict", "copy")
        if not any(word in reader.co_name for word in checks):
            read.add(name)
        return get(config, name)

    monkeypatch.setattr(AlgorithmConfig, "__getattribute__", noting)
    run = make()
    while run.episodes < 4:
        run.advance()
    assert algorithm_for(run.agent, run.training, problem_of(run.world.scenario).learning).rllib_keys - read == set()
    assert unread not in read
