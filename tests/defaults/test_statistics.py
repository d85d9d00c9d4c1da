"""Intervals hold what they say, and only what is comparable is compared."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray.reporting.curves import bands
from dtmec_ray.reporting.intervals import interval
from dtmec_ray.reporting.statistics import paired_savings, sample_of, summarise
from tests.defaults.running import bold_rows, captions, latex, refusal, report, run, table
from tests.support.helpers import MEASURES, cli, without_figures

EPISODES = 10
STUDIES = 400


def rows_of(values):
    """From a table [seeds, episodes], or a list for a scheme that does not train."""
    seeds, episodes = np.indices(np.atleast_2d(values).shape)
    seed = seeds.ravel() if np.ndim(values) == 2 else np.nan
    return pd.DataFrame({"scheme": "a", "seed": seed, "episode": episodes.ravel(), "objective_j": np.ravel(values)})


def trained(rng, seeds, mean, seed_std, common):
    return mean + seed_std * rng.standard_normal((seeds, 1)) + common + rng.standard_normal((seeds, EPISODES))


@pytest.mark.parametrize("seeds", [3, 10])
@pytest.mark.parametrize(
    ("ours", "sign", "our_std", "their_std", "episode_std"),
    [(105, -1, 10, 10, 0), (300, -1, 3, 20, 0), (60, 1, 1, 1, 20), (15, 1, 1, 20, 3), (15, 1, 1, None, 10)],
    ids=[
        "small",
        "large gain, noisy baseline",
        "episodes shift both",
        "large saving, noisy baseline",
        "against a rule",
    ],
)
def test_a_savings_interval_covers_the_truth(seeds, ours, sign, our_std, their_std, episode_std):
    rng = np.random.default_rng(0)
    hits = 0
    for _ in range(STUDIES):
        common = episode_std * rng.standard_normal(EPISODES)
        theirs = 100 + common if their_std is None else trained(rng, seeds, 100, their_std, common)
        sample = paired_savings(
            rows_of(trained(rng, seeds, ours, our_std, common)), rows_of(theirs), "objective_j", sign
        )
        found = interval(sample)
        hits += found.low <= sign * (100 - ours) / 100 <= found.high
    assert 0.90 <= hits / STUDIES <= 0.98


@pytest.mark.parametrize("seeds", [3, 10])
@pytest.mark.parametrize("excess", [5, 300])
def test_a_gaps_interval_covers_the_truth(seeds, excess):
    rng = np.random.default_rng(1)
    studies = []
    for number in range(STUDIES):
        bound = 100 + 20 * rng.standard_normal(EPISODES)
        rows = rows_of(trained(rng, seeds, excess, excess / 20, bound))
        studies.append(rows.assign(scheme=number, lower_bound_j=np.tile(bound, seeds)))
    summary = summarise(pd.concat(studies), ["scheme"], MEASURES)
    assert 0.90 <= (summary["gap_low"].le(excess / 100) & summary["gap_high"].ge(excess / 100)).mean() <= 0.98


def test_a_saving_by_hand():
    # The saving is 1 - 6/10. The residuals theirs - ours - 0.4 theirs are -0.2, 0 and 0.2, in units of theirs' mean 10.
    found = interval(paired_savings(rows_of([5, 6, 7]), rows_of([8, 10, 12]), "objective_j"))
    half_width = 4.302653 * 0.02 / np.sqrt(3)
    assert found == pytest.approx((0.4, 0.4 - half_width, 0.4 + half_width))


def test_a_saving_against_a_mean_of_doubtful_sign_has_no_interval():
    found = interval(paired_savings(rows_of([1, 2, 3]), rows_of([-4, 1, 6]), "objective_j", -1))
    assert found.mean == pytest.approx(1.0)
    assert np.isnan(found.low)


def band_of(seeds, points=4000):
    values = np.random.default_rng(0).normal(size=points * seeds)
    curves = pd.DataFrame({"scheme": "a", "train_episodes": np.repeat(range(points), seeds), "validation_r": values})
    return bands(curves, [], "validation_", ["r"]), values


@pytest.mark.parametrize("seeds", [3, 10])
def test_a_band_covers_the_truth(seeds):
    band, _ = band_of(seeds)
    assert 0.94 <= (band["r_low"].le(0) & band["r_high"].ge(0)).mean() <= 0.96


def test_two_seeds_get_their_own_lines_and_no_band():
    band, values = band_of(2, points=5)
    assert band["r_low"].isna().all()
    assert band[["r_first_seed", "r_second_seed"]].to_numpy().ravel() == pytest.approx(values)


@pytest.mark.figures
def test_one_fixed_episode_counts_once(case):
    case("same_episode")
    done = run(figures=True)
    assert "warning" not in done.err
    assert table()["episode_return_low"].isna().all()
    assert table("comparisons")["saving_low"].isna().all()
    for text in (done.out, latex(), report(), *captions()):
        assert "one fixed episode" in text


def test_a_learner_on_one_fixed_episode_runs_and_the_table_says_so(case):
    case("same_episode")
    training = "training={episodes: 4, checkpoints: 1, hidden: [4], parallel_episodes: 2}"
    done = run("schemes=[ppo]", "seeds=[0, 1, 2]", training, "evaluation.test_episodes=3")
    assert "trained and tested on it" in done.out
    seed_means = dtmec_ray.load_results("out").groupby("seed")["episode_return"].mean()
    assert table()["episode_return_high"].item() == pytest.approx(interval(seed_means.to_numpy()).high)


def test_episodes_that_share_recorded_paths_count_once(case):
    case("few_pieces")
    Path("study.yaml").write_text("scenario: {users: 2, slots: 5, traces: walks1.csv}\nschemes: [myopic]\n")
    assert "All test episodes have the same recorded paths" in run().out
    assert table()["objective_j_low"].isna().all()


def test_with_few_recorded_paths_an_interval_covers_the_populations_mean(tmp_path):
    found = []
    for seed in range(60):
        starts = np.random.default_rng(seed).uniform(0, (900, 500), (30, 2))
        samples = [(t, user, x + t, y) for user, (x, y) in enumerate(starts) for t in range(0, 9, 4)]
        traces = pd.DataFrame(samples, columns=["time", "user", "x", "y"])
        rows = dtmec_ray.evaluate(
            "myopic",
            users=1,
            slots=3,
            area_m=[1000, 600],
            traces=traces,
            episodes=24,
            task_spread=0,
            task_cycles_per_bit=50,
            task_deadline_s=1.5,
        )
        assert rows["episode_group"].nunique() == 6
        found.append(interval(sample_of(rows.assign(seed=np.nan), "objective_j")))
    mean, low, high = np.array(found).T
    assert ((low <= mean.mean()) & (mean.mean() <= high)).mean() >= 0.88  # Counting all 24 would give about 0.6.


def test_a_scheme_that_the_swept_key_does_not_affect_competes_at_every_point(case):
    case("one_step")
    run(study="bold_ignores_flat_baseline.yaml")
    assert bold_rows("bold_ignores_flat_baseline") == [("local", "3"), ("local", "4")]


@pytest.mark.figures
def test_a_scheme_that_lacks_seeds_says_so_and_is_neither_bold_nor_compared(case):
    case("one_step")
    schemes = "schemes=[{name: A, learner: 'm:Learner', args: {bad: 0}}, {name: B, learner: 'm:Learner'}, random]"
    done = run(schemes, "evaluation.test_episodes=1", study="failed_seed_unmarked.yaml", expect=1, figures=True)
    for text in (done.out, cli("report", "out").out, latex("failed_seed_unmarked"), report()):
        assert "A (2 of 3 seeds)" in text
    assert all("A has only 2 of 3 seeds" in caption for caption in captions())
    assert [row[0] for row in bold_rows("failed_seed_unmarked")] in (["B"], ["random"])
    assert "A" not in table("comparisons")[["scheme", "against"]].to_numpy()
    assert list(table()["missing_seeds"]) == [1, 0, 0]


def test_a_tuning_without_any_winner_fails_with_its_causes(case):
    case("one_step")
    message = run(study="no_winner_traceback.yaml", expect=1).err
    assert "part of the study failed" in message
    assert "diverged" in message


def test_of_a_sweeps_settings_the_best_on_validation_is_bold(case):
    case("tuned_on_test")
    run(study="sweep.yaml")
    on_validation, on_test = (table(name).set_index("args.k")["episode_return"] for name in ("validation", "summary"))
    assert on_validation.idxmax() != on_test.idxmax()
    assert bold_rows("sweep") == [("Proposed", str(on_validation.idxmax()))]


@pytest.mark.figures
def test_a_search_keeps_the_best_and_otherwise_reports_validation(case):
    case("tuned_on_test")
    run(study="search.yaml")
    assert (len(table()), len(table("tuning"))) == (1, 8)
    run("search.keep=all", study="search.yaml", out="all", figures=True)
    validation = table("validation", "all")["episode_return"]
    assert table("figures/return_vs_k", "all")["episode_return"].to_numpy() == pytest.approx(validation.to_numpy())
    assert "Validation return" in latex("search", "all")
    assert f"{validation.max():.3f}" in latex("search", "all")
    assert "A search is shown on validation" in report("all")


def test_strings_that_look_like_one_number_stay_apart(case):
    case("one_step")
    run(study="swept_text_merges.yaml")
    with without_figures():
        summary = dtmec_ray.report("out")
    assert dict(zip(summary["scenario.args.tag"], summary["episode_return"], strict=True)) == {"1.1": 1, "1.10": 10}
    run("sweep={}", "evaluation.sweep={scenario.args.tag: ['', y]}", study="swept_text_merges.yaml", out="empty")
    assert list(table(out="empty")["episode_return"]) == [1, 100, 1]
    assert "look alike" in refusal("sweep.scenario.args.tag=[1, '1']", study="swept_text_merges.yaml")


def test_the_api_returns_the_selected_checkpoints(case):
    case("illegal_action")
    with without_figures():
        rows = dtmec_ray.run("study.yaml", "out", in_process=True)
    assert rows["selected"].all()
    assert rows.groupby("scheme")["episode_return"].mean()["Proposed"] == pytest.approx(table()["episode_return"][0])
    assert set(dtmec_ray.load_results("out", checkpoints="all")["train_episodes"]) == {0, 10}
    assert set(dtmec_ray.load_results("out").query("scheme == 'Proposed'")["train_episodes"]) == {10}
    with pytest.raises(dtmec_ray.InputError, match="checkpoints"):
        dtmec_ray.load_results("out", checkpoints="best")
