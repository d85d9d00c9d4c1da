"""What the figures of a report show, read back from their axes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from dtmec_ray.core.measures import Scale, looks_for
from dtmec_ray.core.registry import NAMES, problem_named
from dtmec_ray.reporting.charts import all_charts
from dtmec_ray.reporting.figures import sweep_figure
from dtmec_ray.reporting.panels import Chart, far_off, frame
from dtmec_ray.reporting.part_tables import PartTables
from tests.support.helpers import MEASURES

pytestmark = pytest.mark.figures

RATE = "training.learning_rate"
EPISODES = np.arange(0, 101, 10)
RULES = {"myopic": 550, "local": 800, "random": 90_000, "optimal": 500}


def charts(learners, rules=RULES, rates=(None,)):
    """Learners fall from 250,000 J to their level, which each further rate raises by 50 J. The bound is 500 J."""
    results, curves = [], []
    for (step, rate), seed in itertools.product(enumerate(rates), (0, 1)):
        point = {} if rate is None else {RATE: rate}
        for scheme, level_j in learners.items():
            level_j += 50 * step + 10 * seed
            results.append({"scheme": scheme, **point, "seed": seed, "episode": 0, "objective_j": level_j})
            curve = {
                "train_episodes": EPISODES,
                "train_objective_j": np.where(EPISODES, 3 * level_j, np.nan),
                "validation_objective_j": np.where(EPISODES, level_j + 100 - EPISODES, 250_000),
            }
            curves.append(pd.DataFrame({"scheme": scheme, **point, "seed": seed, **curve}))
        results += [{"scheme": s, **point, "seed": None, "episode": seed, "objective_j": j} for s, j in rules.items()]
    results = pd.DataFrame(results).assign(selected=True, misses=0, lower_bound_j=500, user_cpu_j=1, local_mode_j=1)
    curves = pd.concat(curves, ignore_index=True).assign(train_misses=0, validation_misses=0)
    validation = results[results["seed"].notna()]
    part = PartTables("", MEASURES, results, validation, pd.DataFrame(), curves.assign(validation_lower_bound_j=1000))
    return {chart.name: chart for chart in all_charts([part])}


def legend(chart):
    return [text.get_text() for text in chart.figure.legends[0].get_texts()]


def levels(axes):
    return sorted(line.get_ydata()[0] for line in axes.lines if list(line.get_xdata()) == [0, 1])


@pytest.fixture(scope="module")
def swept():
    return charts({"paper_ddqn": 1500, "paper_dqn": 1600}, rates=(0.01, 0.001, 0.0001))


def test_convergence_is_one_linear_panel_with_a_line_for_each_rate_and_each_of_two_seeds(swept):
    chart = swept["convergence"]
    (axes,) = chart.figure.axes
    assert next(iter(swept)) == "convergence"
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "linear")
    assert legend(chart) == ["0.01", "0.001", "0.0001"]
    ends_j = [line.get_ydata()[-1] for line in axes.lines if len(line.get_ydata()) == 10]
    assert ends_j == [1505, 1500, 1510, 1555, 1550, 1560, 1605, 1600, 1610]
    assert (len(axes.collections), levels(axes)) == (3, [1000])
    assert 900 < axes.get_ylim()[0] < 1000 < 1695 < axes.get_ylim()[1] < 1800
    assert "Untrained: paper_ddqn 250,000 J" in chart.caption


def test_the_reward_is_minus_the_training_episodes_objective(swept):
    (axes,) = swept["reward"].figure.axes
    assert [line.get_ydata()[0] for line in axes.lines[::3]] == [-4515, -4665, -4815]
    assert swept["reward_paper_dqn"].data["reward"].max() == -4815


def ticks_in_frame(values):
    axes = Figure().add_subplot()
    frame(axes, "y", pd.Series(values), Scale())
    low, high = axes.get_ylim()
    return sorted(tick for tick in axes.get_yticks() if low <= tick <= high)


def test_a_logarithmic_axis_of_rewards_has_the_ticks_of_an_axis_of_costs():
    assert ticks_in_frame([-1700, -26_000]) == [-30_000, -10_000, -3000]
    rng = np.random.default_rng(0)
    for _ in range(20):
        costs = 10 ** rng.uniform(-2, 4) * np.array([1, 10 ** rng.uniform(1.1, 4)])
        ticks = ticks_in_frame(costs)
        assert len(ticks) >= 2
        assert ticks_in_frame(-costs) == pytest.approx([-tick for tick in reversed(ticks)])


def test_the_second_figure_has_the_whole_fall_and_the_misses(swept):
    strip, panel, *others = swept["convergence_whole"].figure.axes
    assert (strip.get_ylabel(), len(others)) == ("Misses", 2)
    assert panel.get_ylim()[1] > 250_000


def test_schemes_share_a_panel_at_their_best_rate_with_the_rules_at_their_distance_from_the_bound(swept):
    chart = swept["convergence_schemes"]
    (axes,) = chart.figure.axes
    assert legend(chart) == ["paper_ddqn", "paper_dqn", "myopic", "local", "random (↑ 90,500 J)", "optimal"]
    assert set(chart.data.query("seeds > 0")[RATE]) == {0.01}
    # The validation episodes' bound is 500 J above the test episodes'.
    assert levels(axes) == pytest.approx([1000, 1000, 1050, 1300, 90_500])
    assert axes.get_ylim()[1] < 2000


def test_one_far_off_scheme_flattens_no_figure(swept):
    assert swept["energy_vs_learning_rate"].figure.axes[1].get_ylim()[1] < 2000
    assert "random (↑ 90,000 J)" in legend(swept["energy_vs_learning_rate"])
    (axes,) = charts({"paper_ddqn": 900})["objective"].figure.axes
    assert axes.get_xlim()[1] < 1100
    assert [text.get_text() for text in axes.texts] == ["90,000 J →"]


def sweep(*panels):
    """The figure of rules, each with its costs at 1, 2, 3 and 4 users. A further panel has ten times the polling."""
    rows = [
        {"scheme": scheme, "scenario.users": users, "scenario.poll_bits": 10**power, "objective_j": cost_j}
        for power, panel in enumerate(panels, 5)
        for scheme, costs_j in panel.items()
        for users, cost_j in enumerate(costs_j, 1)
    ]
    summary = pd.DataFrame(rows).assign(seeds=0, misses=0)
    summary = summary.assign(objective_j_low=summary["objective_j"], objective_j_high=summary["objective_j"])
    looks = looks_for(list(panels[0]))
    figure = sweep_figure(summary, "scenario.users", ["scenario.poll_bits"], MEASURES.main, MEASURES, looks)
    return Chart("", "", figure, summary)


@pytest.mark.parametrize("others", [{}, {"random": [90_000] * 4}])
def test_a_scheme_that_is_far_off_at_one_point_leaves_the_frame_there_alone(others):
    chart = sweep({"optimal": [500] * 4, "myopic": [600] * 4, "local": [50_000, 700, 550, 400], **others})
    assert legend(chart)[:3] == ["optimal", "myopic", "local (↑ 50,000 J)"]
    assert chart.figure.axes[1].get_ylim() == pytest.approx((379, 721))  # 400 J to 700 J, with margins of 7%.


def test_schemes_that_rise_together_stay_in_the_frame():
    chart = sweep({"optimal": [100, 100, 100, 5000], "myopic": [110, 110, 110, 5400], "local": [120, 120, 120, 6000]})
    assert legend(chart) == ["optimal", "myopic", "local"]
    assert chart.figure.axes[1].get_ylim()[1] > 6000


@pytest.mark.parametrize(("second", "limits"), [([150, 300], [(86, 314)] * 2), ([900, 1000], [(93, 207), (893, 1007)])])
def test_panels_share_their_range_unless_that_flattens_one(second, limits):
    panels = sweep({"optimal": [100, 200]}, {"optimal": second}).figure.axes[1::2]
    assert np.array([panel.get_ylim() for panel in panels]) == pytest.approx(np.array(limits))
    assert [panel.get_title() for panel in panels] == ["Polling (kbit) = 100", "Polling (kbit) = 1000"]


@pytest.mark.parametrize(
    ("costs", "expected"),
    [
        ({"a": 100, "b": 104, "c": 112, "d": 160, "e": 220}, ["d", "e"]),
        ({"a": 100, "b": 100.1, "c": 109}, []),
        ({"a": 100, "b": 101, "c": 110, "learner": 200}, []),
        ({"a": 100, "b": 101, "c": 110, "learner": 3000}, ["learner"]),
        ({"a": -100, "b": -90, "c": -80, "d": 400}, ["d"]),
        ({"a": 0}, []),
    ],
)
def test_which_schemes_are_far_off(costs, expected):
    assert far_off(pd.Series(costs), {"learner"}) == expected


@pytest.mark.parametrize("problem", NAMES)
def test_no_two_schemes_look_alike(problem):
    names = [*problem_named(problem).schemes, *(f"own_{number}" for number in range(30))]
    looks = looks_for(names).values()
    assert len({(look.colour, look.marker) for look in looks}) == len(names)
    assert len({(look.colour, look.dashes) for look in looks}) == len(names)  # Level lines have no markers.
    assert len({look.colour for look in looks_for(names[:16]).values()}) == 16


def test_a_scheme_that_never_trained_has_no_curve_beside_those_that_did():
    points = pd.DataFrame({"scheme": ["untrained", "trained", "trained"], "train_episodes": [0, 0, 10], "seed": 0})
    curves = points.assign(validation_objective_j=9, validation_misses=0, validation_lower_bound_j=1)
    results = points.assign(selected=False, objective_j=9)
    for shown, expected in ((curves, "trained"), (curves[:1], "untrained")):
        part = PartTables("", MEASURES, results, pd.DataFrame(), pd.DataFrame(), shown)
        assert legend(next(all_charts([part]))) == [expected]
