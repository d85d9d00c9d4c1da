import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml

import dtmec_ray
from dtmec_ray.config.text import read_json
from dtmec_ray.config.units import parse_quantity
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.execution.preflight import preflight
from dtmec_ray.runs.lock import locked
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.figure_keys import FigureKeys
from dtmec_ray.studies.loading import load_study, shipped_studies
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.studies.study import Domain
from tests.support.helpers import CASES, cli

STUDY = """\
name: café
scenario: {base: paper, users: 6, slots: 100, task_mbit: 100, deviation_hz: 0}
schemes: [paper_ddqn, paper_dqn, greedy]
seeds: [0, 1, 2]
training: {episodes: 200}
sweep:
  training.learning_rate: [1e-2, 1e-3, 1e-4]
"""
BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{b}: &{b} [{','.join(['*' + a] * 9)}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


def study_file(tmp_path, content):
    path = tmp_path / "study.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def keys(study):
    return [(cell.policy_key, cell.scorings["test"].key) for cell in plan_work(study).cells]


def test_a_study_expands_into_its_trials(tmp_path):
    work = plan_work(load_study(study_file(tmp_path, STUDY)))
    assert (len(work.trials), len(work.cells)) == (18, 21)
    assert {job.training.learning_rate for job in work.trials.values()} == {0.01, 0.001, 0.0001}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_yaml_as_windows_saves_it(tmp_path, encoding, ending):
    clean = load_study(study_file(tmp_path, STUDY)).resolved()
    assert load_study(study_file(tmp_path, STUDY.replace("\n", ending).encode(encoding))).resolved() == clean


CODE_PAGES = [("Größe", "cp1252"), ("基线", "gbk"), ("提案手法", "cp932"), ("제안", "cp949"), ("Энергия", "cp1251")]


@pytest.mark.parametrize(("word", "encoding"), CODE_PAGES)
def test_comments_may_be_in_any_code_page(tmp_path, word, encoding):
    plain = STUDY.replace("café", '"caf\\u00e9"')
    clean = load_study(study_file(tmp_path, STUDY)).resolved()
    commented = f"# {word}\n" + plain.replace("\n", f"  # {word}\r\n")
    assert load_study(study_file(tmp_path, commented.encode(encoding))).resolved() == clean


@pytest.mark.parametrize(("word", "encoding"), CODE_PAGES)
def test_a_label_in_a_code_page_is_refused_and_opens_in_utf_8(tmp_path, word, encoding):
    text = f"schemes: [greedy]\nfigures:\n  labels: {{greedy: {word}}}\n"
    result = cli("run", study_file(tmp_path, text.encode(encoding)), "--dry-run")
    assert result.code == 2
    assert "study.yaml, line 3: the file is not in UTF-8" in result.err
    assert load_study(study_file(tmp_path, text)).parts[""].figures.labels == {"greedy": word}


def test_json_in_a_code_page_is_refused(tmp_path):
    path = tmp_path / "instance.json"
    path.write_bytes('{\n"name": "基线"}'.encode("gbk"))
    with pytest.raises(dtmec_ray.InputError, match="line 2: the file is not in UTF-8"):
        read_json(path)


@pytest.mark.parametrize("entry", ["labels: {greedy: %s}", "digits: {cost_j: %s}"])
def test_only_set_removes_an_entry_of_figures(tmp_path, entry):
    text = f"schemes: [greedy]\nfigures:\n  {entry}\n"
    field, name = re.findall(r"\w+", entry)[:2]
    study = load_study(study_file(tmp_path, text % 3), {f"figures.{field}.{name}": None})
    assert getattr(study.parts[""].figures, field) == {}
    with pytest.raises(dtmec_ray.InputError, match=f"figures.{field}"):
        load_study(study_file(tmp_path, text % "null"))


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("100 MHz", "Hz", 1e8),
        ("0.1ghz", "Hz", 1e8),
        ("-60 dBm", "W", 1e-9),
        ("\N{MINUS SIGN}30 dB", "gain", 1e-3),
        ("50 Mbit", "Mbit", 50),
        ("2 MB", "Mbit", 16),
        ("10 kbit", "bit", 1e4),
        ("500 mW", "W", 0.5),
        ("1500 ms", "s", 1.5),
        ("1.5 km", "m", 1500),
        ("72 km/h", "m/s", 20),
        ("1 Wh", "J", 3600),
    ],
)
def test_quantities_with_units(text, unit, value):
    assert parse_quantity(text, unit) == pytest.approx(value, rel=1e-14)


def test_units_give_the_same_work_as_plain_numbers():
    written = {"bandwidth_hz": "100 MHz", "noise_w": "-60 dBm", "ref_gain": "-30 dB"}
    with_units = {"schemes": "local", "scenario": written, "sweep": {"scenario.task_mbit": ["50 Mbit"]}}
    assert keys(load_study(with_units)) == keys(load_study({"schemes": "local", "sweep": {"scenario.task_mbit": [50]}}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("training:\n  learning_rat: 1", "line 3: training.learning_rat: unknown key; did you mean 'learning_rate'?"),
        ("users: 3", "did you mean 'scenario.users'?"),
        ("sweep: {scenario.user: [1]}", "did you mean 'scenario.users'?"),
        ("seeds: [0]\nseeds: [1]", "line 3: duplicate key 'seeds'"),
        ("seeds: [1, 1]", "listed twice"),
        ("sweep: {scenario.task_mbit: [50, 50 Mbit]}", "listed twice"),
        ("scenario: {task_mbit: .nan}", "scenario.task_mbit: Input should be a finite number"),
        ("scenario: {task_mbit: -5}", "scenario.task_mbit: Input should be greater than 0"),
        ("scenario: {task_mbit: 5 mb}", "ambiguous"),
        ("scenario:\n  task_mbit: 1,5", "write a decimal point"),
        ("scenario: {users: true}", "scenario.users: expected a number"),
        ("scenario: {users: 2.5}", "scenario.users"),
        ("scenario: {noise_w: 3 MHz}", "scenario.noise_w: the unit 'MHz' does not fit"),
        ("scenario: {task_deadline_s: [1, 3]}", "task_deadline_s: 3 s is longer than a user's turn"),
        ("scenario: {deviation_hz: 6 GHz}", "leaves no CPU under user_max_cpu_hz"),
        ("sweep: {scenario.deviation_hz.uav: [10 GHz]}", "leaves no CPU under uav_max_cpu_hz"),
        ("scenario: {devices: [[1, 2], [3]]}", "scenario.devices.1"),
        ("scenario: {uav_start: 15}", "uav_start: 15 is not one of"),
        ("scenario: {uav_budget_j: 10}", "idle hover"),
        ("scenario: {base: papr}", "did you mean 'paper'?"),
        ("scenario: {slots: 10000000}", "over the limit of 50,000,000"),
        ("scenario: {hover_points: {grid: [100000, 100000]}}", "over the limit of 1000"),
        ("scenario: 5", "scenario: expected lines"),
        (f"seeds: {list(range(200))}\nsweep: {{training.episodes: {list(range(200))}}}", "over the limit of 20,000"),
        ("training: {rllib: {grad_clipp: 1}}", "did you mean 'grad_clip'?"),
        ("format: 2", "format 2 is newer"),
        ("name: [1", "not valid YAML"),
        ("name: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("name: " + "[" * 30 + "]" * 30, "nested deeper than the limit"),
        ("name: &a [*a]", "nest deeper than the limit"),
        ("a: &a 1\nb: [" + "*a," * 101 + "]", "more aliases than the limit"),
        (BOMB, "more values than the limit"),
        ("#" * 1_000_001, "larger than the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_study_is_refused_before_anything_is_written(tmp_path, text, message):
    outcome = cli("run", study_file(tmp_path, f"schemes: [paper_ddqn]\n{text}\n"), "--out", tmp_path / "out")
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ("paper_dqnn", "did you mean 'paper_dqn'?"),
        ("{name: a, policy: myopc}", "did you mean 'myopic'?"),
        ("{name: a, policy: 'nowhere:Thing'}", "cannot import nowhere.py"),
        ("{name: a, policy: 'mine:Missing'}", "mine has no class Missing"),
        ("{name: a, policy: 'mine:Empty'}", "has no method choose"),
        ("{name: a, network: 'mine:Empty'}", "not a torch.nn.Module"),
        ("{name: a, algorithm: sac}", "sac needs continuous actions; these fit: "),
        ("{name: a, base: twin_ddqn, actions: paper}", "the twin network needs"),
    ],
)
def test_a_bad_scheme_is_refused(tmp_path, scheme, message):
    (tmp_path / "mine.py").write_text("class Empty: pass\n")
    outcome = cli("run", study_file(tmp_path, f"schemes: [{scheme}]\n"), "--dry-run")
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d["task_bits"][2].pop(), "task_bits[2]: ragged array"),
        (lambda d: d["task_bits"][1].__setitem__(2, -1), "task_bits[1][2]: -1 must be above 0"),
        (lambda d: d["user_xy"][1][0].__setitem__(1, float("nan")), "user_xy[1][0][1]: expected a finite number"),
        (lambda d: d["task_deadline_s"][0].__setitem__(0, 2.5), "task_deadline_s[0][0]: 2.5 is longer than"),
        (lambda d: d["deviation_hz"].update(user=6e9), "deviation_hz.user[0][0]: 6e+09 leaves no CPU"),
        (lambda d: d["constants"].pop("noise_w"), "constants.noise_w: Field required"),
        (lambda d: d.pop("hover_xy"), "hover_xy: Field required"),
        (lambda d: d.update(format=2), "format 2 is newer"),
    ],
)
def test_a_bad_instance_is_refused(tmp_path, change, message):
    data = json.loads((CASES / "small.json").read_text())
    change(data)
    (tmp_path / "bad.json").write_text(json.dumps(data))
    outcome = cli("solve", tmp_path / "bad.json", "--policy", "local")
    assert outcome.code == 2
    assert f"bad.json: {message}" in outcome.err


@pytest.mark.parametrize("name", shipped_studies())
def test_a_resolved_study_is_the_same_study(tmp_path, name):
    study = load_study(name)
    assert keys(load_study(study_file(tmp_path, dump_yaml(study.resolved())))) == keys(study)


@pytest.mark.parametrize("name", ["quick", "energy_vs_deviation"])
def test_the_commented_config_is_the_same_study(tmp_path, name):
    assert keys(load_study(study_file(tmp_path, cli("config", name).out))) == keys(load_study(name))


@pytest.mark.parametrize(
    "study",
    [
        {"schemes": ["paper_ddqn", {"name": "on two\nlines", "base": "twin_ddqn"}]},
        {"scenario": "fleet", "schemes": ["mappo", "mappo_sets", "sac_sets"]},
        {"scenario": {"problem": "custom", "env": "CartPole-v1"}, "schemes": ["ppo", "ddqn"]},
    ],
)
def test_the_commented_config_shows_the_defaults_that_each_scheme_trains_with(tmp_path, study):
    printed = cli("config", study_file(tmp_path, dump_yaml(study))).out
    cells = plan_work(load_study(study_file(tmp_path, printed))).cells
    assert {cell.scheme for cell in cells} == {s if isinstance(s, str) else s["name"] for s in study["schemes"]}
    for key in ("episodes", "checkpoints", "batch_size", "discount"):
        by_scheme, common = re.search(rf"(?:Default by scheme: (.*)\.)?\n  # {key}: (.*)", printed).groups("{}")
        for cell in cells:
            shown = yaml.safe_load(by_scheme).get(cell.scheme.replace("\n", " "), yaml.safe_load(common))
            assert shown == getattr(cell.trial.training, key)


def test_a_trial_that_several_figures_need_is_trained_once():
    work = plan_work(load_study("paper"))
    default = next(c.trial for c in work.cells if c.scheme == "paper_ddqn" and c.point == {"scenario.users": 6})
    users = [cell for cell in work.cells if cell.trial and cell.trial.key == default.key]
    assert {cell.part for cell in users} == set(work.study.parts)
    assert {cell.scheme for cell in users} == {"paper_ddqn", "fixed_cpu"}
    assert (default.training.episodes, default.training.batch_size) == (1000, 1000)


def test_no_twin_alone_polls():
    cells = plan_work(load_study({"schemes": ["no_twin", "paper_ddqn"]})).cells
    assert [cell.world.scenario.poll_bits for cell in cells] == [1e5, 0]


def test_set_wins_over_a_schemes_own_training_keys():
    assert {
        job.training.episodes for job in plan_work(load_study("quick", {"training.episodes": 7})).trials.values()
    } == {7}
    assert "the study sweeps this key" in cli("run", "quick", "--set", "training.learning_rate=1").err


def test_a_dry_run_lists_trials_and_writes_nothing(tmp_path):
    outcome = cli("run", study_file(tmp_path, STUDY), "--dry-run", "--out", tmp_path / "out")
    assert outcome.out.count("paper_ddqn_learning_rate") == 9
    assert "18 trials to train" in outcome.out
    assert not (tmp_path / "out").exists()


def test_instance_and_solve_write_a_plan_that_adds_up(tmp_path):
    file, plan = tmp_path / "i.json", tmp_path / "plan.csv"
    assert (
        cli("instance", "paper", "--seed", 3, "--out", file, "--set", "slots=4", "--set", "scenario.users=2").code == 0
    )
    summary = json.loads(cli("solve", file, "--policy", "myopic", "--allocation", "joint", "--plan", plan).out)
    header = "slot,user,mode,device,hover_point,tx_power_w,relay_power_w,cpu_hz,latency_s,energy_j,missed"
    assert plan.read_text().splitlines()[0] == header
    rows = pd.read_csv(plan)
    assert rows["energy_j"].sum() == pytest.approx(summary["energy_j"], rel=1e-12)
    assert (rows["device"].notna() == (rows["mode"] == "device")).all()
    assert summary["objective_j"] == dtmec_ray.evaluate("myopic", episodes=4, slots=4, users=2)["objective_j"][3]
    assert cli("solve", file, "--policy", "local", "--plan", file).code == 2


def test_version_and_list():
    assert cli("--version").out == f"dtmec {dtmec_ray.__version__}\n"
    assert all(name in cli("list").out for name in ("paper_laptop", "battery", "no_twin", "twin_ddqn_battery"))


def test_every_public_name_loads():
    assert all(callable(getattr(dtmec_ray, name)) for name in dtmec_ray.__all__)


def test_random_search_draws_what_tune_would():
    from ray import tune

    kinds = {"uniform": (0.1, 3), "loguniform": (1e-5, 1e-2), "randint": (2, 90), "choice": (["a", "b", "c"],)}
    ours, theirs = np.random.default_rng(3), np.random.default_rng(3)
    for kind, bounds in list(kinds.items()) * 20:
        domain = Domain(**{kind: bounds[0] if kind == "choice" else bounds})
        assert domain.draw(ours) == getattr(tune, kind)(*bounds).sample(random_state=theirs)


@pytest.mark.parametrize(
    ("scenario", "name"),
    [({"env": "CartPole-v1"}, "PPO"), ({"env": "CartPole-v1"}, "DQN"), ("fleet", "SAC"), ("fleet", "Mappo")],
)
@pytest.mark.filterwarnings("error::dtmec_ray.InputWarning")
def test_an_algorithms_name_means_the_same_in_capitals(scenario, name):
    jobs = []
    for spelling in (name, name.lower()):
        work = plan_work(load_study({"scenario": scenario, "schemes": [{"name": "mine", "algorithm": spelling}]}))
        preflight(work)
        jobs += work.trials.values()
    assert jobs[0].training == jobs[1].training
    assert replace(jobs[0].agent, algorithm=name.lower()) == jobs[1].agent


def test_python_gets_the_whole_text_of_an_error(tmp_path):
    study = {"schemes": ["local"], "sweep": {"scenario.users": [2]}, "scenario": {"slots": 3}}
    with locked(Store(tmp_path)), pytest.raises(dtmec_ray.InputError, match=r"is in use by process \d+"):
        dtmec_ray.run(study, tmp_path, cpus=1)


def test_an_axis_may_be_named_like_one_of_its_own_keys():
    expected = {"axes": {"scenario.args.range": {"scale": "log"}}}
    assert FigureKeys.with_key({}, "axes.scenario.args.range", {"scale": "log"}) == expected
    assert FigureKeys.with_key({}, "axes.scenario.args.range.scale", "log") == expected
