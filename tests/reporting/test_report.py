import functools
import gzip
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy import stats

import dtmec_ray
from dtmec_ray.core.measures import Criterion
from dtmec_ray.problems.diten.claims import (
    CLAIMS,
    FAILS,
    HOLDS,
    NO_DIFFERENCE,
    UNCLEAR,
    convergence_by_rate,
    judge,
    verdict,
)
from dtmec_ray.problems.diten.findings import claims_table
from dtmec_ray.reporting.intervals import Interval
from dtmec_ray.reporting.part_tables import PartTables, best_settings, validated_under
from dtmec_ray.reporting.statistics import idle_keys, once, summarise
from dtmec_ray.studies.loading import load_study
from tests.support.browser import open_page
from tests.support.helpers import CASES, MEASURES, ROOT, cli, rows

pytestmark = pytest.mark.figures

PAPER_FIGURES = (
    "convergence", "energy_vs_task_size", "energy_vs_users", "user_energy_vs_task_size",
    "twin_vs_no_twin", "energy_vs_deviation", "energy_vs_user_cpu",
)  # fmt: skip
COMMITTED_RUNS = {
    "paper": ROOT / "tests" / "formats" / "run_v1_paper",  # All seven figures, as release 0.1 stored them.
    "convergence": ROOT / "results" / "convergence",
    "claims": ROOT / "results" / "claims",
    "trends": ROOT / "results" / "trends",
}


@pytest.mark.parametrize(
    ("low", "high", "paper", "expected"),
    [
        (0.05, 0.2, 0.07, HOLDS),
        (0.0, 0.2, 0.07, UNCLEAR),
        (0.01, 0.03, 0.07, FAILS),
        (0.01, 0.1, None, HOLDS),
        (-0.1, 0.1, None, UNCLEAR),
        (-0.1, 0, None, FAILS),
        (0, 0, None, NO_DIFFERENCE),
        (-0.03, 0.03, None, NO_DIFFERENCE),
        (0.005, 0.02, None, NO_DIFFERENCE),
        (-0.01, 0.031, None, UNCLEAR),
        (-0.031, 0.01, None, UNCLEAR),
        (np.nan, np.nan, None, UNCLEAR),
    ],
)
def test_the_rule_for_verdicts(low, high, paper, expected):
    assert verdict(Interval((low + high) / 2, low, high), paper) == expected


def test_claims_follow_the_results():
    def at(size, scheme, j):
        return rows(scheme, [[j], [j + 0.1], [j - 0.1]], **{"scenario.task_mbit": size})

    results = pd.concat(
        [at(100, "paper_ddqn", 90), at(100, "paper_dqn", 100), at(100, "greedy", 120), at(50, "paper_ddqn", 95)],
        ignore_index=True,
    )
    judged = judge({"energy_vs_task_size": results}, {})
    assert judged["ours"].to_numpy() == pytest.approx([0.1, 0.25, -5 / 90])
    assert list(judged["verdict"]) == [HOLDS, FAILS, FAILS]


def test_convergence_is_measured_against_each_trials_own_end():
    def curve(rate, objective_j, seed):
        keys = {"scheme": "paper_ddqn", "training.learning_rate": rate, "seed": seed, "validation_misses": 0}
        return pd.DataFrame(keys | {"train_episodes": range(0, 101, 10), "validation_objective_j": objective_j})

    fast, slow = [900, 230, 219, *[200] * 6, 190, 210], [900, 800, 700, 600, 500, 400, 300, 109, 100, 100, 100]
    curves = pd.concat([curve(rate, j, seed) for rate, j in ((0.01, fast), (0.0001, slow)) for seed in (0, 1)])
    judged = judge({}, {"convergence": curves})
    assert judged["ours"].to_numpy() == pytest.approx([(70 - 20) / 70, (200 - 100) / 200])
    assert list(judged["verdict"]) == [HOLDS, HOLDS]


def test_a_common_level_is_the_same_for_all_rates_and_a_dip_at_the_start_does_not_reach_it():
    def curve(rate, objective_j):
        keys = {"scheme": "paper_ddqn", "training.learning_rate": rate, "seed": 0, "validation_misses": 0}
        return pd.DataFrame(keys | {"train_episodes": range(0, 51, 10), "validation_objective_j": objective_j})

    curves = pd.concat([curve(0.01, [900, 500, 290, 280, 270, 260]), curve(0.0001, [900, 250, 600, 400, 300, 100])])
    rates = convergence_by_rate({"convergence": curves})
    assert rates["common_level_j"].tolist() == [300, 300]
    assert rates["episodes_to_common_level"].tolist() == [20, 40]
    assert rates["episodes_to_converge"].tolist() == [30, 50]


def test_a_curve_that_was_scored_with_another_allocation_than_its_schemes_says_so():
    own = {"name": "own", "base": "paper_dqn", "allocation": "fixed"}
    (part,) = load_study({"schemes": ["paper_ddqn", "fixed_cpu", own, "twin_ddqn"]}).parts.values()
    curves = pd.DataFrame({"scheme": ["paper_ddqn", "fixed_cpu", "own", "twin_ddqn"]})

    def names(curves):
        tables = PartTables("", MEASURES, curves, curves, curves, curves, validated_under(part))
        return list(map(tables.curve_name, curves["scheme"]))

    assert names(curves) == ["paper_ddqn", "fixed_cpu under alternating", "own under alternating", "twin_ddqn"]
    # Test results are always under the scheme's own.
    assert names(curves.assign(on_test=True)) == list(curves["scheme"])


def test_a_claim_that_the_episodes_leave_open_says_that_no_seeds_would_settle_it():
    at = {"scenario.users": 4}
    ours = rows("paper_ddqn", [[70, 120, 80, 110], [71, 121, 81, 111]], **at)
    results = pd.concat([ours, rows("paper_dqn", [[100] * 4] * 2, **at)], ignore_index=True)
    judged = judge({"energy_vs_users": results}, {})
    assert judged[["verdict", "seeds_to_settle", "needs_more_episodes"]].to_numpy().tolist() == [
        [UNCLEAR, np.inf, True]
    ]
    assert claims_table(judged)["seeds to settle"].item() == "none: needs more test episodes"


def test_a_trend_near_zero_is_settled_by_the_seeds_that_would_show_no_difference():
    ours_j = np.array([104.0, 96.0, 103.0, 97.0])
    at = {"scenario.users": 4}
    results = pd.concat([rows("paper_ddqn", np.c_[ours_j], **at), rows("paper_dqn", [[100]] * 4, **at)])
    (judged,) = judge({"energy_vs_users": results.reset_index(drop=True)}, {}).to_dict("records")
    seeds = int(judged["seeds_to_settle"])
    highs = [stats.t.interval(0.95, n - 1, 0, ours_j.std(ddof=1) / 100 / n**0.5)[1] for n in (seeds - 1, seeds)]
    assert (judged["verdict"], judged["needs_more_episodes"]) == (UNCLEAR, False)
    assert highs[1] <= 0.03 < highs[0]


def test_a_scheme_that_a_key_does_not_affect_stands_once():
    def at(bits, scheme, j):
        return rows(scheme, j, **{"scenario.poll_bits": bits})

    results = pd.concat([at(1, "polls", [5, 6]), at(2, "polls", [5, 7]), at(1, "twin", [3, 4]), at(2, "twin", [3, 4])])
    shown = once(summarise(results, ["scheme", "scenario.poll_bits"], MEASURES), idle_keys(results), ["scheme"])
    assert shown["scenario.poll_bits"].fillna(0).tolist() == [1, 2, 0]


def test_breakdowns_use_the_setting_that_was_best_on_validation():
    key = "training.learning_rate"
    tested = pd.concat([rows(s, [[j]], **{key: r}) for s in ("a", "b", "rule") for r, j in ((1, 1), (2, 9))])
    validated = pd.concat(
        [rows(s, [[j]], **{key: r}) for s, r, j in (("a", 1, 5), ("a", 2, 4), ("b", 1, 3), ("b", 2, 4))]
    )
    assert best_settings(tested, validated, [key], Criterion("objective_j", 1)).to_numpy().tolist() == [
        ["a", 2],
        ["b", 1],
        ["rule", 1],
    ]


@pytest.fixture(scope="module")
def rebuilt(tmp_path_factory):
    """A committed run by its name, reported anew from its tables alone, in a process that may not import Ray."""

    @functools.cache
    def rebuild(name):
        committed, folder = COMMITTED_RUNS[name], tmp_path_factory.mktemp(name)
        curves = [] if name == "paper" else ["curves.csv"]  # `paper` is drawn from its checkpoints.
        for source in ("config.yaml", "versions.json", "results.csv", "validation.csv", "refinement.csv", *curves):
            (path,) = committed.glob(f"{source}*")
            shutil.copy(path, folder)
        code = "import sys, dtmec_ray; dtmec_ray.report(sys.argv[1]); assert not {'ray', 'torch'} & set(sys.modules)"
        subprocess.run([sys.executable, "-c", code, folder], check=True)
        return folder

    return rebuild


@pytest.mark.xdist_group("reports")
@pytest.mark.parametrize("name", COMMITTED_RUNS)
def test_report_rebuilds_a_committed_run_from_its_tables_without_ray(rebuilt, name):
    committed, folder = COMMITTED_RUNS[name], rebuilt(name)
    assert {path.name for path in folder.glob("figures/*.png")} == {p.name for p in committed.glob("figures/*.png")}
    for path in (committed / "claims.csv", committed / "summary.csv", *committed.glob("figures/*.csv")):
        pd.testing.assert_frame_equal(pd.read_csv(folder / path.relative_to(committed)), pd.read_csv(path))
    pdf = (folder / "figures" / ("energy_vs_user_cpu.pdf" if name == "trends" else "convergence.pdf")).read_bytes()
    assert (b"/FontFile2" in pdf, b"/Type3" in pdf, b"/MediaBox [ 0 0 250.56 " in pdf) == (True, False, True)


@pytest.fixture
def packed_run(tmp_path):
    """A run's tables without its state, with results.csv through gzip."""
    committed = ROOT / "results" / "convergence"
    for name in ("config.yaml", "results.csv.gz"):
        shutil.copy(committed / name, tmp_path)
    return tmp_path


def test_a_gzipped_table_reads_as_the_plain_one_and_is_not_run_over(packed_run, tmp_path_factory):
    plain_run = tmp_path_factory.mktemp("plain")
    shutil.copy(packed_run / "config.yaml", plain_run)
    (plain_run / "results.csv").write_bytes(gzip.decompress((packed_run / "results.csv.gz").read_bytes()))
    loaded = dtmec_ray.load_results(packed_run, checkpoints="all")
    pd.testing.assert_frame_equal(loaded, dtmec_ray.load_results(plain_run, checkpoints="all"))
    pd.testing.assert_series_equal(loaded["objective_j"], pd.read_csv(plain_run / "results.csv")["objective_j"])
    refused = cli("run", "convergence", "--out", packed_run, "--dry-run")
    assert (refused.code, "no run folder that can be resumed" in refused.err) == (2, True)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:5000], lambda data: data[2:], lambda data: data[:10] + b"\xff" * 9 + data[19:]]
)
def test_a_damaged_gzipped_table_is_named(packed_run, damage):
    path = packed_run / "results.csv.gz"
    path.write_bytes(damage(path.read_bytes()))
    refused = cli("report", packed_run)
    assert (refused.code, "results.csv.gz: cannot be read" in refused.err) == (2, True)


@pytest.mark.xdist_group("reports")
def test_the_report_begins_with_the_summary_and_the_main_figure(rebuilt):
    with open_page((rebuilt("convergence") / "report.html").as_uri()) as page:
        table, figure = page.locator("table").first, page.locator("figure").first
        assert "875.7 ± 51.6" in table.inner_text()
        assert figure.get_attribute("id") == "figure-convergence"
        assert "Untrained: paper_ddqn 258,000 J" in figure.inner_text()
        first_text = page.locator("p").first.bounding_box()["y"]
        assert all(part.bounding_box()["y"] < min(first_text, 200) for part in (table, figure))


@pytest.mark.xdist_group("reports")
def test_the_report_shows_its_figures_and_tables_in_a_browser(rebuilt):
    with open_page((rebuilt("paper") / "report.html").as_uri()) as page:
        for name in (*PAPER_FIGURES, "sensitivity", "energy_by_part", "energy_by_mode", "refinement"):
            # An IEEE column or page at 250 dots an inch.
            assert page.eval_on_selector(f"#figure-{name} img", "image => image.naturalWidth") in (870, 1782)
        assert page.locator("#claims tbody tr").count() == sum(claim.part != "claims" for claim in CLAIMS)
        assert page.locator("#sensitivity tbody tr").count() == 27
        assert page.locator("[src]:not([src^='data:']), link").count() == 0


def test_the_map_as_a_still_and_as_an_animation(tmp_path):
    for name, frames in (("map.png", 1), ("map.gif", 10)):
        assert cli("solve", CASES / "late.json", "--policy", "optimal", "--plot", tmp_path / name).code == 0
        assert Image.open(tmp_path / name).n_frames == frames
