"""Each kind of metric, against values worked by hand."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtmec_ray
from dtmec_ray.errors import InputError
from dtmec_ray.reporting.episode_figures import distribution_table
from dtmec_ray.reporting.intervals import interval
from dtmec_ray.studies.loading import load_study

TEAM = "tests.support.ledger:Team"


def measured(name, keys, **args):
    return dtmec_ray.evaluate("random", {"env": TEAM, "args": args, "metrics": {name: keys}}, episodes=1)[name].item()


# Agent a has the delays [1, 2, 3], [] and [10]. Agent b has none, then 8, then 6.
@pytest.mark.parametrize(
    ("over_steps", "over_agents", "expected"),
    [
        ("sum", "sum", 30),
        ("sum", "mean", (16 + 14) / 2),
        ("sum", "max", 16),
        ("sum", "min", 14),
        ("mean", "mean", 30 / 6),
        ("mean", "sum", 16 / 4 + 14 / 2),
        ("mean", "max", 7),
        ("last", "sum", 10 + 6),
        ("last", "mean", 8),
        ("max", "max", 10),
        ("max", "min", 8),
        ("min", "min", 1),
        ("min", "sum", 1 + 6),
    ],
)
def test_steps_are_combined_and_then_agents(over_steps, over_agents, expected):
    assert measured("delay_s", {"over_steps": over_steps, "over_agents": over_agents}) == pytest.approx(expected)


def test_an_agent_without_a_number_does_not_count():
    assert measured("delay_s", {"over_steps": "max", "over_agents": "mean"}, b_reports=False) == 10


def test_a_ratio_is_of_totals_and_an_episode_without_a_number_has_none():
    assert measured("drop_rate", {"ratio": ["dropped", "tasks"]}) == (3 + 3) / (12 + 12)
    assert math.isnan(measured("drop_rate", {"ratio": ["dropped", "none"]}))
    assert math.isnan(measured("never", {"over_steps": "mean"}))
    assert measured("never", None) == 0


@pytest.mark.parametrize(("over_agents", "expected"), [("sum", 12), ("mean", 6), ("max", 9), ("min", 3)])
def test_the_return_takes_over_agents(over_agents, expected):
    assert measured("episode_return", {"over_agents": over_agents}) == expected


def test_a_distribution_pools_all_values_and_its_interval_counts_episodes():
    values = pd.DataFrame([{"scheme": "rule", "seed": None, "metric": "d", "values": [[1, 1, 3], [3], [1, 5]]}])
    table = distribution_table(values)
    assert table[["value", "share"]].to_numpy().tolist() == [[1, 0.5], [3, pytest.approx(5 / 6)], [5, 1]]
    # Up to 3 there are 3, 1 and 1 of 3, 1 and 2 values. The residuals are 1/2, 1/6 and -2/3, and t is 4.303.
    half_width = 4.303 * math.sqrt((1 / 4 + 1 / 36 + 4 / 9) / 2 / 3) / 2
    assert table["share_low"][1] == pytest.approx(5 / 6 - half_width, abs=1e-3)


@given(st.integers(0, 1000))
def test_empty_cells_leave_the_mean_of_the_others(seed):
    rng = np.random.default_rng(seed)
    table = np.where(rng.random((4, 9)) < 0.3, np.nan, rng.normal(size=(4, 9)))
    found = interval(table)
    assert found.low < found.mean == pytest.approx(np.nanmean(table))
    assert interval(table[0]) == pytest.approx(interval(table[0][~np.isnan(table[0])]), nan_ok=True)


def test_an_interval_with_empty_cells_covers_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    covered = 0
    for _ in range(1500):
        table = rng.normal(size=(5, 1)) + rng.normal(size=20) + rng.normal(size=(5, 20))
        found = interval(np.where(rng.random(table.shape) < 0.3, np.nan, table))
        covered += found.low < 0 < found.high
    assert 0.93 < covered / 1500 < 0.975


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"d": {"over_steps": "median"}}, "scenario.metrics.d.over_steps: Input should be 'sum'"),
        ({"d": {"beter": "lower"}}, "did you mean 'better'"),
        ({"d": {"ratio": ["a", "b"], "over_steps": "mean"}}, "a ratio is of two totals"),
        ({"episode_return": {"over_steps": "mean"}}, "takes over_agents alone"),
        (["episode_return"], "is a column already"),
    ],
)
def test_a_wrong_metric_is_named(metrics, message):
    with pytest.raises(InputError, match=message):
        load_study({"scenario": {"env": TEAM, "metrics": metrics}, "schemes": ["random"]})


def test_a_ratios_missing_key_is_named():
    with pytest.raises(InputError, match="'task' was in no step's info; did you mean 'tasks'"):
        measured("rate", {"ratio": ["dropped", "task"]})


def test_setting_one_metrics_key_keeps_the_listed_others():
    study = {"scenario": {"env": TEAM, "metrics": ["tasks", "delay_s"]}, "schemes": ["random"]}
    scenario = load_study(study, {"scenario.metrics.delay_s.over_steps": "mean"}).parts[""].scenario
    assert {name: each.over_steps for name, each in scenario.info_metrics.items()} == {
        "tasks": None,
        "delay_s": "mean",
    }
