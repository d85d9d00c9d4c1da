"""Curves, significance, tables and baselines as reviewers ask for them."""

import shutil
import subprocess
from pathlib import Path
from unittest import mock

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from scipy import stats

import dtmec_ray
from dtmec_ray.core.measures import Measure, Measures
from dtmec_ray.reporting import build, style
from dtmec_ray.reporting.curves import as_drawn
from dtmec_ray.reporting.intervals import holm, interval, p_value
from dtmec_ray.reporting.statistics import comparisons
from dtmec_ray.reporting.tabulate import _MATHEMATICS, Table, latex, plus_minus
from dtmec_ray.studies.figure_checks import style_settings
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from tests.support.helpers import SAMPLES, cli, run_here, without_figures

pytestmark = pytest.mark.figures

COST = Measures(Measure("cost", "cost"), "")
TINY = ("seeds=[0]", "training={episodes: 8, checkpoints: 1, hidden: [8], batch_size: 8}")


@pytest.fixture(autouse=True)
def _in_sample(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES / "figures", tmp_path / "figures"))


def run(*changes, out="out", expect=0):
    with without_figures():
        return run_here("study.yaml", out, *changes, expect=expect)


def drawn(*changes):
    """The run's outcome, and its charts by name."""
    with mock.patch.object(build, "_render", wraps=build._render) as rendered:
        outcome = run_here("study.yaml", "out", *changes)
    return outcome, {call.args[0].name: call.args[0] for call in rendered.call_args_list}


def test_curves_run_against_env_steps_and_their_files_hold_every_line():
    labels = "figures.labels={env_steps: Time frames, cost: Cost $C$}"
    _, charts = drawn("figures.x=env_steps", "figures.smooth=2", labels, "figures.style=[ggplot, {font.size: 9}]")
    axes = charts["convergence"].figure.axes[0]
    assert axes.get_xlabel() == "Time frames"
    assert "trailing mean over 2 points" in charts["convergence"].caption
    wide = pd.read_csv("out/figures/convergence_wide.csv")
    curves = pd.read_csv("out/curves.csv").groupby("train_episodes").mean(numeric_only=True)
    assert wide["env_steps"].tolist() == (5 * curves.index).tolist()
    returns = curves["validation_episode_return"].to_numpy()
    assert wide["Proposed"].tolist() == pytest.approx([*returns[:2], *(returns[1:-1] + returns[2:]) / 2])
    level = pd.read_csv("out/levels.csv")["validation_episode_return"].item()
    assert wide["random"].tolist() == pytest.approx([level] * len(wide))
    assert pd.read_csv("out/figures/convergence.csv")["scheme"].unique().tolist() == ["Proposed", "random"]
    training = pd.read_csv("out/figures/training_cost_wide.csv")["Proposed"]
    assert training.tolist() == pytest.approx((-pd.read_csv("out/figures/reward_wide.csv")["Proposed"]).tolist())
    page = Path("out/report.html").read_text().partition("<details>")[0]
    assert 'Cost <img alt="$C$"' in page
    assert "Cost $C" not in page


def test_a_level_line_among_rewards_is_minus_its_cost():
    Path("costs.yaml").write_text("scenario: {base: paper, slots: 5}\nschemes: [paper_ddqn, local]\n")
    run_here("costs.yaml", "out", *TINY, "training.learning_starts=10", "evaluation.test_episodes=2")
    cost_j = pd.read_csv("out/levels.csv")["validation_objective_j"].item()
    assert pd.read_csv("out/figures/reward_wide.csv")["local"].iloc[0] == pytest.approx(-cost_j)


def test_seeds_with_other_env_steps_are_interpolated():
    curves = pd.DataFrame(
        {
            "scheme": "a",
            "seed": [0, 0, 0, 1, 1, 1],
            "train_episodes": [0, 1, 2] * 2,
            "env_steps": [np.nan, 10, 20, np.nan, 20, 40],
            "validation_r": [0.0, 1, 2, 0, 4, 6],
        }
    )
    found = as_drawn(curves, "env_steps", 1)
    assert found["env_steps"].tolist() == [0, 10, 20] * 2
    assert found["validation_r"].tolist() == [0, 1, 2, 0, 2, 4]


def test_p_values_are_those_of_the_paired_t_test_where_only_episodes_vary():
    rng = np.random.default_rng(0)
    costs = rng.normal(5, 1, 30) + rng.normal([[0], [0.1], [0.5]], 0.4, (3, 30))
    rows = [
        {"scheme": name, "seed": np.nan, "episode": episode, "cost": cost}
        for name, own in zip("abc", costs, strict=True)
        for episode, cost in enumerate(own)
    ]
    expected = [stats.ttest_rel(costs[first], costs[second]).pvalue for first, second in ((0, 1), (0, 2), (1, 2))]
    assert comparisons(pd.DataFrame(rows), [], COST)["p_value"].tolist() == pytest.approx(expected)
    assert p_value(np.tile(costs[0] - costs[1], (4, 1))) == pytest.approx(expected[0])


def test_holms_correction_by_hand():
    corrected = holm(np.array([0.04, np.nan, 0.01, 0.03, 0.6]))
    assert corrected.tolist() == pytest.approx([0.09, np.nan, 0.04, 0.09, 0.6], nan_ok=True)


@pytest.mark.parametrize("seeds", [3, 10])
@pytest.mark.parametrize("spreads", [(1, 0, 0.3), (1, 1, 1), (0.2, 1, 0.3), (0, 0, 1)])
def test_equal_schemes_are_rarely_marked_and_a_p_value_agrees_with_its_interval(seeds, spreads):
    rng = np.random.default_rng(seeds)
    shapes = ((5, seeds, 1), (5, 1, 20), (5, seeds, 20))
    marked = []
    for _ in range(1000):
        costs = sum(rng.normal(0, spread, shape) for spread, shape in zip(spreads, shapes, strict=True))
        differences = [costs[first] - costs[second] for first in range(5) for second in range(first)]
        p_values = np.array([p_value(each) for each in differences])
        _, low, high = interval(differences[0])
        assert (p_values[0] < 0.05) == (not low <= 0 <= high)
        marked.append((holm(p_values) < 0.05).any())
    assert np.mean(marked) <= 0.07


def test_the_table_marks_what_holds_and_hiding_a_scheme_changes_no_test():
    schemes = "schemes=[{name: Proposed, learner: 'models:Threshold'}, constant, random, greedy]"
    run(schemes, "evaluation.test_episodes=40", "figures.schemes=[Proposed, constant]")
    paired = pd.read_csv("out/comparisons.csv")
    assert paired["p_holm"].tolist() == pytest.approx(holm(paired["p_value"].to_numpy()).tolist())
    assert paired["cost_p_holm"].tolist() == pytest.approx(paired["p_holm"].tolist())
    table = Path("out/tables/study_comparisons.tex").read_text()
    (row,) = (line for line in table.splitlines() if line.startswith("constant"))
    assert paired["p_holm"][0] < 0.05
    assert row.count("{*}") == 2
    assert "t-test" in table
    assert "Holm" in table
    assert "random" not in table


def test_an_open_comparison_says_how_many_seeds_would_settle_it():
    costs = {"a": [1.0, 2, 3], "b": [2.0, 2, 5]}
    rows = [
        {"scheme": name, "seed": seed, "episode": 0, "cost": own[seed]}
        for name, own in costs.items()
        for seed in range(3)
    ]
    # The differences have a mean of 1 and a deviation of 1. t / sqrt(n) is 1.05 for 6 seeds, and 0.92 for 7.
    assert comparisons(pd.DataFrame(rows), [], COST)["seeds_to_settle"].item() == 7


@pytest.mark.parametrize(
    ("mean", "keys", "text"),
    [
        (0.9996, {}, "0.9996"),
        (1.0, {}, "1.000"),
        (99.97, {}, "99.97"),
        (12.341, {"rivals": [12.341, 12.338]}, "12.341"),
        (12.341, {"rivals": [12.341, 12.341 + 1e-12]}, "12.3"),
        (0.99961, {"digits": 5}, "0.99961"),
        (12345.0, {"digits": 2}, "12,000"),
    ],
)
def test_digits_tell_rows_apart(mean, keys, text):
    assert plus_minus(mean, np.nan, **keys) == text


def test_a_rate_near_one_keeps_its_digits_and_a_study_can_set_them():
    metric = "scenario.metrics={rate: {over_steps: mean, better: higher}}"
    assert "0.9996" in run(metric).out
    assert "0.9996" in Path("out/tables/study.tex").read_text()
    assert cli("report", "out", "--set", "figures.digits.rate=6").code == 0
    assert "0.999600" in Path("out/tables/study.tex").read_text()
    assert "figures.digits: unknown measure 'rat'" in run(metric, "figures.digits.rat=2", expect=2).err


def test_greek_letters_and_signs_become_commands():
    table = latex(Table(pd.DataFrame({"Scheme": ["ε-greedy", "Fixed (λ≥0.5)"]})))
    assert r"$\varepsilon$-greedy" in table
    assert r"Fixed ($\lambda$$\geq$0.5)" in table


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_wide_table_with_every_sign_compiles_and_fits():
    cells = pd.DataFrame({f"A long heading of column {number}": ["1,234.5 ± 67.8"] * 2 for number in range(9)})
    cells.iloc[0, 0] = "".join(_MATHEMATICS)
    Path("table.tex").write_text(latex(Table(cells, bold=[(0, 0)], notes=["A note. " * 40])))
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    Path("paper.tex").write_text(preamble + r"\begin{table}\centering\input{table}\end{table}\end{document}")
    said = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], capture_output=True, text=True, check=True)
    assert "Overfull" not in said.stdout


@pytest.mark.parametrize("is_installed", [True, False])
def test_cjk_labels_take_an_installed_font_or_get_one_message(is_installed, recwarn):
    found = style._fonts_for(frozenset("提案方法")) if is_installed else []
    if is_installed and not found:
        pytest.skip("needs a CJK font")
    with mock.patch.object(style, "_fonts_for", return_value=found):
        outcome, _ = drawn("schemes=[{name: 提案方法, base: constant}, random]")
    assert (outcome.out + outcome.err).count("No installed font has") == (0 if is_installed else 1)
    assert "Matplotlib" not in outcome.out + outcome.err
    assert not [each for each in recwarn if "Glyph" in str(each.message)]


def test_a_style_is_a_name_in_a_package_a_list_or_settings(monkeypatch):
    Path("journals/styles").mkdir(parents=True)
    Path("journals/__init__.py").write_text("raise SystemExit")
    Path("journals/styles/science.mplstyle").write_text("font.size: 11\nlines.linewidth: 3\n")
    monkeypatch.syspath_prepend(Path.cwd())
    assert style_settings(["journals.styles.science", {"font.size": 7}]) == {"font.size": 7, "lines.linewidth": 3}
    assert style_settings("default")["font.size"] == mpl.rcParamsDefault["font.size"]
    assert "figures.style: font.sise is not a valid" in run("figures.style={font.sise: 7}", expect=2).err.replace(
        "'", ""
    )


def test_the_report_says_when_training_made_a_scheme_worse():
    said = "Proposed: the trained policy has a worse return than the untrained one"
    assert said not in run().out
    run("schemes=[{name: Proposed, learner: 'models:Threshold', args: {step: 0.5}}]", "evaluation.test_episodes=200")
    assert said in Path("out/report.html").read_text()


def test_checkpoints_and_settings_are_chosen_by_a_metric():
    """The metric `saved` is the return, so asking for less of it must choose the opposite."""
    search = "search={space: {args.step: {choice: [0.06, 0.01]}}, samples: 2}"
    keys = ("scenario.metrics={saved: {better: lower}}", "evaluation.validation_episodes=30", search)
    for select_by, step, episodes in (("episode_return", 0.06, 8), ("saved", 0.01, 4)):
        run(*keys, f"evaluation.select_by={select_by}")
        tuning = pd.read_csv("out/tuning.csv").query("scheme == 'Proposed'")
        assert tuning.loc[tuning["chosen"], "args.step"].item() == step
        assert f"validation_{select_by}" in tuning
        assert set(dtmec_ray.load_results("out").query("scheme == 'Proposed'")["train_episodes"]) == {episodes}
    assert "evaluation.select_by: 'rate' is not a metric" in run("evaluation.select_by=rate", expect=2).err


@pytest.mark.parametrize("scheme", ["ddpg", "sac", "ppo"])
def test_the_critic_has_its_own_learning_rate(scheme):
    """Adam's first step moves each weight by its learning rate."""
    forms = ["learning_rate: 1e-4, critic_learning_rate: 1e-2"]
    if scheme != "ppo":
        forms.append("rllib: {actor_lr: 1e-4, critic_lr: 1e-2}")
    for rates in forms:
        one_update = "rllib: {num_epochs: 1}" if scheme == "ppo" else "learning_starts: 5, steps_per_update: 5"
        training = f"{{episodes: 1, batch_size: 5, hidden: [8], parallel_episodes: 1, {one_update}, {rates}}}"
        Path("rates.yaml").write_text(f"scenario: {{env: 'models:Power'}}\nschemes: [{scheme}]\ntraining: {training}")
        (job,) = plan_work(load_study("rates.yaml")).trials.values()
        trainer = job.agent.trainer(job.world, job.training, 0)
        before = {name: each.detach().clone() for name, each in trainer.module.named_parameters()}
        trainer.advance()
        moved = {name: (each.detach() - before[name]).abs().max() for name, each in trainer.module.named_parameters()}
        trainer.close()
        for network, rate in (("online", 1e-4), ("critic", 1e-2)):
            assert max(step for name, step in moved.items() if name.startswith(network)) == pytest.approx(
                rate, rel=0.01
            )


def test_a_stochastic_policy_is_scored_by_seeded_draws():
    keys = ("scenario={env: 'models:Dispatcher'}", "schemes=[ppo, {name: drawn, base: ppo, act: sampled}]", *TINY)
    run(*keys)
    run(*keys, out="again")
    means = dtmec_ray.load_results("out").groupby("scheme")["episode_return"].mean()
    assert means["ppo"] < -150
    assert -70 < means["drawn"] < -35
    assert Path("out/results.csv").read_text() == Path("again/results.csv").read_text()
    assert "act: sampled needs a stochastic" in run("schemes=[{name: ddqn, act: sampled}]", expect=2).err


@pytest.mark.parametrize("scheme", ["ppo", "sac"])
def test_continuous_draws_have_the_policys_spread(scheme):
    run("scenario={env: 'models:Power'}", f"schemes=[{{name: {scheme}, act: sampled}}]", *TINY, "training.episodes=0")
    folder = Path("out", dtmec_ray.load_results("out")["policy"].iloc[0])
    policy = dtmec_ray.load_policy(folder)
    actions = np.array([policy.act(np.float32([0.0]))[0] for _ in range(2000)])
    weights = safetensors.numpy.load_file(folder / "weights.safetensors")
    hidden = np.maximum(weights["body.0.bias"], 0)
    outputs = weights["body.2.weight"] @ hidden + weights["body.2.bias"]
    unsquashed = np.arctanh(2 * actions - 1)
    assert unsquashed.mean() == pytest.approx(outputs[0], abs=0.1)
    assert unsquashed.std() == pytest.approx(np.exp(-0.5 if scheme == "ppo" else outputs[1]), rel=0.06)


def test_a_search_with_too_few_evaluations_is_named_in_its_table():
    keys = ("schemes=[pso]", "evaluation.test_episodes=1")
    assert "weak baseline" not in run(*keys, "scenario={env: 'models:Power'}").out
    said = run(*keys, "scenario={env: 'models:Power', args: {users: 100}}").out
    assert "pso has only 200 evaluations to choose 100 values" in said
    assert "weak baseline" in Path("out/tables/study.tex").read_text()


def test_mappo_takes_its_papers_lambda_beside_other_keys():
    Path("own.yaml").write_text(
        "scenario: {env: 'models:Power'}\nschemes: [mappo]\ntraining: {rllib: {clip_param: 0.1}}"
    )
    (part,) = load_study("own.yaml").parts.values()
    assert part.training_keys(part.schemes[0])["rllib"] == {"lambda_": 0.95, "clip_param": 0.1}
