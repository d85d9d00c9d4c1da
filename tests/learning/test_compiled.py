"""`training.compile`: the same updates, one library for all rates, exact resuming, and refusals by cause."""

import contextlib
from unittest import mock

import pytest
import torch

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.learning import compiling
from dtmec_ray.learning.rllib_trainer import RllibTrainer
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from tests.support.helpers import cli

CUE = "tests.problems.custom.envs:Cue"
SPREAD = {"env": "mpe2.simple_spread_v4:parallel_env", "args": {"max_cycles": 5}}
PAPER = {"users": 2, "slots": 10}
CASES = {
    "paper_ddqn": PAPER,
    "paper_dqn": PAPER,
    "per_ddqn": PAPER,
    "ppo": {"env": CUE, "args": {"kind": "nested"}},
    "sac": {"env": CUE, "args": {"kind": "box"}},
    "td3": {"env": CUE, "args": {"kind": "nested"}},
    "ddpg": {"env": CUE, "args": {"kind": "box"}},
    "mappo": SPREAD,
    "maddpg": SPREAD,
    "matd3": SPREAD,
}


def job_of(scheme, scenario, **training):
    keys = {"hidden": [16], "batch_size": 16, "episodes": 8, "checkpoints": 1, "parallel_episodes": 2}
    keys |= {} if "ppo" in str(scheme) else {"learning_starts": 10}
    (job,) = plan_work(
        load_study({"scenario": scenario, "schemes": [scheme], "training": keys | training})
    ).trials.values()
    return job


def trainer(scheme, scenario, seed=0, **training):
    job = job_of(scheme, scenario, **training)
    return RllibTrainer(job.world, job.agent, job.training, seed)


def after_training(run, iterations=2):
    for _ in range(iterations):
        run.advance()
    return {name: tensor.clone() for name, tensor in run.module.named_parameters()}, run.take_scores()


@contextlib.contextmanager
def as_traced():
    """The traced graph runs as it is. That spares half a minute of C++, and shows all that is ours."""
    with (
        mock.patch.object(compiling, "_library", side_effect=lambda graph, *_, **__: graph),
        mock.patch.object(compiling, "_loaded", side_effect=lambda graph: lambda inputs: graph(*inputs)),
    ):
        yield


def require_agreement(scheme, **training):
    untrained = after_training(trainer(scheme, CASES[scheme], **training), 0)[0]
    expected, expected_scores = after_training(trainer(scheme, CASES[scheme], **training))
    found, scores = after_training(trainer(scheme, CASES[scheme], compile=True, **training))
    torch.testing.assert_close(found, expected, atol=2e-5, rtol=1e-4)
    assert scores == pytest.approx(expected_scores, rel=1e-3, abs=1e-5)
    assert max((found[name] - untrained[name]).abs().max() for name in found) > 2e-3


@pytest.mark.parametrize("scheme", CASES)
def test_traced_and_uncompiled_updates_agree(scheme):
    with as_traced():
        require_agreement(scheme)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", CASES)
def test_compiled_and_uncompiled_updates_agree(scheme):
    require_agreement(scheme)


def test_one_library_serves_every_rate_and_seed_and_a_trial_resumes_exactly():
    whole = trainer("paper_ddqn", PAPER, compile=True)
    whole.advance()
    saved = whole.checkpoint()
    whole.advance()
    with mock.patch.object(compiling, "_compiled", side_effect=AssertionError):
        resumed = trainer("paper_ddqn", PAPER, compile=True)
        resumed.restore(saved)
        resumed.advance()
        require_agreement("paper_ddqn", learning_rate=3e-3)
        trainer("paper_ddqn", PAPER, seed=1, compile=True).advance()
    assert resumed.policy({}).weights == whole.policy({}).weights


def test_a_schedule_of_rates_and_clipped_gradients_are_followed():
    with as_traced():
        require_agreement("paper_ddqn", rllib={"lr": [[0, 3e-3], [60, 1e-4]], "grad_clip": 0.1})


class Normed(torch.nn.Sequential):
    def __init__(self, features, actions):
        layers = (torch.nn.BatchNorm1d(8), torch.nn.Dropout(0.2), torch.nn.Tanh())
        super().__init__(torch.nn.Linear(features, 8, bias=False), *layers, torch.nn.Linear(8, actions))


class Branching(torch.nn.Linear):
    def forward(self, features):
        return super().forward(features if features.sum() > 0 else -features)


class ThroughNumpy(torch.nn.Linear):
    def forward(self, features):
        return super().forward(torch.from_numpy(features.numpy().clip(-1, 1)))


def own(network):
    return {"name": "own", "network": f"{__name__}:{network}"}


def test_a_users_network_keeps_its_buffers_and_its_random_numbers():
    expected = trainer(own("Normed"), PAPER)
    after_training(expected)
    with as_traced():
        found = trainer(own("Normed"), PAPER, compile=True)
        after_training(found)
    torch.testing.assert_close(
        found.module.online.state_dict(), expected.module.online.state_dict(), atol=2e-5, rtol=1e-4
    )


@pytest.mark.parametrize(
    ("scheme", "training", "message"),
    [
        (own("Branching"), {}, r"cannot be traced \(.*test_compiled.py, line"),
        (own("ThroughNumpy"), {}, r"cannot be traced \(.*test_compiled.py, line"),
        ("paper_ddqn", {"sampler": "stock"}, "it is for the fast path"),
    ],
)
def test_what_cannot_be_compiled_is_refused_before_the_study_starts(tmp_path, scheme, training, message):
    study = {"scenario": PAPER, "schemes": [scheme], "training": {"compile": True, "batch_size": 16} | training}
    with pytest.raises(InputError, match=message):
        dtmec_ray.run(study, tmp_path / "out", in_process=True)
    assert not (tmp_path / "out").exists()


def test_so_is_a_machine_without_a_compiler(tmp_path):
    with torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",)}):
        done = cli("run", "quick", "--set=training.compile=true", "--dry-run", "--out", tmp_path / "out")
    assert (done.code, "needs a C++ compiler" in done.err) == (2, True)


def test_the_key_names_the_trial_and_a_dry_run_suggests_it_where_it_pays(tmp_path):
    assert job_of("paper_ddqn", PAPER, compile=True).key != job_of("paper_ddqn", PAPER).key
    for episodes, suggested in ((2, False), (1000, True)):
        done = cli("run", "quick", f"--set=training.episodes={episodes}", "--dry-run", "--out", tmp_path / "out")
        assert ("training.compile" in done.out) == suggested
