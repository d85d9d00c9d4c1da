"""ONNX Runtime beside plain torch: the same updates, exact resuming, and plain torch for what cannot be traced."""

import contextlib
import random
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

import dtmec_ray
from dtmec_ray.learning import fast_path, on_policy
from dtmec_ray.learning.compiling import session
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work

CUE = "tests.problems.custom.envs:Cue"
SPREAD = {"env": "mpe2.simple_spread_v4:parallel_env", "args": {"max_cycles": 5}}
PAPER = {"users": 2, "slots": 10}
FLEET = {"problem": "fleet", "users": 4, "slots": 5, "uavs": 2}
CASES = [
    *((scheme, PAPER) for scheme in ("paper_ddqn", "paper_dqn", "per_ddqn", "dueling_ddqn", "twin_general")),
    ("twin_ddqn", PAPER | {"user_budget_j": 50}),
    ("ddqn", {"env": CUE, "args": {"kind": "multi_discrete"}}),
    ("ppo", {"env": "CartPole-v1"}),
    *((scheme, {"env": CUE, "args": {"kind": "nested"}}) for scheme in ("ppo", "td3")),
    *((scheme, {"env": CUE, "args": {"kind": "box"}}) for scheme in ("sac", "ddpg")),
    *((scheme, SPREAD) for scheme in ("mappo", "maddpg", "matd3")),
    *((scheme, FLEET) for scheme in ("twin_ddqn", "mappo", "sac_sets")),
]
TEMPERATURE = 1.0


@pytest.fixture
def short_trials_compile(monkeypatch):
    monkeypatch.setattr(fast_path, "_UPDATES_WORTH_COMPILING", 0)
    monkeypatch.setattr(on_policy, "_UPDATES_WORTH_NEW_SIZES", 0)


@contextlib.contextmanager
def engines_used():
    """Yields a set, which ends with the names of the engines that computed gradients."""
    used = set()
    gradient = torch.autograd.grad
    compiled = session.CompiledFunction.__call__

    def plain(*args, **kwargs):
        if not torch._C._len_torch_dispatch_stack():
            used.add("torch")
        return gradient(*args, **kwargs)

    def onnx(self, batch):
        returned = compiled(self, batch)
        if isinstance(returned[-1], dict):
            used.add("onnx")
        return returned

    with mock.patch("torch.autograd.grad", plain), mock.patch.object(session.CompiledFunction, "__call__", onnx):
        yield used


def job_of(scheme, scenario, **training):
    keys = {"hidden": [16], "batch_size": 16, "episodes": 8, "checkpoints": 1, "parallel_episodes": 2}
    keys |= {} if "ppo" in str(scheme) else {"learning_starts": 10}
    study = load_study({"scenario": scenario, "schemes": [scheme], "training": keys | training})
    (job,) = plan_work(study).trials.values()
    return job


def trainer(scheme, scenario, **training):
    job = job_of(scheme, scenario, **training)
    return RllibTrainer(job.world, job.agent, job.training, 0)


def after_training(run, iterations=2):
    with engines_used() as used:
        for _ in range(iterations):
            run.advance()
    return {name: tensor.clone() for name, tensor in run.module.state_dict().items()}, run.take_scores(), used


def require_agreement(scheme, scenario, engine="onnx", **training):
    untrained, *_ = after_training(trainer(scheme, scenario, **training), 0)
    expected, expected_scores, plain = after_training(trainer(scheme, scenario, compile=False, **training))
    found, scores, used = after_training(trainer(scheme, scenario, **training))
    assert (plain, used) == ({"torch"}, {engine})
    torch.testing.assert_close(found, expected, atol=2e-5 if engine == "onnx" else 0, rtol=1e-4 * (engine == "onnx"))
    assert scores == pytest.approx(expected_scores, rel=1e-3, abs=1e-5)
    assert max((found[name] - untrained[name]).abs().max() for name in found if "online" in name) > 1e-3


@pytest.mark.usefixtures("short_trials_compile")
@pytest.mark.parametrize(("scheme", "scenario"), CASES)
def test_both_engines_agree(scheme, scenario):
    require_agreement(scheme, scenario)


@pytest.mark.usefixtures("short_trials_compile")
def test_schedules_and_clipped_gradients_are_followed():
    require_agreement("paper_ddqn", PAPER, rllib={"lr": [[0, 3e-3], [60, 1e-4]], "grad_clip": 0.1})
    require_agreement("paper_ddqn", PAPER, rllib={"grad_clip": 0.1, "grad_clip_by": "value"})
    require_agreement("ppo", {"env": "CartPole-v1"}, "torch", rllib={"entropy_coeff": [[0, 0.5], [60, 0.0]]})


@pytest.mark.parametrize(("episodes", "engine"), [(8, "torch"), (120, "onnx")])
def test_only_a_trial_with_many_updates_is_compiled(episodes, engine):
    assert after_training(trainer("paper_ddqn", PAPER, episodes=episodes))[2] == {engine}


@pytest.mark.usefixtures("short_trials_compile")
@pytest.mark.parametrize(
    ("scheme", "scenario"), [("paper_ddqn", PAPER), ("sac", FLEET), ("td3", FLEET), ("ppo", {"env": "CartPole-v1"})]
)
def test_a_compiled_trial_resumes_exactly(scheme, scenario):
    whole = trainer(scheme, scenario)
    whole.advance()
    saved = whole.checkpoint()
    expected, _, used = after_training(whole)
    resumed = trainer(scheme, scenario)
    resumed.advance()  # What it has compiled by then must not keep the old tensors.
    resumed.restore(saved)
    assert used == {"onnx"}
    torch.testing.assert_close(after_training(resumed)[0], expected, atol=0, rtol=0)


class Layered(nn.Sequential):
    def __init__(self, features, actions):
        layers = (nn.LayerNorm(8), nn.Dropout(0.2), nn.GELU())
        super().__init__(nn.Linear(features, 8), *layers, nn.Linear(8, actions))


class Normed(nn.Sequential):
    def __init__(self, features, actions):
        super().__init__(nn.Linear(features, 8, bias=False), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, actions))


class Branching(nn.Linear):
    def forward(self, features):
        return super().forward(features if features.sum() > 0 else -features)


class ThroughNumpy(nn.Linear):
    def forward(self, features):
        return super().forward(torch.from_numpy(features.numpy().clip(-1, 1)))


class Counting(nn.Linear):
    calls = 0

    def forward(self, features):
        self.calls += 1
        return super().forward(features) * (2 if self.calls > 20 else 1)


class OwnNoise(nn.Linear):
    def __init__(self, features, actions):
        super().__init__(features, actions)
        self.rng = np.random.default_rng(0)

    def forward(self, features):
        return super().forward(features + self.rng.normal())


class GlobalNoise(nn.Linear):
    def forward(self, features):
        return super().forward(features + random.random())


def cooled(values):
    return values / TEMPERATURE


class ReadsAGlobal(nn.Linear):
    def forward(self, features):
        return cooled(super().forward(features))


@pytest.mark.usefixtures("short_trials_compile")
@pytest.mark.parametrize(
    ("network", "engine"),
    [
        (Layered, "onnx"),
        *((each, "torch") for each in (Normed, Branching, ThroughNumpy, Counting, OwnNoise, GlobalNoise, ReadsAGlobal)),
    ],
)
def test_a_users_network_trains_as_in_plain_torch(network, engine):
    require_agreement({"name": "own", "network": f"{__name__}:{network.__name__}"}, PAPER, engine)


def test_the_engine_may_change_in_a_folder_and_nothing_is_trained_again(tmp_path):
    study = {"scenario": PAPER, "schemes": ["paper_ddqn"], "evaluation": {"test_episodes": 2, "validation_episodes": 2}}
    training = {"episodes": 2, "learning_starts": 0, "batch_size": 8, "checkpoints": 1}
    first = dtmec_ray.run(study | {"training": training}, tmp_path, in_process=True)
    with mock.patch.object(RllibTrainer, "advance", side_effect=AssertionError):
        again = dtmec_ray.run(study | {"training": training | {"compile": False}}, tmp_path, in_process=True)
    assert again.equals(first)
