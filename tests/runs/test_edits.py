"""After any edits, runs and kills, a folder's tables are those of a fresh folder, and no work is done twice."""

import contextlib
import itertools
import json
import random
import shutil
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.execution.trial import TrialRun
from tests.support.helpers import SAMPLES, cli, run_here
from tests.support.training_log import tables, trained_episodes

_FRESH = itertools.count()


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Makes a copy of a sample the current folder."""

    def enter(name):
        monkeypatch.chdir(shutil.copytree(SAMPLES / "reruns" / name, tmp_path / name))

    return enter


def run(study, *changes, expect=0):
    """In the folder `out`, which must then equal a fresh one. Returns the trained episodes and the output."""
    with trained_episodes() as trained:
        done = run_here(study, "out", *changes, expect=expect)
    fresh = Path(f"fresh{next(_FRESH)}")
    run_here(study, fresh, *changes, expect=expect)
    assert tables(Path("out")) == tables(fresh)
    return dict(trained), done.err


def edit(file, old, new):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))


def seeds(label, episodes):
    return {f"{label}_seed{seed}": episodes for seed in range(3)}


def test_a_new_sweep_trains_only_its_new_point(case):
    case("add_sweep")
    run("study.yaml")
    assert run("study.yaml", "sweep.scenario.args.price=[0.5,0.7]")[0] == seeds("Proposed_price-0.7", 8)


def test_the_tables_drop_a_removed_scheme_and_history_keeps_them(case):
    case("drop_scheme")
    run("study.yaml", "name=a")
    before = {name: Path("out", name).read_text() for name in ("config.yaml", "summary.csv", "results.csv")}
    assert run("after.yaml", "name=a")[0] == {}
    assert "Gain of Second over" in Path("out/tables/a_comparisons.tex").read_text()
    (kept,) = Path("out/history").iterdir()
    assert {path.name: path.read_text() for path in kept.iterdir()} == before
    run("after.yaml", "name=a", "figures.labels.Second=Ours")
    assert list(Path("out/history").iterdir()) == [kept]


def test_a_failed_scheme_that_is_removed_is_not_tried_again(case):
    case("failed_scheme_cannot_be_dropped")
    run("s.yaml", expect=1)
    assert run("t.yaml")[0] == {}


def test_an_edit_of_a_learner_trains_it_alone_and_undoing_it_costs_nothing(case):
    case("fix_learner")
    run("study.yaml")
    edit("mine.py", "self.step * (reward", "2 * self.step * (reward")
    assert "Proposed: mine.py changed; 3 trials to train." in cli("run", "study.yaml", "--out=out", "--dry-run").out
    trained, said = run("study.yaml")
    assert trained == seeds("Proposed", 8)
    assert "Keeping 0 trials and 3 evaluations.\nProposed: mine.py changed; 3 trials to train.\n" in said
    assert run("study.yaml", "schemes=[random]")[0] == {}
    assert run("study.yaml", 'schemes=[{name: Fixed, learner: "mine:Bandit"}, random]')[0] == {}
    edit("mine.py", "2 * self.step", "self.step")
    with mock.patch("dtmec_ray.execution.workers.run_in_process", side_effect=AssertionError):
        run_here("study.yaml", "out")


def test_more_samples_train_only_the_new_setting_and_any_new_winner(case):
    case("more_samples")
    run("study.yaml")
    before = pd.read_csv("out/tuning.csv")
    trained, _ = run("study.yaml", "search.samples=3")
    after = pd.read_csv("out/tuning.csv")
    assert after["training.learning_rate"][:2].tolist() == before["training.learning_rate"].tolist()
    assert sum("seed1000000000" in label for label in trained) == 1
    assert ("ddqn_seed0" in trained) == after["chosen"][2]


def test_raising_the_episodes_names_continue_to_which_trains_only_the_added_ones(case):
    case("train_longer")
    run("study.yaml")
    trained, said = run("study.yaml", "training.episodes=16", "training.checkpoints=4")
    assert trained == seeds("Proposed", 16)
    assert "training.continue_to: 16, it would go on from episode 8" in said
    assert run("study.yaml", "training.continue_to=16")[0] == seeds("Proposed", 8)


@pytest.mark.parametrize("pattern", ["manifest.json", "evaluations/*", "report.json", "written.json"])
def test_a_damaged_file_of_a_tuning_is_made_again(case, pattern):
    case("truncated_winners")
    run("s.yaml")
    for path in Path("out/state").glob(pattern):
        path.write_bytes(path.read_bytes()[:20])
    run("s.yaml")
    assert pd.read_csv("out/tuning.csv").query("chosen")["args.a"].item() == 3


@pytest.mark.parametrize("pattern", ["state/trials/*/record.json", "policies/*seed1*_ep4/learner.pkl"])
def test_a_damaged_trial_is_trained_again(case, pattern):
    case("fix_learner")
    run("study.yaml")
    path = min(Path("out").glob(pattern))
    path.write_bytes(path.read_bytes()[:20])
    assert list(run("study.yaml")[0].values()) == [8]


@pytest.mark.parametrize("change", ["evaluation.test_episodes=3", "scenario.metrics=[m]"])
def test_a_tuned_rule_stays_in_the_validation_table(case, change):
    case("tuned_rule_leaves_validation")
    run("s.yaml")
    run("s.yaml", change)
    assert pd.read_csv("out/validation.csv")["episode_return"].tolist() == [3]


def test_a_setting_of_a_rule_that_raises_loses(case):
    case("tuned_rule_raises")
    assert "failed and lost: R.act raised ZeroDivisionError" in run("s.yaml")[1]
    assert pd.read_csv("out/tuning.csv").query("chosen")["args.a"].item() == 3
    assert "failed" not in run("s.yaml", "search.space={args.a: {choice: [2, 3]}}")[1]


def test_a_typo_does_not_lock_the_folder(case):
    case("typo_in_train_locks_folder")
    edit("mine.py", "reset", "rset")
    run("s.yaml", expect=1)
    edit("mine.py", "rset", "reset")
    assert run("s.yaml")[0] == {"A_seed0": 2}


PACKAGE = {
    "pack/__init__.py": "",
    "pack/learner.py": "from . import near\nfrom .deep.far import X\nimport other\nfrom mine import Bandit\n",
    "pack/near.py": "",
    "pack/deep/far.py": "X = 1\n",
    "pack/unused.py": "",
    "other/__init__.py": "",
}


def test_an_edit_of_whatever_a_learner_imports_trains_it_again(case):
    case("fix_learner")
    for name, source in PACKAGE.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(source)
    changes = ['schemes=[{name: A, learner: "pack.learner:Bandit"}]', "seeds=0"]
    run("study.yaml", *changes)
    for name, source in PACKAGE.items():
        Path(name).write_text(source + "Y = 2\n")
        trained, said = run("study.yaml", *changes)
        assert (bool(trained), f"A: {name} changed" in said) == (name != "pack/unused.py",) * 2


READER = """
import functools
from toy import Toy

@functools.cache
def price(name):
    with open(f"{name}.txt") as file:
        return float(file.read())

class Priced(Toy):
    def __init__(self, name):
        super().__init__(price(name))
"""


def test_a_changed_data_file_trains_only_what_has_read_it_and_may_be_changed_back(case):
    case("fix_learner")
    Path("priced.py").write_text(READER)
    for name in "ab":
        Path(f"{name}.txt").write_text("0.5")
    changes = ["scenario.env=priced:Priced", "sweep.scenario.args.name=[a, b]", "seeds=0"]
    run("study.yaml", *changes)
    first = tables(Path("out"))
    Path("b.txt").write_text("0.2")
    trained, said = run("study.yaml", *changes)
    assert (trained, "Proposed: b.txt changed" in said) == ({"Proposed_name-b_seed0": 8}, True)
    assert dtmec_ray.load_results("out").equals(
        dtmec_ray.load_results(max(Path().glob("fresh*"), key=lambda p: int(p.name[5:])))
    )
    Path("b.txt").write_text("0.5")
    assert run("study.yaml", *changes)[0] == {}
    assert tables(Path("out")) == first


def test_a_file_that_a_learner_saves_by_itself_is_no_data(case):
    case("fix_learner")
    edit("mine.py", "    def train(self):\n", "    def train(self):\n        torch.save(self.q, 'model.pt')\n")
    edit("mine.py", "import numpy", "import torch\nimport numpy")
    Path("model.pt").write_text("from an earlier script")
    run("study.yaml")
    assert run("study.yaml")[0] == {}


def test_clean_deletes_only_our_unused_files(case):
    case("fix_learner")
    run("study.yaml")
    old_policy = min(Path("out/policies").iterdir())
    mine = [old_policy / "notes.txt", Path("out/state/evaluations/mine.json"), Path("out/policies/best/policy.json")]
    for path in mine:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    edit("mine.py", "self.step * (reward", "2 * self.step * (reward")
    run("study.yaml")
    files = set(Path("out").rglob("*"))
    with mock.patch("builtins.input", return_value="n"):
        assert "Nothing was deleted" in cli("clean", "out").out
    with mock.patch("builtins.input", side_effect=EOFError):
        assert "--yes" in cli("clean", "out").err
    assert set(Path("out").rglob("*")) == files

    assert "Deleted" in cli("clean", "out", "--yes").out
    assert all(path.read_text() == "mine" for path in mine)
    (fresh,) = sorted(Path().glob("fresh*"), key=lambda path: int(path.name[5:]))[-1:]
    for pattern in (
        "policies/*/learner.pkl",
        "state/trials/*/*",
        "state/evaluations/????????????????.json",
        "tune/*/*",
    ):
        assert len(list(Path("out").glob(pattern))) == len(list(fresh.glob(pattern)))
    assert run("study.yaml")[0] == {}
    cli("clean", "out", "--yes", "--final-states")
    assert run("study.yaml")[0] == {}
    assert run("study.yaml", "training.continue_to=12")[0] == seeds("Proposed", 12)


RULE = """
class Threshold:
    def __init__(self, above):
        self.above = above

    def act(self, observation, env):
        return int(observation[0] > self.above)
"""
OPTIONS = {
    "factor": ["1", "2"],
    "step": [0.1, 0.9],
    "name": ["Proposed", "Ours"],
    "learning_rate": [0.001, 0.01],
    "has_ddqn": [True, False],
    "seeds": [[0], [0, 1], [1]],
    "prices": [[0.5], [0.5, 0.7], None],
    "continue_to": [None, 6, 8],
    "samples": [2, 3],
    "metrics": [["cost"], {"cost": {"over_steps": "max", "better": "lower"}}, []],
    "test_episodes": [2, 3],
    "validation_episodes": [10, 11],
}


def write_study(now, learner):
    Path("mine.py").write_text(learner.replace("+= self.step", f"+= {now['factor']} * self.step"))
    training = {"hidden": [4], "batch_size": 4, "learning_starts": 4, "learning_rate": now["learning_rate"]}
    schemes = [
        {"name": now["name"], "learner": "mine:Bandit", "args": {"step": now["step"]}},
        {
            "name": "rule",
            "policy": "rule:Threshold",
            "args": {"above": 0.9},
            "search": {"args.above": {"uniform": [0, 1]}},
        },
        *([{"name": "ddqn", "training": training}] if now["has_ddqn"] else []),
    ]
    study = {
        "scenario": {"env": "toy:Toy", "metrics": now["metrics"]},
        "schemes": schemes,
        "seeds": now["seeds"],
        "training": {"episodes": 4, "checkpoints": 2, "parallel_episodes": 1, "continue_to": now["continue_to"]},
        "evaluation": {key: now[key] for key in ("test_episodes", "validation_episodes")},
        "search": {"samples": now["samples"]},
        "sweep": now["prices"] and {"scenario.args.price": now["prices"]},
    }
    Path("study.yaml").write_text(dump_yaml(study))


def trainings(now):
    """Worked out by hand: all that decides each trial, and its episodes."""
    learners = [("own", now["factor"], now["step"]), *([("ddqn", now["learning_rate"])] if now["has_ddqn"] else [])]
    return dict.fromkeys(itertools.product(learners, now["prices"] or [0.5], now["seeds"]), now["continue_to"] or 4)


@pytest.mark.parametrize("seed", [0, 1])
def test_random_edits_runs_and_kills_give_a_fresh_folders_tables_and_train_nothing_twice(case, seed):
    case("fix_learner")
    Path("rule.py").write_text(RULE)
    learner = Path("mine.py").read_text()
    rng = random.Random(seed)
    now = {key: values[0] for key, values in OPTIONS.items()}
    done = {}
    step = TrialRun.step
    for _ in range(8):
        write_study(now, learner)
        steps = itertools.count(-rng.randrange(1, 12))

        def interrupted(trial, steps=steps):
            if not next(steps):
                raise KeyboardInterrupt
            return step(trial)

        with (
            trained_episodes() as before_the_kill,
            mock.patch.object(TrialRun, "step", interrupted),
            contextlib.suppress(KeyboardInterrupt),
        ):
            dtmec_ray.run("study.yaml", "out", in_process=True)
        trained, _ = run("study.yaml")
        wanted = trainings(now)
        added = sum(max(0, episodes - done.get(trial, 0)) for trial, episodes in wanted.items())
        assert before_the_kill.total() + sum(trained.values()) == added, now
        done |= {trial: max(episodes, done.get(trial, 0)) for trial, episodes in wanted.items()}
        for key in rng.sample(sorted(OPTIONS), 3):
            now[key] = rng.choice([value for value in OPTIONS[key] if value != now[key]])
    assert json.loads(Path("out/state/manifest.json").read_text())["failures"] == {}
