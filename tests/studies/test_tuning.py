"""`search.keep: best`: who wins, on what, and that a kill changes nothing."""

import contextlib
import json
import signal
import subprocess
from unittest import mock

import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.core.world import SPLITS
from dtmec_ray.errors import InputError
from dtmec_ray.execution.trial import TrialRun
from dtmec_ray.runs import survey
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from tests.support.helpers import DTMEC, ROOT, command, run_here, wait_for
from tests.support.training_log import trained_episodes

LEDGER = "tests.support.ledger"
CLIMBER = {"name": "climber", "learner": f"{LEDGER}:Climber", "args": {"rate": 0.1}}
FIXED = {"name": "fixed", "policy": f"{LEDGER}:Fixed", "args": {"level": 0.0}}
STUDY = {
    "scenario": {"env": f"{LEDGER}:Target"},
    "schemes": [
        CLIMBER | {"search": {"args.rate": {"choice": [0.1, 0.02, 0.3, 0.95]}}},
        FIXED | {"search": {"args.level": {"choice": [0.2, 0.65, 1.0]}}},
        "random",
    ],
    "seeds": [0, 1],
    "training": {"episodes": 9, "checkpoints": 9},
    "evaluation": {"test_episodes": 3, "validation_episodes": 2},
    "search": {"keep": "best", "samples": 4, "repeats": 2},
    "sweep": {"scenario.args.target": [0.3, 0.7]},
}
TABLES = ("results.csv", "tuning.csv", "curves.csv", "validation.csv")


def saved(folder, **changes):
    path = folder / "study.yaml"
    path.write_text(dump_yaml(STUDY | changes))
    return path


def tables(folder):
    return {name: (folder / name).read_text() for name in TABLES}


def test_the_best_on_validation_runs_with_the_studys_seeds_and_tuning_plays_no_test_episode(tmp_path, monkeypatch):
    log = tmp_path / "seeds.txt"
    monkeypatch.setenv("LEDGER_LOG", str(log))
    played_by_then = []
    standing_of = survey.standing_of

    def noting(tuning, *others):
        if not played_by_then:
            log.write_text("2\n")  # The check for equal episodes has played each split at random.
        standing = standing_of(tuning, *others)
        if tuning.scheme not in decided:
            played_by_then[:] = log.read_text().split()
        if standing.winner is not None:
            decided.add(tuning.scheme)
        return standing

    decided = set()
    with mock.patch.object(survey, "standing_of", noting):
        done = run_here(saved(tmp_path), tmp_path / "out")
    assert {SPLITS[int(seed) % 3] for seed in played_by_then} == {"train", "validation"}
    assert "test" in {SPLITS[int(seed) % 3] for seed in log.read_text().split()}

    tuning = pd.read_csv(tmp_path / "out" / "tuning.csv")
    climber = tuning[tuning["scheme"] == "climber"].set_index("args.rate")
    fixed = tuning[tuning["scheme"] == "fixed"].set_index("args.level")
    assert (climber.index[0], fixed.index[0], len(climber), len(fixed)) == (0.1, 0.0, 4, 4)
    assert (climber["chosen"].idxmax(), fixed["chosen"].idxmax(), tuning["chosen"].sum()) == (0.3, 0.65, 2)
    assert (climber.loc[0.95, "status"], set(climber["seeds"])) == ("failed", {2})
    assert "failed and lost: " in done.err
    # Four steps at 0.05 and at 0.5 from the target of the scenario without its sweep, on the same episodes.
    scores = fixed["validation_episode_return"]
    assert scores[0.65] - scores[0.2] == pytest.approx(4 * (0.5**2 - 0.05**2), abs=1e-6)

    results = dtmec_ray.load_results(tmp_path / "out").query("selected")
    assert set(results["seed"].dropna()) == {0, 1}
    assert "args.rate" not in results
    means = results.groupby(["scheme", "scenario.args.target"])["episode_return"].mean()
    assert means["fixed", 0.7] - means["fixed", 0.3] == pytest.approx(4 * (0.35**2 - 0.05**2), abs=1e-6)
    origin = json.loads((tmp_path / "out" / results["policy"].iloc[0] / "policy.json").read_text())["origin"]
    assert origin["args"] == {"rate": 0.3}
    assert r"climber & Rate & 0.1, 0.02, 0.3, 0.95 & 0.3 \\" in (tmp_path / "out/tables/study_settings.tex").read_text()
    assert set(dtmec_ray.status(tmp_path / "out")["status"]) == {"done", "stopped"}

    with trained_episodes() as trained:
        run_here(saved(tmp_path, seeds=[0, 1, 2]), tmp_path / "out")
    assert {label.rpartition("_")[2] for label in trained} == {"seed2"}
    assert pd.read_csv(tmp_path / "out" / "tuning.csv").equals(tuning)


@pytest.mark.filterwarnings("ignore:.*failed and lost")
@pytest.mark.parametrize("scheduler", ["fifo", "asha"])
def test_an_interrupt_at_any_point_changes_nothing(tmp_path, scheduler):
    study = saved(tmp_path, search=STUDY["search"] | {"scheduler": scheduler}, sweep={})
    run_here(study, tmp_path / "whole")
    step = TrialRun.step
    steps = 0

    def interrupted(run):
        nonlocal steps
        steps += 1
        if steps % 13 == 0:
            raise KeyboardInterrupt
        return step(run)

    stages = set()
    with mock.patch.object(TrialRun, "step", interrupted):
        for _ in range(30):
            with contextlib.suppress(KeyboardInterrupt):
                dtmec_ray.run(study, tmp_path / "cut", in_process=True)
                break
            manifest = json.loads((tmp_path / "cut" / "state" / "manifest.json").read_text())
            stages.add(sum(setting["chosen"] for setting in manifest["tuning"]))
    assert {0, 2} <= stages
    assert tables(tmp_path / "cut") == tables(tmp_path / "whole")
    if scheduler == "asha":
        status = dtmec_ray.status(tmp_path / "cut")
        trained = status[status["name"].str.contains("rate-")].groupby("episodes").size()
        assert trained.to_dict() == {"0/9": 2, "1/9": 4, "9/9": 2}


@pytest.mark.slow
def test_a_kill_in_either_stage_changes_nothing_under_ray(tmp_path):
    schemes = [{"name": "td3", "search": {"training.learning_rate": {"loguniform": [1e-4, 1e-2]}}}, STUDY["schemes"][1]]
    training = {"episodes": 24, "checkpoints": 4, "hidden": [8], "batch_size": 8, "learning_starts": 8}
    search = {"keep": "best", "samples": 3, "scheduler": "asha"}
    study = saved(tmp_path, schemes=schemes, training=training, search=search)
    out = tmp_path / "killed"
    for stage in ("*seed1000000000*", "*_seed0_*"):
        with subprocess.Popen([*DTMEC, "run", study, "--out", out], cwd=ROOT) as process:
            wait_for(lambda: any(out.glob(f"policies/{stage}_ep6")), pause_s=0.01)  # noqa: B023
            process.send_signal(signal.SIGKILL)
        assert set(dtmec_ray.status(out)["status"]) != {"done"}
    command("run", study, "--out", out, cwd=ROOT)
    run_here(study, tmp_path / "whole")
    assert tables(out) == tables(tmp_path / "whole")


def test_a_scheme_whose_settings_all_fail_fails_alone(tmp_path):
    schemes = [CLIMBER | {"args": {"rate": 0.95}, "search": {"args.rate": {"uniform": [0.91, 1]}}}, "random"]
    done = run_here(saved(tmp_path, schemes=schemes), tmp_path / "out", expect=1)
    assert "diverged" in done.err
    assert set(dtmec_ray.load_results(tmp_path / "out")["scheme"]) == {"random"}


def test_a_full_disk_decides_no_tuning(tmp_path):
    start = TrialRun._start

    def failing(run):
        if run._job.agent.args["rate"] == 0.3:
            raise OSError(28, "No space left on device")
        start(run)

    with mock.patch.object(TrialRun, "_start", failing):
        run_here(saved(tmp_path), tmp_path / "out", expect=1)
    assert "climber" not in set(dtmec_ray.load_results(tmp_path / "out")["scheme"])
    run_here(saved(tmp_path), tmp_path / "out")
    assert pd.read_csv(tmp_path / "out" / "tuning.csv").query("chosen")["args.rate"].max() == 0.3


def test_schemes_get_equal_budgets_and_the_same_draws_of_the_keys_that_they_take():
    space = {"training.discount": {"uniform": [0, 1]}, "training.hidden": {"choice": [[8], [16]]}}
    schemes = ["paper_ddqn", "paper_dqn", {"name": "twin_ddqn", "search": {}}, "greedy"]
    work = plan_work(load_study({"schemes": schemes, "search": {"keep": "best", "samples": 5, "space": space}}))
    first, second = ([cells[0].point for cells in tuning.settings] for tuning in work.tunings)
    assert first == second
    assert (len(first), first[0]) == (5, {"training.discount": 0.8, "training.hidden": [128, 128]})


def test_under_asha_the_seeds_of_one_setting_do_not_compete():
    study = {"schemes": ["paper_ddqn"], "seeds": list(range(6)), "search": {"scheduler": "asha"}}
    study["sweep"] = {"training.discount": [0.5, 0.9], "scenario.users": [2, 3]}
    races = plan_work(load_study(study)).races
    rivals = [{(cell.trial.seed, cell.point["scenario.users"]) for (cell,) in race.settings} for race in races]
    assert [len(race.settings) for race in races] == [2] * 12
    assert all(len(each) == 1 for each in rivals)


def test_under_keep_all_the_terminal_shows_validation(tmp_path):
    space = {"args.rate": {"uniform": [0, 0.5]}, "args.level": {"uniform": [0, 1]}}
    search = {"keep": "all", "samples": 3, "space": space}
    scenario = STUDY["scenario"] | {"split_args": {"test": {"weight": 1e6}}}
    study = saved(tmp_path, scenario=scenario, schemes=[CLIMBER, FIXED], search=search, sweep={})
    shown = run_here(study, tmp_path / "out").out
    validated = pd.read_csv(tmp_path / "out" / "validation.csv").query("selected and scheme == 'fixed'")
    assert "validation return" in shown
    assert all(f"{mean:.3f}" in shown for mean in validated["episode_return"] if abs(mean) > 0.1)
    assert "," not in shown.partition("A search")[0]  # Test returns are in the thousands.
    assert "Validation return" in (tmp_path / "out" / "tables" / "study.tex").read_text()


RATES = {"training.learning_rate": {"uniform": [0.1, 1]}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"search": {"keep": "best"}}, "needs a search.space"),
        ({"search": {"keep": "all", "repeats": 2, "space": RATES}}, "search.repeats: needs .* search.keep: best"),
        (
            {"search": {"keep": "all"}, "schemes": [{"name": "paper_ddqn", "search": RATES}]},
            "its own search needs search.keep: best",
        ),
        ({"search": {"keep": "best", "space": {"scenario.users": {"randint": [1, 4]}}}}, "set search.keep: all"),
        ({"search": {"keep": "best", "space": RATES}, "seeds": [10**9]}, "is kept for tuning"),
        ({"search": {"keep": "best"}, "schemes": [{"name": "greedy", "search": RATES}]}, "no key of this scheme"),
        (
            {
                "search": {"keep": "best"},
                "schemes": [{"name": "paper_dqn", "search": {"training.lr": {"choice": [1]}}}],
            },
            "unknown key 'training.lr'",
        ),
    ],
)
def test_a_search_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load_study({"schemes": ["paper_ddqn"]} | keys)
