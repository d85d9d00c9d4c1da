"""Whole studies on users' envs."""

import os
import shutil
import signal
import subprocess
import sys

import gymnasium as gym
import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray.reporting.charts import all_charts
from dtmec_ray.reporting.part_tables import split_parts
from dtmec_ray.runs.folder import stored_study
from dtmec_ray.runs.gathering import gather
from dtmec_ray.runs.inventory import read_state
from dtmec_ray.runs.store import Store
from tests.problems.custom import envs
from tests.support.helpers import ROOT, command, run_here
from tests.support.runs import all_gone, start, wait_until_mid_trial

STUDY = """\
include:
  reused:
    scenario: {env: "model:DayByDay", metrics: [right, day], reuse: true}
    training: {episodes: 160}
  new:
    scenario: {env: "model:Habits", metrics: [right]}
    sweep: {scenario.args.longest: [20, 30]}
    training: {episodes: 80}
schemes: [ddqn, {name: oracle, policy: "model:Oracle"}]
training: {checkpoints: 4, batch_size: 32, hidden: [16], learning_starts: 50}
evaluation: {test_episodes: 4, validation_episodes: 2}
"""


@pytest.mark.slow
@pytest.mark.figures
def test_results_are_the_same_on_one_core_on_two_in_process_and_after_a_kill(tmp_path):
    shutil.copy(envs.__file__, tmp_path / "model.py")
    (study := tmp_path / "study.yaml").write_text(STUDY)
    one, two, killed = (tmp_path / name for name in ("one", "two", "killed"))
    assert "warning" not in command("run", study, "--out", one, "--cpus=1").err
    command("run", study, "--out", two, "--cpus=2")
    run = start(study, killed, "--cpus=1")
    wait_until_mid_trial(run, killed)
    processes = run.children(recursive=True)
    os.kill(run.pid, signal.SIGKILL)
    run.communicate()
    all_gone(processes)
    run_here(study, shutil.copytree(killed, tmp_path / "resumed_here"))
    command("run", study, "--out", killed, "--cpus=1")
    run_here(study, tmp_path / "here")
    for table in ("results.csv", "curves.csv"):
        assert len({path.read_bytes() for path in tmp_path.glob(f"*/{table}")}) == 1

    results, validation = pd.read_csv(one / "results.csv"), pd.read_csv(one / "validation.csv")
    assert results.query("part == 'reused' and scheme == 'oracle'")["day"].tolist() == [1, 2, 3, 4]
    chosen = results.query("selected and scheme == 'ddqn' and `scenario.args.longest` == 20")
    scores = validation.query("`scenario.args.longest` == 20").set_index("train_episodes")["episode_return"]
    assert scores[chosen["train_episodes"].iloc[0]] == scores.max() > scores[0]
    again = dtmec_ray.evaluate(one / chosen["policy"].iloc[0], {"env": envs.Habits, "metrics": ["right"]}, episodes=4)
    assert list(again["right"]) == list(chosen["right"])
    assert (pd.read_csv(one / "summary.csv")["gap"] > 0).all()
    assert "the user&#39;s own" in (one / "report.html").read_text().replace("&#x27;", "&#39;")
    assert {"new_convergence.png", "new_return_vs_longest.png"} <= {path.name for path in (one / "figures").iterdir()}

    with (tmp_path / "model.py").open("a") as file:
        file.write("\nCHANGED = True\n")
    assert "new: ddqn: model.py changed; 2 trials to train." in command("run", study, "--out", one, "--dry-run").out


NOTEBOOK = """
import gymnasium as gym, numpy as np, dtmec_ray
class Coin(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)
    def reset(self, seed=None, options=None):
        self.side = np.random.randint(2)
        return self.side, {}
    def step(self, action):
        reward = float(action == self.side)
        return self.reset()[0], reward, False, False, {}
class Copy:
    def act(self, observation, env): return observation
gym.register("Coin-v0", Coin)
study = {
    "scenario": {"env": Coin, "max_steps": 20}, "schemes": [Copy, "ppo"], "sweep": {"scenario.env": [Coin, "Coin-v0"]},
    "training": {"episodes": 16, "checkpoints": 1, "learning_rate": 3e-3},
    "evaluation": {"test_episodes": 2, "validation_episodes": 1},
}
print(list(dtmec_ray.run(study, "out", cpus=1).query("selected")["episode_return"]))
"""


@pytest.mark.slow
def test_a_notebooks_env_by_its_class_and_by_its_id(tmp_path):
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines()[-1:] == [str([20.0] * 8)], done.stderr


class ByAgent(gym.Env):
    observation_space = gym.spaces.Dict({name: gym.spaces.Box(0, 1, (2,)) for name in "ab"})
    action_space = gym.spaces.Dict({name: gym.spaces.Discrete(3) for name in "ab"})

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return {name: self.np_random.random(2, dtype="float32") for name in "ab"}, {}

    def step(self, actions):
        return {}, {"a": float(actions["a"]), "b": 10.0 * actions["b"]}, False, True, {}


class MultiAgentEnv(ByAgent):
    """RLlib's are known by this name."""

    possible_agents = ("a", "b")

    def step(self, actions):
        observations, rewards, *_ = super().step(actions)
        return observations, rewards, {"__all__": True}, {"__all__": False}, {}


@pytest.mark.parametrize("env", ["ByAgent", "MultiAgentEnv"])
def test_a_dict_space_may_have_a_key_for_each_agent(env):
    rows = dtmec_ray.evaluate("greedy", {"env": f"{__name__}:{env}"}, episodes=2)
    assert list(rows["episode_return"]) == [2 + 20] * 2


@pytest.mark.slow
@pytest.mark.parametrize("agents", ["central", "ma"])
def test_mobile_env_as_it_is_published(tmp_path, agents):
    if sys.version_info >= (3, 14):
        pytest.skip("mobile-env needs pygame, which has no wheels for this Python")
    (tmp_path / "study.yaml").write_text("""
        schemes: [ppo, ddqn, random]
        training: {episodes: 4, checkpoints: 1, parallel_episodes: 2, learning_starts: 100}
        evaluation: {test_episodes: 2, validation_episodes: 1}
    """)
    study = (tmp_path / "study.yaml", tmp_path / "out", f"scenario.env=mobile_env:mobile-small-{agents}-v0")
    assert "scenario.reuse: true" in run_here(*study, expect=2).err  # Its generator runs on, whatever the seed.
    assert "scenario.split_args" in run_here(*study, "scenario.reuse=true", expect=2).err
    seeds = "{train: {config: {seed: 100}}, validation: {config: {seed: 200}}, test: {config: {seed: 300}}}"
    run_here(*study, "scenario.reuse=true", f"scenario.split_args={seeds}")
    assert list(pd.read_csv(tmp_path / "out" / "summary.csv")["scheme"]) == ["ppo", "ddqn", "random"]


def test_the_example_has_a_bound_that_holds_and_a_rule_that_beats_chance(monkeypatch):
    monkeypatch.chdir(ROOT / "examples" / "own_env")
    scenario = {"env": "queues:QueueEnv", "metrics": ["energy_j", "delay_s"]}
    rule, wild = (dtmec_ray.evaluate(name, scenario, episodes=3) for name in ("queues:DriftPlusPenalty", "random"))
    assert list(rule["return_bound"]) == list(wild["return_bound"])
    assert (wild["episode_return"] < rule["episode_return"]).all()
    assert (rule["episode_return"] < rule["return_bound"]).all()
    assert list(rule["episode_return"]) == pytest.approx(list(-rule["energy_j"] - 0.02 * rule["delay_s"]))


def test_the_examples_bound_is_found_where_its_first_solver_stalls(monkeypatch):
    monkeypatch.chdir(ROOT / "examples" / "own_env")
    rows = dtmec_ray.evaluate("random", {"env": "queues:QueueEnv", "args": {"users": 4}}, episodes=11)
    assert rows["return_bound"][10] == pytest.approx(-2.8186, abs=1e-3)


LOADS = """
import gymnasium as gym, numpy as np
class Loads(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)
    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.load = self.np_random.exponential(10)
        return np.zeros(1, np.float32), {}
    def step(self, action):
        return np.zeros(1, np.float32), -self.load, False, False, {}
"""


@pytest.mark.figures
def test_equal_schemes_coincide_in_the_convergence_figure(tmp_path):
    (tmp_path / "loads.py").write_text(LOADS)
    (tmp_path / "study.yaml").write_text("""
        scenario: {env: "loads:Loads", max_steps: 4}
        schemes: [ppo, random]
        training: {episodes: 16, checkpoints: 1}
        evaluation: {test_episodes: 5, validation_episodes: 12}
    """)
    out = tmp_path / "out"
    run_here(tmp_path / "study.yaml", out)

    def lines():
        store = Store(out)
        parts = split_parts(gather(read_state(store)).tables, pd.DataFrame(), stored_study(store), "")
        chart = next(all_charts(parts))
        return [line.get_ydata()[-1] for line in chart.figure.axes[0].lines], chart.caption

    (curve, level), caption = lines()
    assert level == pytest.approx(curve)
    assert level != pytest.approx(dtmec_ray.load_results(out)["episode_return"].mean(), rel=0.01)
    assert "on the same episodes" in caption
    # A folder that lacks the rule's validation draws no line from its test episodes.
    manifest, inventory = read_state(Store(out))
    (out / inventory.result(manifest.cells[-1], "level", None).file).unlink()
    drawn, caption = lines()
    assert (drawn, "are left out" in caption) == ([curve], True)
