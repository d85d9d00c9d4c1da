"""`--dry-run` times real pieces. Here only the user's code moves the CPU's clock, so the right time is known."""

import re
import time

import gymnasium as gym
import numpy as np
import pytest

from dtmec_ray.execution.timing import time_pending_work
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.pending_work import Failures, PendingWork
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from tests.support.helpers import cli

STEPS = 20
STEP_S = 0.002
UPDATE_S = 0.01


def spend(seconds):
    time.spent_s = getattr(time, "spent_s", 0.0) + seconds


class Slow(gym.Env):
    observation_space = gym.spaces.Box(0, 1, (1,))
    action_space = gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.np_random.random(1, dtype=np.float32), {}

    def step(self, action):
        spend(STEP_S)
        self.steps += 1
        return self.np_random.random(1, dtype=np.float32), float(action), False, self.steps == STEPS, {}


class LateLearner:
    """It makes no update in its first 300 steps."""

    def __init__(self, env):
        self.env = env
        self.steps = 0

    def train(self):
        self.env.reset()
        for _ in range(STEPS):
            self.env.step(0)
            self.steps += 1
            spend(UPDATE_S * (self.steps > 300))

    def act(self, observation, env):
        return 0


@pytest.mark.parametrize(
    ("scheme", "step_s"),
    [("ddqn", STEP_S), ("ppo", STEP_S), ({"name": "own", "learner": f"{__name__}:LateLearner"}, STEP_S + UPDATE_S)],
)
def test_the_time_is_that_of_the_users_own_env_and_learner(tmp_path, monkeypatch, scheme, step_s):
    study = {
        "scenario": {"env": f"{__name__}:Slow"},
        "schemes": [scheme, "random"],
        "seeds": [0, 1],
        "training": {"episodes": 2000, "checkpoints": 1, "parallel_episodes": 10},
        "evaluation": {"validation_episodes": 2, "test_episodes": 100},
    }
    work = plan_work(load_study(study))
    store = Store(tmp_path)
    monkeypatch.setattr(time, "spent_s", 0.0, raising=False)
    monkeypatch.setattr(time, "process_time", lambda: time.spent_s)
    trials_s, evaluations_s, _ = time_pending_work(PendingWork(work.cells, Inventory(store, bool), Failures()))
    validated = 2 * (200 + 2)
    assert list(trials_s.values()) == pytest.approx(2 * [STEPS * (2000 * step_s + validated * STEP_S)], rel=0.05)
    assert evaluations_s == pytest.approx(((2 * 2 + 1) * 100 + 2) * STEPS * STEP_S, rel=0.05)
    assert not any(tmp_path.iterdir())


def test_what_needs_ray_is_named_and_not_guessed(tmp_path):
    (tmp_path / "s.yaml").write_text("scenario: {users: 2, slots: 5}\nschemes: [{name: it, algorithm: impala}]")
    said = cli("run", tmp_path / "s.yaml", "--dry-run", "--out", tmp_path / "out").out
    assert re.search(r"it_seed0\S* +1000 +not timed", said)
    assert "was not timed: IMPALA and APPO" in said
    assert "without the trials that were not timed" in said
