"""A run loses no file of the user's, and passes none on."""

import io
import json
import os
import pickle
import shutil
import zipfile
from pathlib import Path

import pytest

import dtmec_ray
from dtmec_ray.errors import InputError
from dtmec_ray.user_code import location
from dtmec_ray.user_code.location import guarded
from dtmec_ray.user_code.plugins import Plugin
from dtmec_ray.user_code.upload import needed_files, pack
from tests.defaults.running import latex, report, run, table
from tests.support.helpers import SAMPLES, cli, command

OWN = "my own data\n"


def put(name, text=OWN):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "name",
    [
        "traces.csv", "tuning.csv", "levels.csv", "distributions.csv", "summary.csv", "curves.csv", "timing.csv",
        "results.csv", "report.html", "versions.json", "config.yaml", "figures/objective.pdf", "tables/study.tex",
        "logs/ray.log", "state/index.json", "Summary.CSV",
    ],
)  # fmt: skip
def test_a_folder_with_a_name_that_a_run_writes_is_refused_untouched(case, name):
    case("out_deletes_files")
    put(f"paper/{name}")
    before = contents("paper")
    assert name in run(out="paper", expect=2).err
    assert contents("paper") == before


@pytest.mark.parametrize("study", ["study.yaml", "config.yaml"])
def test_a_studys_own_input_survives_a_run_in_its_folder(case, study):
    case("few_pieces")
    shutil.move("walks1.csv", "traces.csv")
    put(study, "format: 1  # Mine.\nscenario: {users: 2, slots: 5, traces: traces.csv}\nschemes: [myopic]\n")
    before = contents(".")
    assert "traces.csv" in run(study=study, out=".", expect=2).err
    assert cli("report", ".", "--set=figures.labels.myopic=M").code == 2
    assert contents(".") == before


@pytest.mark.figures
def test_files_that_the_user_adds_to_a_run_folder_stay_and_are_not_read(case):
    case("out_deletes_files")
    put("out/notes.txt")
    run()
    added = ["notes.txt", "traces.csv", "tuning.csv", "warnings.csv", "distributions.csv", "figures/mine.pdf"]
    for name in added:
        put(f"out/{name}")
    assert run("schemes=[myopic, optimal]").err.count("warning") == 0
    assert [Path("out", name).read_text() for name in added] == [OWN] * len(added)
    assert list(table()["scheme"]) == ["myopic", "optimal"]


def test_a_file_of_the_users_in_the_way_of_a_new_table_is_named(case):
    case("out_deletes_files")
    run()
    put("out/comparisons.csv")
    assert "did not write comparisons.csv" in run("schemes=[myopic, optimal]", expect=2).err
    assert Path("out/comparisons.csv").read_text() == OWN
    os.remove("out/comparisons.csv")
    run("schemes=[myopic, optimal]")
    assert len(table("comparisons")) == 1


def test_a_table_that_was_edited_by_hand_is_kept(case):
    case("out_deletes_files")
    run()
    written = latex()
    put("out/tables/study.tex")
    assert "tables/study.tex was changed" in run().err
    assert latex() == written
    assert [path.read_text() for path in Path("out/history").rglob("*.*")] == [OWN]


def test_a_run_folder_keeps_no_text_of_the_source_and_a_report_no_absolute_path(case):
    folder = case("leaks")
    source = Path("mine.py").read_text()
    put("mine.py", source.replace("class Learner:\n", 'class Learner:\n    """INVENTED_DOCSTRING"""\n\n'))
    run()
    assert [str(path) for path, content in contents("out").items() if b"INVENTED" in content] == []
    assert str(folder) not in report()
    policy = "out/" + dtmec_ray.load_results("out")["policy"][0]
    assert dtmec_ray.load_policy(policy, trust=True).act([0.0]) == 1
    put("mine.py", "# Another comment.\n" + source)
    assert "0 trials to train (1 done)" in cli("run", "study.yaml", "--out", "out", "--dry-run").out


@pytest.mark.figures
def test_swept_files_and_warnings_are_reported_without_their_folders(case):
    folder = case("sorted_tasks")
    put("other/tasks.csv", Path("tasks.csv").read_text().replace(",50,", ",40,"))
    put("sites.csv", "name,x,y\na,100,200\nb,300,100\nAverage,200,150\n")
    run("sweep.scenario.tasks=[tasks.csv, other/tasks.csv]", "scenario.devices=sites.csv", figures=True)
    assert "sites.csv, line 4: left out" in report()
    assert list(table()["scenario.tasks"]) == ["sorted_tasks/tasks.csv", "other/tasks.csv"]
    shared = {"report.html": report(), "table": latex()} | {p: p.read_text() for p in Path("out/figures").glob("*.csv")}
    assert [name for name, text in shared.items() if str(folder.parent) in text] == []


def carried(*references, read=()):
    locations = [Plugin.find(reference, [Path()]).location for reference in references]
    archive = zipfile.ZipFile(
        io.BytesIO(pack(locations, needed_files(locations, {Path(name).resolve(): "" for name in read})))
    )
    here = Path.cwd().relative_to("/")
    return {str(Path(name).relative_to(here)) for name in archive.namelist() if Path(name).parent.is_relative_to(here)}


def test_a_cluster_gets_the_modules_and_their_data_alone(case):
    case("leaks")
    for name in (".env", "data/day1.csv", "data/day2.csv", "data/.old.csv", "data/notes.md", ".keys/a.csv"):
        put(name)
    assert carried("mine:Learner", "world:One") == {"mine.py", "world.py"}
    with_data = carried("mine:Learner", read=["data/day1.csv", ".keys/a.csv", ".env"])
    assert with_data == {"mine.py", "data/day1.csv", "data/day2.csv"}


def test_a_file_that_a_node_lacks_is_named_with_how_to_send_it(tmp_path, monkeypatch):
    monkeypatch.setattr(location, "_copies", tmp_path)
    with pytest.raises(InputError, match=r"later\.npy.*write its path as a string"):
        guarded("mine:Env.reset", open, tmp_path / "later.npy")


class Prints:
    def __reduce__(self):
        return print, ("THE PICKLE RAN",)


def test_a_pickle_is_loaded_only_with_trust(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    keys = {"format": 1, "learner": "theirs:Agent", "problem": "diten", "observation": "paper", "actions": "paper"}
    put("downloaded/policy.json", json.dumps(keys))
    Path("downloaded/learner.pkl").write_bytes(pickle.dumps(Prints()))
    put("study.yaml", "scenario: {slots: 2}\nschemes: [{name: theirs, policy: downloaded}]\n")
    dtmec_ray.instance(slots=2, out="instance.json")
    for arguments in (
        ["benchmark", "downloaded", "--scenario=paper", "--cpus=1"],
        ["solve", "instance.json", "--policy=downloaded"],
        ["explain", "instance.json", "--policy=downloaded"],
        ["run", "study.yaml", "--in-process", "--dry-run"],
    ):
        refused = cli(*arguments)
        assert refused.code == 2
        assert "--trust" in refused.err
        assert "THE PICKLE RAN" not in refused.out + refused.err
        trusted = cli(*arguments, "--trust")
        assert "THE PICKLE RAN" in trusted.out + trusted.err
    for call in (dtmec_ray.evaluate, dtmec_ray.benchmark, dtmec_ray.load_policy):
        with pytest.raises(InputError, match="trust=True"):
            call("downloaded")
    assert "THE PICKLE RAN" not in capsys.readouterr().out


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    study = SAMPLES / "defaults" / "one_step" / "ascii_locale.yaml"
    done = command("run", study, "--out", tmp_path, "--in-process", "--dry-run", env=ascii_only)
    assert r"R\xf4v\xfc is tuned first" in done.out
