"""A user's code runs from real files, wherever the study starts, and its folder knows when one has changed."""

import os
import shutil
import subprocess
import sys
from collections import deque
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import ray

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.core import world as core_world
from dtmec_ray.execution.tune_trials import crash_in_users_code
from dtmec_ray.problems.custom.problem import PROBLEM
from dtmec_ray.problems.custom.scenario import CustomScenario
from dtmec_ray.studies.policies import BuiltInRule, held_out, outcomes
from dtmec_ray.user_code import upload
from dtmec_ray.user_code.importing import forget_modules
from dtmec_ray.user_code.live_classes import remembered, saved_class
from dtmec_ray.user_code.location import use_copies
from tests.problems.custom.habits import SAMPLES
from tests.support.helpers import DTMEC, cli, run_here, wait_for
from tests.support.runs import start

LINK = '''"""A link."""
import glob, importlib, os
import gymnasium as gym, numpy as np, pyarrow.parquet
class Link(gym.Env):
    observation_space = action_space = gym.spaces.Box(0, 1, (1,))
    def reset(self, seed=None, options=None):
        self.is_tested = seed % 3 == 0
        return np.random.rand(1), {}
    def step(self, action):
        with open("log.txt", "a") as log:
            log.write("a step")
        return np.random.rand(1), float(READ), True, False, {}
'''


def copy_of(name, tmp_path):
    return shutil.copytree(SAMPLES / name, tmp_path / "project")


def project(tmp_path, read):
    folder = tmp_path / "project"
    for name in ("gain.csv", "days/1.csv", "../shared.csv"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("1")
    (folder / "settings.py").write_text("GAIN = 1")
    pd.DataFrame({"gain": [1]}).to_parquet(folder / "gain.parquet")
    (folder / "link.py").write_text(LINK.replace("READ", read))
    (folder / "study.yaml").write_text(
        "scenario: {env: 'link:Link'}\nschemes: [random]\nevaluation: {test_episodes: 2}"
    )
    return folder


@pytest.mark.parametrize("name", ["package_beside_study", "file_beside_module", "relative_path"])
@pytest.mark.parametrize("inside", [True, False])
def test_packages_and_data_beside_the_study_are_found_from_anywhere(name, inside, tmp_path, monkeypatch):
    folder = copy_of(name, tmp_path)
    monkeypatch.chdir(folder if inside else tmp_path)
    assert "warning" not in run_here(folder / "study.yaml", tmp_path / "out").err
    assert dtmec_ray.load_results(tmp_path / "out")["episode_return"].between(10, 11).all()
    assert Path.cwd() == (folder if inside else tmp_path)
    assert not list(folder.rglob("*.pyc"))


def test_a_relative_path_that_exists_only_in_the_current_folder_starts_there(tmp_path, monkeypatch):
    folder = copy_of("relative_path", tmp_path)
    (folder / "gain.csv").unlink()
    (tmp_path / "gain.csv").write_text("2")
    monkeypatch.chdir(tmp_path)
    run_here(folder / "study.yaml", "out", "schemes=random")
    assert dtmec_ray.load_results("out")["episode_return"].between(20, 22).all()


def test_an_edited_data_file_is_named(tmp_path):
    folder = copy_of("edited_data_file", tmp_path)
    run_here(folder / "study.yaml", tmp_path / "out")
    (folder / "gain.csv").write_text("2")
    before = dtmec_ray.load_results(tmp_path / "out")["episode_return"].mean()
    assert "random: gain.csv changed" in run_here(folder / "study.yaml", tmp_path / "out").err
    assert dtmec_ray.load_results(tmp_path / "out")["episode_return"].mean() > 1.5 * before


@pytest.mark.parametrize(
    ("read", "edited", "named"),
    [
        ("np.loadtxt('gain.csv') if self.is_tested else 0", "gain.csv", "gain.csv"),
        ("np.loadtxt(os.path.dirname(__file__) + '/../shared.csv')", "../shared.csv", "../shared.csv"),
        ("len(glob.glob('days/*.csv'))", "days/2.csv", "days"),
        ("importlib.import_module('sett' + 'ings').GAIN", "settings.py", "settings.py"),
        ("pyarrow.parquet.read_table('gain.parquet')['gain'][0].as_py()", "gain.parquet", "gain.parquet"),
    ],
)
def test_whatever_it_reads_counts_and_nothing_else(read, edited, named, tmp_path, monkeypatch):
    monkeypatch.chdir(project(tmp_path, read))
    run_here("study.yaml", "out")
    Path("notes.txt").write_text("Not read.")
    Path("log.txt").write_text("Written, not read.")
    run_here("study.yaml", "out")
    if edited.endswith("parquet"):
        pd.DataFrame({"gain": [2]}).to_parquet(edited)
    else:
        Path(edited).write_text("GAIN = 2" if edited.endswith(".py") else "2")
    done = subprocess.run([*DTMEC, "run", "study.yaml", "--out=out", "--dry-run"], capture_output=True, text=True)
    assert f"random: {named} changed" in done.stdout, done.stderr


def test_comments_docstrings_layout_and_a_move_are_no_change(tmp_path):
    folder = copy_of("package_beside_study", tmp_path)
    run_here(folder / "study.yaml", tmp_path / "out")
    for name in ("link.py", "phy/channel.py"):
        text = (folder / name).read_text()
        (folder / name).write_text('"""About."""\n# A comment.\n\n' + text.replace(" = ", "   =   "), newline="\r\n")
    moved = folder.rename(tmp_path / "moved")
    plan = cli("run", moved / "study.yaml", "--out", tmp_path / "out", "--dry-run")
    assert "0 trials to train (1 done), 0 evaluations" in plan.out, plan.err
    (moved / "phy" / "channel.py").write_text("GAIN = 2.0")
    assert "ppo: phy/channel.py changed" in cli("run", moved / "study.yaml", "--out", tmp_path / "out", "--dry-run").out


@pytest.mark.parametrize(("declaration", "code"), [("# coding: gbk\n", 0), ("", 2)])
def test_a_module_in_a_code_page_is_read_as_python_reads_it(declaration, code, tmp_path, monkeypatch):
    monkeypatch.chdir(project(tmp_path, "len('基线')"))
    module = Path("link.py")
    module.write_bytes((declaration + module.read_text(encoding="utf-8")).encode("gbk"))
    result = cli("run", "study.yaml", "--out=out", "--in-process")
    assert result.code == code, result.err
    if code:
        assert "link.py" in result.err
        assert "utf-8" in result.err
    else:
        assert set(pd.read_csv("out/results.csv")["episode_return"]) == {2}


def test_comments_in_a_code_page_are_no_change(tmp_path, monkeypatch):
    monkeypatch.chdir(project(tmp_path, "1"))
    run_here("study.yaml", "out")
    module = Path("link.py")
    module.write_bytes("# 基线\n".encode("gbk") + module.read_bytes())
    assert "0 evaluations" in cli("run", "study.yaml", "--out=out", "--dry-run").out


def test_a_data_file_that_gave_no_result_may_be_mended(tmp_path, monkeypatch):
    monkeypatch.chdir(project(tmp_path, "1 / float(np.loadtxt('gain.csv')) if self.is_tested else 0"))
    Path("gain.csv").write_text("0")
    with mock.patch.object(
        type(PROBLEM), "check_episodes", return_value=core_world.TestSet()
    ):  # It would find the fault first.
        failed = run_here("study.yaml", "out", expect=1)
    assert "failed: test of random: link:Link.step raised ZeroDivision" in failed.err
    Path("gain.csv").write_text("2")
    run_here("study.yaml", "out")
    assert list(dtmec_ray.load_results("out")["episode_return"]) == [0.5, 0.5]


def test_a_call_sees_an_edit_since_the_last_one(tmp_path, monkeypatch):
    folder = copy_of("package_beside_study", tmp_path)
    monkeypatch.chdir(folder)
    (folder / "phy" / "channel.py").write_text("GAIN = float(open('gain.txt').read())")
    for gain, edited, text in ((1, "gain.txt", "1"), (2, "gain.txt", "2"), (3, "phy/channel.py", "GAIN = 3")):
        Path(edited).write_text(text)
        assert dtmec_ray.evaluate("random", {"env": "link:Link"})["episode_return"].mean() // 10 == gain


def test_what_is_drawn_at_import_is_the_same_in_every_table_process_and_run(tmp_path):
    study = SAMPLES / "draw_at_import" / "study.yaml"
    assert "warning" not in run_here(study, tmp_path / "one", "seeds=0", "training.episodes=2").err
    other = [*DTMEC, "run", study, "--out", tmp_path / "two", "--in-process", "--set=schemes=random"]
    subprocess.run(other, check=True, capture_output=True)
    tables = [pd.read_csv(tmp_path / name) for name in ("one/results.csv", "one/validation.csv", "two/results.csv")]
    assert pd.concat(tables)["user_x"].nunique() == 1


def test_an_env_that_differs_between_processes_gets_a_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(project(tmp_path, "os.getpid()"))
    assert "another process gave another episode" in cli("run", "study.yaml", "--dry-run").err


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (1, 2),
        (pd.DataFrame({"x": [1, 2]}), pd.DataFrame({"x": [7, 9]})),
        (pd.Series([1], ["a"]), pd.Series([1], ["b"])),
        (Path("a.csv"), Path("b.csv")),
        (range(3), range(30)),
        (deque([1]), deque([2])),
    ],
)
def test_whatever_a_notebooks_class_reads_is_a_part_of_it(one, other):
    def digest(data, about=""):
        cell = {"DATA": data, "__name__": "__main__"}
        exec(f"class Rule:\n  def choose(self, decision):\n    {about}\n    return DATA if decision else 0", cell)
        return saved_class(remembered(cell["Rule"])).digest

    assert digest(one) == digest(one, about="'A docstring.'") != digest(other)


def test_a_notebooks_class_is_scored_again_once_its_data_file_has_changed(tmp_path, monkeypatch):
    monkeypatch.chdir(project(tmp_path, "np.loadtxt('gain.csv')"))
    cell = {"__name__": "__main__"}
    exec(Path("link.py").read_text(), cell)
    study = {"scenario": {"env": cell["Link"]}, "schemes": ["random"]}
    for _ in range(2):
        assert set(dtmec_ray.run(study, "out", in_process=True)["episode_return"]) == {1}
    Path("gain.csv").write_text("2")
    assert set(dtmec_ray.run(study, "out", in_process=True)["episode_return"]) == {2}


@pytest.fixture
def carried(tmp_path, monkeypatch):
    """Packs a project, takes it away, and returns a function that plays its env as a node would."""
    read = "np.loadtxt('../shared.csv') + (np.loadtxt('days' + '/1.c' + 'sv') if self.is_tested else 0)"
    folder = project(tmp_path / "head", read)
    (folder / ".secret").write_text("not for the nodes")
    monkeypatch.chdir(folder)
    world = PROBLEM.world(CustomScenario(env="link:Link"))
    [plugin] = world.plugins

    def play():
        needed = upload.needed_files([plugin.location], plugin.data_files())
        archive = upload.pack([plugin.location], needed)
        monkeypatch.chdir(tmp_path)
        shutil.rmtree(tmp_path / "head")
        forget_modules(plugin.location)
        upload.make_reachable(needed, lambda: archive, tmp_path / "node")
        return next(outcomes(held_out(world, "test", 1), BuiltInRule("random"), "joint")).row["episode_return"]

    yield play
    use_copies(None)


def test_a_node_that_does_not_see_the_files_gets_copies(carried, tmp_path):
    assert carried() == 2
    assert not list((tmp_path / "node").rglob(".secret"))


def test_a_needed_file_over_the_limit_is_named(carried, monkeypatch):
    monkeypatch.setattr(upload, "MAX_UPLOAD_BYTES", 10)
    with pytest.raises(InputError, match=r"does not see .*link\.py"):
        carried()


def test_print_and_a_breakpoint_reach_the_terminal_without_ray(tmp_path, monkeypatch):
    monkeypatch.chdir(project(tmp_path, "(print('printed'), breakpoint(), 1)[2] if self.is_tested else 0"))
    stops = []
    monkeypatch.setattr(sys, "breakpointhook", lambda: stops.append(sys._getframe(1).f_code.co_filename))
    done = run_here("study.yaml", "out", "schemes=[ppo]", "training={episodes: 2, checkpoints: 1}")
    # Two test episodes for the check, two for each of two checkpoints, and two more to time the selected one.
    assert (done.out.count("printed"), set(stops)) == (8, {os.path.abspath("link.py")})
    assert not ray.is_initialized()
    assert "takes no --cpus" in cli("run", "study.yaml", "--in-process", "--cpus=1").err


def test_a_study_runs_and_is_read_without_fcntl_as_on_windows(tmp_path):
    code = """if True:
        import sys, subprocess, psutil, numpy, pandas  # These guard their own use of it.
        sys.modules["fcntl"] = None
        import dtmec_ray
        print(dtmec_ray.instance, dtmec_ray.solve, dtmec_ray.evaluate, dtmec_ray.DitenEnv, dtmec_ray.FleetEnv)
        rows = dtmec_ray.run({"scenario": {"env": "CartPole-v1"}, "schemes": ["random"]}, "out", in_process=True)
        assert len(rows) == 50 and list(dtmec_ray.status("out")["status"]) == ["done"]
    """
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_a_crash_outside_of_the_users_code_is_left_to_a_restart():
    report = 'Fatal Python error: Aborted\n\nStack (most recent call first):\n  File "/lib/worker.py", line 9 in loop\n'
    assert crash_in_users_code(report) == ""


@pytest.mark.slow
def test_each_failure_is_shown_when_it_happens_and_so_is_a_trial_that_hangs(tmp_path):
    folder = copy_of("crash_or_hang", tmp_path)
    (folder / "sitecustomize.py").write_text(
        "import sys\nif 'run' in sys.orig_argv:\n    import dtmec_ray.execution.console as c; c.QUIET_S = 25"
    )
    modes = "--set=sweep.scenario.args.mode=[nan, sys.exit, segfault, hang]"
    run = start(
        folder / "study.yaml", tmp_path / "out", "--cpus=2", modes, env=os.environ | {"PYTHONPATH": str(folder)}
    )
    wanted = ("the reward after step 1 is NaN", "SystemExit: queue overflow", "Segmentation fault (", "It is at")
    said = []

    def all_are_said():
        assert run.poll() is None, said
        said.append(run.stderr.readline())
        return all(any(words in line for line in said) for words in wanted)

    try:
        wait_for(all_are_said)
    finally:
        run.kill()
        run.communicate()
    assert any("Segmentation fault (" in line and "flaky.py, line" in line for line in said)
    assert any("mode-hang" in line and "no progress" in line and "flaky.py, line" in line for line in said)
