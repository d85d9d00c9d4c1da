"""Every RLlib setting takes effect or is refused, and the variants of DQN on the fast path are what they say."""

import json
import shutil
import warnings
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from ray.rllib.callbacks.callbacks import RLlibCallback

import dtmec_ray
from dtmec_ray import InputError, InputWarning
from dtmec_ray.core.training import Training
from dtmec_ray.execution.preflight import preflight
from dtmec_ray.learning.algorithm import NAMES, TrialSetup, algorithm_named
from dtmec_ray.learning.off_policy import NStepReturns
from dtmec_ray.learning.replay import PrioritisedReplay
from dtmec_ray.learning.rllib_keys import usable_keys
from dtmec_ray.runs.old_work import OldFolder
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from tests.support.helpers import ROOT, SAMPLES, cli


@pytest.mark.parametrize("name", NAMES)
def test_every_key_that_an_algorithm_does_not_accept_is_refused_or_warned_of(name):
    """test_against_rllib.py shows that those which it accepts are read."""
    algorithm = algorithm_named(name)
    config = algorithm.new_config(TrialSetup(None, Training(), 0, None))
    keys = {key.lstrip("_") if hasattr(config, key.lstrip("_")) else key for key in vars(config)}
    assert len(keys) > 150
    assert algorithm.rllib_keys <= keys
    for key in keys - algorithm.rllib_keys:
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                assert usable_keys({key: 7}, config, algorithm, algorithm.rllib_keys, "") == {}
            except InputError as error:
                said.append(SimpleNamespace(message=error))
        assert [str(warning.message).partition(": ")[0] for warning in said] == [key]


class Hooks(RLlibCallback):
    def on_episode_end(self, **kwargs):
        pass


@pytest.mark.parametrize(
    ("scheme", "training", "message"),
    [
        ("paper_ddqn", {"learning_rate": 0.1, "rllib": {"lr": 0.001}}, "learning_rate: has no effect beside .*lr"),
        ("twin_ddqn", {"discount": 0.8, "rllib": {"gamma": 0.9}}, "discount: has no effect beside .*gamma"),
        ("paper_ddqn", {"replay_size": 9, "rllib": {"replay_buffer_config": {"capacity": 8}}}, "replay_size"),
        ("paper_ddqn", {"rllib": {"callbacks_class": Hooks}}, "never calls on_episode_end"),
        ("twin_ddqn", {"soft_clip_j": 9}, "soft_clip_j: has no effect on ddqn with observation: twin"),
        ("ppo", {"epsilon_end": 0}, "epsilon_end: has no effect on ppo"),
    ],
)
def test_a_setting_that_another_makes_void_is_warned_of(scheme, training, message):
    keys = {"name": "ppo", "algorithm": "ppo"} if scheme == "ppo" else {"name": scheme}
    with pytest.warns(InputWarning, match=message):
        preflight(plan_work(load_study({"schemes": [keys | {"training": training}]})))


def test_a_rate_that_rllibs_own_hides_is_warned_of():
    study = {"schemes": ["paper_ddqn"], "training": {"rllib": {"lr": 0.1}}}
    with pytest.warns(InputWarning, match="learning_rate: has no effect"):
        preflight(plan_work(load_study(study, {"training.learning_rate": 1e-4})))


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (
            "base: paper_ddqn, training: {rllib: {dueling: true, noisy: true}}",
            "rllib.noisy: the fast path does not read",
        ),
        ("base: paper_ddqn, training: {rllib: {epsilon: 0.01}}", "use training.epsilon_start"),
        ("base: paper_ddqn, training: {rllib: {grad_clip_by: value}}", "no effect without grad_clip"),
        ("base: paper_ddqn, training: {rllib: {replay_buffer_config: {alpha: 1}}}", "alpha: has no effect without"),
        ("base: per_ddqn, training: {rllib: {replay_buffer_config: {eps: 1}}}", "config.eps: is not read here"),
        ("base: twin_ddqn, training: {rllib: {dueling: true}}", "only the network mlp"),
        (
            "algorithm: ppo, training: {rllib: {model: {use_lstm: true}}}",
            "rllib.model: this algorithm does not read it",
        ),
        ("algorithm: 'configs:Wide'", "sets num_env_runners: a trial is one process"),
        ("algorithm: 'configs:Noisy'", "sets noisy"),
        ("algorithm: 'configs:Eager'", "its class sets lr to 0.5"),
    ],
)
def test_a_setting_that_would_do_nothing_is_refused_before_ray_starts(tmp_path, scheme, message):
    classes = {"Wide": "env_runners(num_env_runners=2)", "Noisy": "training(noisy=True)", "Eager": "training(lr=0.5)"}
    (tmp_path / "configs.py").write_text(
        "from ray.rllib.algorithms.dqn import DQNConfig\n"
        + "".join(
            f"class {n}(DQNConfig):\n def __init__(self):\n  super().__init__()\n  self.{s}\n"
            for n, s in classes.items()
        )
    )
    (tmp_path / "s.yaml").write_text(f"schemes: [{{name: a, {scheme}}}]")
    outcome = cli("run", tmp_path / "s.yaml", "--out", tmp_path / "out")
    assert (outcome.code, message in outcome.err, (tmp_path / "out").exists()) == (2, True, False), outcome.err


@pytest.mark.parametrize(
    ("case", "code", "message"),
    [
        ("rllib_keys_ignored", 2, "scheme duel: training.rllib.noisy"),
        ("num_env_runners", 2, "a trial is one process"),
        ("own_sac_config", 2, "extends DQNConfig, PPOConfig"),
        ("prioritized_replay", 0, "1 trials to train"),
    ],
)
def test_the_cases(tmp_path, case, code, message):
    outcome = cli("run", SAMPLES / case / "study.yaml", "--out", tmp_path, "--dry-run")
    assert (outcome.code, message in outcome.err + outcome.out) == (code, True), outcome.err


def test_hardware_that_is_not_used_gets_a_warning(tmp_path):
    outcome = cli("run", "quick", "--dry-run", "--out", tmp_path, "--set", "training.rllib.num_gpus_per_learner=1")
    assert (outcome.code, outcome.err.count("warning: training.rllib.num_gpus_per_learner")) == (0, 1)


def test_a_shipped_rival_keeps_the_studys_keys_and_a_scheme_with_another_base_stays_itself():
    study = {
        "schemes": ["n_step_ddqn", {"name": "dueling_ddqn", "base": "paper_dqn"}],
        "training": {"rllib": {"tau": 0.5}},
    }
    found = [job.training.rllib for job in plan_work(load_study(study)).trials.values()]
    assert found == [{"tau": 0.5, "n_step": 3}, {"tau": 0.5}]


@pytest.mark.parametrize("change", [{"training": {"rllib": {"dueling": True}}}, {"algorithm": "ppo"}])
def test_a_stored_trial_that_ignored_a_setting_does_not_pass_for_one_that_honours_it(tmp_path, change):
    """The stored run, renamed as the first release would have named it under that setting."""
    out = shutil.copytree(ROOT / "tests" / "formats" / "run_v1", tmp_path / "run")
    config = load_study(out / "config.yaml").resolved()
    scheme = config["schemes"][0]
    scheme |= change | {"training": scheme["training"] | change.get("training", {})}
    (out / "config.yaml").write_text(json.dumps(config))
    work = plan_work(load_study(config))
    old = OldFolder.find(Store(out), work.study)
    old._old["trials"] = mock.MagicMock(__contains__=lambda *_: True)
    with mock.patch.object(old, "_ignored_a_setting", return_value=False):
        first_key, _ = next(old._old_trials(work.cells[0], work.cells[0].trial))
    manifest = out / "state" / "manifest.json"
    manifest.write_text(manifest.read_text().replace("c13cb900b8b5", first_key))
    said = cli("run", out / "config.yaml", "--out", out, "--dry-run").out
    assert "paper_ddqn: an earlier release did not honour its settings; 1 trial to train" in said
    if "algorithm" in change:
        with pytest.warns(dtmec_ray.InputWarning, match="paper_ddqn: trained by a release that ignored"):
            assert len(dtmec_ray.report(out)) == 3


def test_n_step_returns_by_hand():
    """Episode 0 terminates after four steps, 1 is truncated after three, and 2 terminates after two."""
    returns, found = NStepReturns(3, 0.5), []
    for t, (reward, rows) in enumerate(zip([8.0, 4.0, 16.0, 2.0], (3, 3, 2, 1), strict=True)):
        episode = np.arange(rows)
        ended = episode == 3 - t
        step = {"obs": 10 * episode + t, "new_obs": 10 * episode + t + 1, "rewards": np.full(rows, reward)}
        for done in returns.complete(step | {"terminateds": ended & (episode != 1), "ended": ended}):
            found += zip(done["obs"], done["new_obs"], done["rewards"], done["terminateds"], strict=True)
    assert sorted(found) == [
        (0, 3, 14, False), (1, 4, 12.5, True), (2, 4, 17, True), (3, 4, 2, True),
        (10, 13, 14, False),
        (20, 22, 10, True), (21, 22, 4, True),
    ]  # fmt: skip


def test_prioritised_replay_draws_by_priority_and_weighs_that_back():
    replay, number = PrioritisedReplay(130, alpha=0.5, beta=1), np.arange(130)
    replay.add({"obs": number, "new_obs": number, "actions": number, "rewards": number, "terminateds": number < 0})
    errors = torch.tensor(np.where(number % 65 == 64, 128.0**2, 1.0))
    replay.learned(errors[replay.sample(5000)["actions"]])
    batch = replay.sample(20_000)
    rare = batch["actions"] % 65 == 64
    assert float(rare.float().mean()) == pytest.approx(256 / (256 + 128), abs=0.01)
    assert batch["weights"].numpy() == pytest.approx(np.where(rare, 1 / 128, 1), rel=1e-4)
