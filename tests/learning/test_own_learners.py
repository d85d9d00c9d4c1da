"""A user's own learner in a study."""

from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from tests.support.helpers import cli, run_here

MINE = """
import threading
import gymnasium as gym, numpy as np
TABLE = np.zeros(3)

class Levers(gym.Env):
    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(3)
    def __init__(self, longest=4): self.longest = longest
    def reset(self, seed=None, options=None):
        self.given_seed, self.left = seed, np.random.randint(1, self.longest + 1)
        return np.random.rand(1), {}
    def step(self, action):
        self.left -= 1
        return np.random.rand(1), [1, 2, 5][action] + np.random.randn(), self.left == 0, False, {}

# Keeps its table in a global, stops in the middle of episodes, and disturbs itself when it acts.
class Tabular:
    def __init__(self, env, seed, learning_rate=0.1, rollout=7):
        self.env, self.rate, self.rollout, self.rng = env, learning_rate, rollout, np.random.default_rng(seed)
        self.env.reset(seed=0)
    def train(self):
        for _ in range(self.rollout):
            action = self.env.action_space.sample()
            _, reward, ended, _, _ = self.env.step(action)
            TABLE[action] += self.rate * (reward + self.rng.random() + np.random.randn() / 9 - TABLE[action])
            if ended:
                self.env.reset(seed=0)
        return {"table": TABLE.sum(), "rate": self.rate, "split": self.env.unwrapped.given_seed % 3, "episodes": 1}
    def act(self, observation, env):
        self.rng.random(), np.random.randn(), self.env.action_space.sample()
        assert self.env.left == env.left
        return int(TABLE.argmax())

class WithSession(Tabular):
    def __init__(self, env, seed):
        super().__init__(env, seed)
        self.session = threading.Lock()
    def act(self, observation, env):
        np.random.randn(), self.env.action_space.sample()
        assert self.env.left == env.left
        return int(TABLE.argmax())

class Idle(Tabular):
    def train(self): pass
class Endless(Tabular):
    def train(self):
        while True:
            try: super().train()
            except Exception: pass
class Broken(Tabular):
    def train(self): return 1 / 0
class Cheat(Tabular):
    def act(self, observation, env): return max(range(3), key=lambda action: self.env.step(action)[1])
class NoAct:
    def __init__(self, env): pass
    def train(self): pass

class Lever:
    def __init__(self, lever=0): self.lever = lever
    def act(self, observation, env): return self.lever

class Orders(gym.Env):
    observation_space = gym.spaces.Sequence(gym.spaces.Discrete(2))
    action_space = gym.spaces.Tuple([gym.spaces.Discrete(2), gym.spaces.Box(0, np.inf, (1,))])
    def reset(self, seed=None, options=None):
        self.price = np.random.rand()
        return (1, 0), {}
    def step(self, action): return (1,), action[0] * self.price, True, False, {}

# Plays at random, and remembers the best actions.
class AnySpaces:
    def __init__(self, env): self.env, self.best, self.reward = env, None, -np.inf
    def sample(self, env):
        if isinstance(env, gym.Env): return env.action_space.sample()
        return {name: env.action_space(name).sample() for name in env.agents}
    def train(self):
        self.env.reset()
        action, total, ended = self.sample(self.env), 0, False
        while not ended:
            _, reward, terminated, truncated, _ = self.env.step(action)
            several = isinstance(reward, dict)
            total += sum(reward.values()) if several else reward
            ended = not self.env.agents if several else terminated or truncated
        if total > self.reward: self.best, self.reward = action, total
    def act(self, observation, env): return self.best or self.sample(env)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a study of MINE's classes, and returns what it said."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "study.yaml").write_text("""
        scenario: {env: "mine:Levers"}
        schemes: [{name: mine, learner: "mine:Tabular"}]
        training: {episodes: 30, checkpoints: 3}
        evaluation: {test_episodes: 4, validation_episodes: 3}
    """)
    return lambda *changes, out="out", expect=0: run_here("study.yaml", out, *changes, expect=expect).err


def learner(name, **keys):
    return "schemes=" + str([{"name": "mine", "learner": f"mine:{name}", **keys}])


@pytest.mark.figures
def test_a_learner_gets_curves_checkpoints_and_real_counts(run):
    assert "warning" not in run("seeds=[0, 1]")
    curves = pd.read_csv("out/curves.csv").query("train_episodes > 0")
    assert set(curves["train_split"]) == {2}  # Whatever seed it passed, it met training episodes alone.
    assert (curves["env_steps"] % 7 == 0).all()
    assert set(curves["train_episodes (learner)"]) == {1}
    ends = curves.groupby("seed")["train_episodes"].max()
    assert ends.between(30, 36).all()
    results = dtmec_ray.load_results("out", checkpoints="all")
    assert list(results.groupby("seed")["train_episodes"].max()) == list(ends)
    assert list(dtmec_ray.status("out")["status"]) == ["done", "done"]
    logged = pd.read_json(next(Path().glob("out/tune/*seed0*/result.json")), lines=True)
    assert list(logged["timesteps_total"][1:]) == list(curves.query("seed == 0")["env_steps"])
    assert logged["train_table"].notna().any()
    # Its table is a global, and the saved policy has it all the same.
    env = SimpleNamespace(left=1, reset=print, step=print)
    assert dtmec_ray.load_policy("out/" + results["policy"].iloc[-1], trust=True).act([0.5], env) == 2
    assert set(pd.read_csv("out/figures/convergence.csv")["seeds"]) == {2}
    assert "0 trials to train (2 done), 0 evaluations" in cli("run", "out/config.yaml", "--out=out", "--dry-run").out


@pytest.mark.parametrize("name", ["Tabular", "WithSession"])
def test_the_result_is_the_same_however_often_it_is_validated(run, name):
    run(learner(name), "training.parallel_episodes=1", out="often")
    said = run(learner(name), "training.parallel_episodes=1000", "training.checkpoints=1", out="seldom")
    often, seldom = (dtmec_ray.load_results(out).tail(4) for out in ("often", "seldom"))
    assert list(often["episode_return"]) == list(seldom["episode_return"])
    assert len({pd.read_csv(f"{out}/curves.csv")["env_steps"].iloc[-1] for out in ("often", "seldom")}) == 1
    assert said.count("cannot be pickled") == (name == "WithSession")


def test_one_that_cannot_be_pickled_gets_the_results_of_one_that_can(run):
    run(out="pickled")
    run(learner("WithSession"))
    live, pickled = (dtmec_ray.load_results(out) for out in ("out", "pickled"))
    assert list(live["episode_return"]) == list(pickled["episode_return"])
    assert set(live["policy"]) == {""}


@pytest.mark.parametrize("reuse", [False, True])
def test_a_restored_trainer_goes_on_exactly_even_in_the_middle_of_an_episode(run, reuse):
    scenario = {"env": "mine:Levers", "args": {"longest": 30}, "reuse": reuse}
    study = load_study({"scenario": scenario, "schemes": [{"name": "mine", "learner": "mine:Tabular"}]})
    [job] = plan_work(study).trials.values()

    def after(trainer, calls):
        for _ in range(calls):
            trainer.advance()
        return trainer.take_scores()

    undisturbed = job.agent.trainer(job.world, job.training, 3)
    after(undisturbed, 9)
    checkpoint = undisturbed.checkpoint()
    expected = after(undisturbed, 9)
    resumed = job.agent.trainer(job.world, job.training, 3)
    resumed.restore(checkpoint)
    assert after(resumed, 9) == expected


def test_args_and_training_keys_reach_it_and_sweep(run):
    schemes = """schemes=[{name: mine, learner: "mine:Tabular", args: {rollout: 3}},
        {name: rule, policy: "mine:Lever", args: {lever: 0}}, random]"""
    sweep = "sweep={args.lever: [0, 2], args.rollout: [5, 11], training.learning_rate: [0.5]}"
    assert "warning" not in run(schemes, sweep)
    curves = pd.read_csv("out/curves.csv").query("train_episodes > 0")
    assert set(curves["train_rate"]) == {0.5}
    assert (curves["env_steps"] % curves["args.rollout"] == 0).all()
    assert len(dtmec_ray.status("out")) == 2 + 2 + 1
    rule = pd.read_csv("out/summary.csv").query("scheme == 'rule'")
    assert list(rule["args.lever"]) == [0, 2]
    assert rule["episode_return"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("change", "code", "message"),
    [
        (learner("Idle"), 1, "mine:Idle.train played no step in 100 calls ("),
        (learner("Endless"), 2, "without returning (mine.py, line"),
        (learner("Broken"), 1, "mine:Broken.train raised ZeroDivisionError: division by zero (mine.py, line"),
        (learner("Cheat"), 2, "it calls step on the env that is being scored"),
        (learner("NoAct"), 2, "has no method act(self, observation, env)"),
        (learner("Tabular", args={"rolout": 2}), 2, "unexpected keyword argument 'rolout'"),
        (learner("Tabular", args={"seed": 2}), 2, "args.seed: a learner gets this from the study"),
        (learner("Tabular", network="mlp"), 2, "a scheme with a learner takes no network"),
        ("schemes=[{name: ppo, args: {a: 1}}]", 2, "args are for a learner or a rule of your own"),
        ("sweep={args.alpha: [1, 2]}", 2, "args.alpha: no scheme has this name in its args"),
    ],
)
def test_a_fault_is_named(run, change, code, message):
    assert message in run(change, expect=code)


@pytest.mark.parametrize(
    "scenario",
    [
        "{env: 'mine:Orders'}",
        "{env: 'mpe2.simple_spread_v4:parallel_env'}",
        "{base: fleet, users: 4, uavs: 2, slots: 5, area_m: [200, 200], hover_points: {grid: [5, 5]}}",
    ],
)
def test_any_spaces_several_agents_and_the_fleet(run, scenario):
    run(f"scenario={scenario}", learner("AnySpaces"), "training={episodes: 12, checkpoints: 1}")
    rows = dtmec_ray.load_results("out").query("selected")
    assert (len(rows), set(rows["train_episodes"])) == (4, {12})
    if "fleet" in scenario:
        assert (rows["objective_j"] >= rows["lower_bound_j"]).all()
    elif "Orders" in scenario:
        assert (rows["episode_return"] > 0).all()


def test_a_notebooks_learner(tmp_path):
    cell = {"__name__": "__main__"}
    exec(MINE, cell)
    study = {"scenario": {"env": cell["Levers"]}, "schemes": [{"name": "mine", "learner": cell["Tabular"]}]}
    study["training"] = {"episodes": 30, "checkpoints": 1}
    results = dtmec_ray.run(study, tmp_path, in_process=True, checkpoints="all")
    rows = results.groupby("train_episodes")["episode_return"].mean()
    assert rows.iloc[-1] > 3 * rows.iloc[0]
    assert not cell["TABLE"].any()
