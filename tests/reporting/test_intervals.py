"""Intervals over seeds and episodes, against reference values, SciPy and simulation."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dtmec_ray.reporting.intervals import interval, needs_more_episodes, seeds_to_settle
from dtmec_ray.reporting.statistics import paired_differences, paired_savings, summarise
from tests.support.helpers import CASES, MEASURES, rows

EXPECTED = json.loads((CASES / "expected_intervals.json").read_text())


def test_a_plain_list_gets_students_interval():
    values = [3.0, 5.5, 4.1, 9.0]
    assert interval(values)[1:] == pytest.approx(stats.t.interval(0.95, 3, np.mean(values), stats.sem(values)))


@pytest.mark.parametrize("sample", [[1.0], [[1.0, 2.0, 4.0]]])
def test_one_value_or_one_seed_gives_no_interval(sample):
    assert np.isnan(interval(sample).low)


@pytest.mark.parametrize("case", EXPECTED)
def test_summaries_gaps_and_savings_have_the_reference_values(case):
    table = np.array(case["by_seed_and_episode"])
    half_width = case["half_width_95"]
    shuffled = rows("learned", table).sample(frac=1, random_state=0)
    (summary,) = summarise(shuffled, ["scheme"], MEASURES).to_dict("records")
    assert summary["objective_j"] == pytest.approx(case["mean"])
    assert summary["objective_j_high"] - summary["objective_j"] == pytest.approx(half_width)
    assert summary["gap_high"] - summary["gap"] == pytest.approx(half_width / 10)

    # What both sides share cancels, whether the other side trains or not.
    rng = np.random.default_rng(0)
    for shared_j in (rng.uniform(100, 900, table.shape[1]), rng.uniform(100, 900, table.shape)):
        saved = interval(paired_differences(rows("theirs", shared_j), rows("ours", shared_j - table), "objective_j"))
        assert saved == pytest.approx(case["mean"] + half_width * np.array([0, -1, 1]))
    rule = rows("rule", np.full(table.shape[1], 100))
    saved = interval(paired_savings(rows("learned", 100 - table), rule, "objective_j"))
    assert (saved.high - saved.mean) * 100 == pytest.approx(half_width)


def test_a_learner_that_acts_as_a_rule_does_has_the_rules_interval():
    episodes_j = [10, 30, 25]
    results = pd.concat([rows("learned", [episodes_j] * 4), rows("rule", episodes_j)])
    learned, rule = summarise(results, ["scheme"], MEASURES)["objective_j_high"]
    assert learned == pytest.approx(rule)


def test_rules_are_paired_by_episode_and_learners_on_their_common_seeds():
    first, second = [100.0, 220.0, 290.0], [99.0, 218.0, 287.0]
    expected = np.array(stats.ttest_rel(first, second).confidence_interval())
    by_episode = interval(paired_differences(rows("a", first), rows("b", second), "objective_j"))
    assert by_episode[1:] == pytest.approx(expected)
    one_more = [*first, 400.0]
    by_seed = interval(paired_savings(rows("b", np.c_[second]), rows("a", np.c_[one_more]), "objective_j"))
    assert by_seed == pytest.approx(interval(paired_savings(rows("b", second), rows("a", first), "objective_j")))
    assert by_seed.mean == pytest.approx(6 / 610)


@pytest.mark.parametrize("seeds", [3, 10])
@pytest.mark.parametrize(
    ("seed_std", "episode_std", "residual_std"),
    [(1, 0, 0), (1, 0, 0.3), (0, 1, 0), (0, 1, 0.3), (1, 1, 0.3), (1, 3, 1)],
)
def test_the_interval_covers_the_true_mean_about_95_times_in_100(seeds, seed_std, episode_std, residual_std):
    rng = np.random.default_rng(0)
    runs, episodes = 2000, 20
    tables = (
        rng.normal(0, seed_std, (runs, seeds, 1))
        + rng.normal(0, episode_std, (runs, 1, episodes))
        + rng.normal(0, residual_std, (runs, seeds, episodes))
    )
    covered = [low <= 0 <= high for _, low, high in map(interval, tables)]
    assert 0.90 <= np.mean(covered) <= 0.98


def test_the_seeds_that_would_settle_a_claim_do_and_one_fewer_does_not():
    table = np.c_[[0.3, -0.1, 0.25, -0.05]]
    seeds = int(seeds_to_settle(table, 0.04))
    lows = [stats.t.interval(0.95, n - 1, 0.1, table.std(ddof=1) / n**0.5)[0] for n in (seeds - 1, seeds)]
    assert lows[0] <= 0.04 < lows[1]
    assert (seeds_to_settle(table, 0.1), needs_more_episodes(table, 0.1)) == (np.inf, False)


def test_more_seeds_settle_nothing_that_the_episodes_leave_open():
    by_episode = np.array([-2.0, -1, 0, 1, 2])
    table = np.array([[-3.0], [0], [3]]) + by_episode
    # With endless seeds the half-width would be that of the episodes alone.
    limit = stats.t.interval(0.95, 4, 0, stats.sem(by_episode))[1]
    assert (seeds_to_settle(table, 0.9 * limit), needs_more_episodes(table, 0.9 * limit)) == (np.inf, True)
    assert 3 < seeds_to_settle(table, 1.1 * limit) < 100
    assert not needs_more_episodes(table, 1.1 * limit)
