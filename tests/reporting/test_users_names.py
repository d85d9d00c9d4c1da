"""A user's names and scales never cost a number or a figure."""

import numpy as np
import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.reporting.tabulate import plus_minus
from dtmec_ray.studies.loading import load_study
from tests.support.helpers import cli, rows

pytestmark = pytest.mark.figures

USERS = "scenario.args.users"


def reported(folder, study, results):
    """The report of a run that gave these rows, as its terminal shows it."""
    (folder / "config.yaml").write_text(dump_yaml(load_study(study).resolved()))
    results.assign(train_episodes=0, selected=True).to_csv(folder / "results.csv", index=False)
    outcome = cli("report", folder)
    assert outcome.code == 0, outcome.err
    return outcome.out


def env_rows(**columns):
    keys = {"scheme": "random", "seed": None, "episode": range(3)}
    return pd.concat([pd.DataFrame(keys | {USERS: users} | columns) for users in (2, 4)])


def env_study(*metrics):
    return {"scenario": {"env": "CartPole-v1", "metrics": metrics}, "schemes": ["random"], "sweep": {USERS: [2, 4]}}


def figures(folder):
    return {path.stem for path in folder.glob("figures/*.png")}


def test_no_metric_overwrites_another_column_or_figure(tmp_path):
    others = ["delay_high", "delay_low", "episode_return_low", "return", "value", "policy_gap", "a/b", "a b", "Delay"]
    columns = {name: 100.0 + number for number, name in enumerate(others)}
    results = env_rows(episode_return=[20.0, 21, 22], delay=[10.0, 11, 12], **columns)
    shown = reported(tmp_path, env_study("delay", *others), results)
    summary = dtmec_ray.report(tmp_path).iloc[0]
    # Student's t at 2 degrees of freedom is 4.303, and the standard error is 1 / sqrt(3).
    assert summary[["delay", "delay_low", "delay_high"]].tolist() == pytest.approx([11, 8.516, 13.484], abs=1e-3)
    assert summary["episode_return_low"] == pytest.approx(18.516, abs=1e-3)
    assert (summary["delay_high (metric)"], summary["return"]) == (100, 103)
    assert "21.0 ± 2.5" in shown
    assert all(f"{value:.1f}" in shown for value in columns.values())
    assert "%" not in shown
    assert len({name.lower() for name in figures(tmp_path)}) == 2 + len(others)


@pytest.mark.parametrize("name", ["sensitivity_users", "sensitivity_noise", "convergence", "energy_vs_users", "claims"])
def test_a_part_that_is_named_like_one_of_the_papers_keeps_its_figures(tmp_path, name):
    results = env_rows(episode_return=[20.0, 21, 22]).assign(part=name)
    reported(tmp_path, {"include": {name: env_study()}}, results)
    assert figures(tmp_path) == {f"{name}_return_vs_users"}


@pytest.mark.parametrize("name", ["sensitivity_slots", "sensitivity_noise", "energy_vs_users"])
def test_so_does_a_part_on_the_papers_problem_with_another_sweep(tmp_path, name):
    results = pd.concat([rows("local", [20, 21], **{"scenario.slots": slots}) for slots in (5, 10)])
    results = results.assign(part=name, user_cpu_j=1, local_mode_j=1)
    reported(tmp_path, {"include": {name: {"schemes": ["local"], "sweep": {"scenario.slots": [5, 10]}}}}, results)
    assert f"{name}_energy_vs_slots" in figures(tmp_path)


def test_tiny_returns_and_metrics_keep_three_digits(tmp_path):
    results = env_rows(episode_return=[-4.91e-5, -5.01e-5, -5.11e-5], loss_rate=0.00234)
    shown = reported(tmp_path, env_study("loss_rate"), results)
    latex = (tmp_path / "tables" / "study.tex").read_text()
    assert all(text in table for text in ("5.01e-05", "2.48e-06", "0.00234") for table in (shown, latex))


@pytest.mark.parametrize("mean", [*np.geomspace(1.2345e-12, 1.2345e9, 22), -0.0999, 0.1234, 9.999])
def test_a_mean_of_any_size_is_shown_to_three_digits(mean):
    text = plus_minus(mean, np.nan).replace(",", "")
    assert float(text) == pytest.approx(mean, rel=5e-3)
