"""What `figures` does to figures and LaTeX tables, and which kind of figure a key gets."""

import shutil
import subprocess

import pandas as pd
import pytest
from matplotlib.text import Text

import dtmec_ray
from dtmec_ray.config.yaml_files import dump_yaml
from dtmec_ray.reporting import build
from dtmec_ray.reporting.labels import axis
from dtmec_ray.reporting.panels import with_intervals
from dtmec_ray.reporting.tabulate import plus_minus
from dtmec_ray.studies.loading import load_study
from tests.support.helpers import MEASURES, cli, run_here

pytestmark = pytest.mark.figures

USERS = "scenario.args.users"
METRICS = {"delay_s": {"over_steps": "mean", "better": "lower"}, "load": None}
SCHEMES = [{"name": name, "policy": "random"} for name in ("a", "$b$ & c", "d")]
STUDY = {"scenario": {"env": "CartPole-v1", "metrics": METRICS}, "schemes": SCHEMES, "sweep": {USERS: [2, 4]}}


def results(points):
    """`a` has the best return, and the second scheme the best delay."""
    rows = []
    for shift, point in enumerate(points):
        for scheme, total, delay_s in (("a", 30, 4), ("$b$ & c", 20, 2), ("d", 15, 8)):
            for episode in range(3):
                measured = {
                    "episode_return": total + episode,
                    "delay_s": delay_s * (1 + episode / 10),
                    "load": 1.0 + shift,
                }
                rows.append({"scheme": scheme, **point, "seed": None, "episode": episode} | measured)
    return pd.DataFrame(rows).assign(train_episodes=0, selected=True)


@pytest.fixture
def drawn(monkeypatch):
    """The figures of each report, by name."""
    figures = {}
    render = build._render

    def keeping(chart, *arguments):
        figures[chart.name] = chart.figure
        return render(chart, *arguments)

    monkeypatch.setattr(build, "_render", keeping)
    return figures


def folder_with(folder, study=STUDY, points=({USERS: 2}, {USERS: 4})):
    (folder / "config.yaml").write_text(dump_yaml(load_study(study).resolved()))
    results(points).to_csv(folder / "results.csv", index=False)
    return folder


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize(
    ("key", "label"),
    [
        ("scenario.args.bandwidth_mhz", "Bandwidth (MHz)"),
        ("scenario.args.tx_power_dbm", "Tx power (dBm)"),
        ("args.uav_speed_mps", "UAV speed (m/s)"),
        ("scenario.args.tasks_per_s", "Tasks per s"),
        ("scenario.args.m", "M"),
    ],
)
def test_a_unit_at_a_names_end_is_spelled_out(key, label):
    assert axis(key, MEASURES).label == label


def test_a_report_redraws_with_other_figure_keys_and_keeps_them(tmp_path, drawn):
    changes = [
        rf"figures.labels.{USERS}=Users $\alpha_1$",
        "figures.labels.a=$Q$ for 5%",
        "figures.schemes=['$b$ & c', a]",
        "figures.axes.delay_s.scale=log",
        "figures.axes.delay_s.range=[1, 10]",
    ]
    done = cli("report", folder_with(tmp_path), *(f"--set={change}" for change in changes))
    assert (done.code, done.err) == (0, "")
    drawn.clear()
    assert len(dtmec_ray.report(tmp_path)) == 6
    figure = drawn["delay_s_vs_users"]
    (axes,) = figure.axes
    assert (axes.get_yscale(), axes.get_ylim(), axes.get_ylabel()) == ("log", (1, 10), "Delay (s)")
    assert legend(figure) == ["$b$ & c", "$Q$ for 5%"]
    formulas = {text.get_text() for text in figure.findobj(Text) if text.get_parse_math() and "$" in text.get_text()}
    assert formulas == {r"Users $\alpha_1$", "$Q$ for 5%"}

    lines = (tmp_path / "tables" / "study.tex").read_text().splitlines()[1:]
    assert lines[2] == r"Scheme & Users $\alpha_1$ & Return & Delay (s) & \shortstack[r]{Load, sum per\\episode} \\"
    # The standard deviations are 1, 0.2 and 0.4 over three episodes, and t is 4.303.
    assert lines[4:7] == [
        r"\$b\$ \& c & 2 & 21.0 $\pm$ 2.5 & \textbf{2.200 $\pm$ 0.497} & 1.000 $\pm$ 0.000 \\",
        r"$Q$ for 5\% & 2 & \textbf{31.0 $\pm$ 2.5} & 4.400 $\pm$ 0.994 & 1.000 $\pm$ 0.000 \\",
        r"\midrule",
    ]


def test_a_metric_with_better_is_compared_pair_by_pair(tmp_path):
    dtmec_ray.report(folder_with(tmp_path))
    paired = pd.read_csv(tmp_path / "comparisons.csv").query("scheme == 'a' and against == 'd'").iloc[0]
    # The differences are -4, -4.4 and -4.8, and the other's mean is 8.8.
    assert paired[["delay_s_difference", "delay_s_saving"]].tolist() == pytest.approx([-4.4, 0.5])
    assert paired["delay_s_difference_high"] == pytest.approx(-4.4 + 4.303 * 0.4 / 3**0.5, abs=1e-3)
    assert paired["delay_s_saving_high"] == pytest.approx(0.5)  # It is exactly half in every episode.
    assert "load_saving" not in paired


def test_a_negative_value_of_a_key_has_a_minus_sign_and_no_exponent(tmp_path, drawn):
    key = "scenario.args.offset"
    values = [-2000, -1000, 500]
    dtmec_ray.report(folder_with(tmp_path, STUDY | {"sweep": {key: values}}, [{key: value} for value in values]))
    (axes,) = drawn["delay_s_vs_offset"].axes
    assert [text.get_text() for text in axes.get_xticklabels()] == ["\N{MINUS SIGN}2000", "\N{MINUS SIGN}1000", "500"]


@pytest.mark.parametrize(("values", "ticks"), [(["urban", "rural"], ["urban", "rural"]), ([True, False], None)])
def test_unordered_values_get_bars(tmp_path, drawn, values, ticks):
    key = "scenario.args.channel"
    dtmec_ray.report(folder_with(tmp_path, STUDY | {"sweep": {key: values}}, [{key: value} for value in values]))
    (axes,) = drawn["delay_s_vs_channel"].axes
    assert [bar.get_height() for bar in axes.patches] == pytest.approx([4.4, 4.4, 2.2, 2.2, 8.8, 8.8])
    assert [text.get_text() for text in axes.get_xticklabels()] == (ticks or ["true", "false"])
    assert axes.get_ylim()[0] == 0


def test_a_frame_holds_the_error_bars_unless_they_would_flatten_the_lines(tmp_path, drawn):
    dtmec_ray.report(folder_with(tmp_path))
    # The means run from 2.2 to 8.8, and their intervals from 2.2 - 0.497 to 8.8 + 1.987. The margins are 7%.
    assert drawn["delay_s_vs_users"].axes[0].get_ylim() == pytest.approx((1.067, 11.423), abs=1e-3)
    assert with_intervals(pd.Series([1.0, 3.0]), pd.Series([-9.0, 2.0, 40.0])).tolist() == [1, 3, 0, 2, 5]


def test_all_panels_of_a_figure_have_one_scale(tmp_path, drawn):
    key = "scenario.args.channel"
    points = [{USERS: users, key: channel} for channel in ("a", "b") for users in (2, 4)]
    folder_with(tmp_path, STUDY | {"sweep": {USERS: [2, 4], key: ["a", "b"]}}, points)
    rows = results(points)
    # The first panel alone would be logarithmic, and the second cannot be.
    rows["load"] = rows["load"].map({1.0: 1.0, 2.0: 1000.0, 3.0: 0.0, 4.0: 1.0})
    rows.to_csv(tmp_path / "results.csv", index=False)
    dtmec_ray.report(tmp_path)
    assert [axes.get_yscale() for axes in drawn["load_vs_users"].axes] == ["linear", "linear"]


def test_means_in_a_column_line_up():
    means = [9.79, 10.9, 2500.0]
    assert [plus_minus(mean, mean + 0.5, means) for mean in means] == [
        "9.790 ± 0.500",
        "10.900 ± 0.500",
        "2,500.0 ± 0.5",
    ]


def test_a_search_over_several_keys_gets_points(tmp_path, drawn):
    space = {"scenario.args.u": {"uniform": [0, 1]}, "scenario.args.v": {"uniform": [0, 1]}}
    points = [dict(zip(space, values, strict=True)) for values in ((0.1, 0.9), (0.5, 0.2), (0.7, 0.4))]
    folder_with(tmp_path, STUDY | {"sweep": {}, "search": {"keep": "all", "space": space}}, points)
    results(points).query("episode == 0").drop(columns="episode").to_csv(tmp_path / "validation.csv", index=False)
    dtmec_ray.report(tmp_path)
    (axes,) = drawn["return_vs_u"].axes
    with_markers = [line for line in axes.lines if line.get_marker() not in ("_", "None")]
    assert [(len(line.get_xdata()), line.get_linewidth()) for line in with_markers] == [(3, 0)] * 3


def test_a_style_sets_size_font_and_colours(tmp_path, drawn):
    style = tmp_path / "journal.mplstyle"
    style.write_text("figure.figsize: 3.3, 2.2\nfont.family: serif\naxes.prop_cycle: cycler('color', ['r', 'g', 'b'])")
    dtmec_ray.report(folder_with(tmp_path), {"figures.style": str(style)})
    figure = drawn["return_vs_users"]
    assert (figure.get_figwidth(), figure.axes[0].xaxis.label.get_fontfamily()) == (3.3, ["serif"])
    assert figure.legends[0].get_lines()[0].get_color() == "#ff0000"


@pytest.mark.parametrize(
    ("change", "code", "message"),
    [
        ("figures.schemes=[aa]", 2, "unknown scheme 'aa'"),
        ("figures.style=ieeee", 2, "neither a file nor a style's name"),
        ("figures.style=STYLE", 2, "Bad key no.such"),
        ("figures.labels.a=d", 2, "two schemes would be called 'd'"),
        ("figures.axes.delay_s={scale: log, range: [0, 1]}", 2, "cannot reach 0"),
        ("seeds=[1]", 2, "figures.* keys alone"),
        ("figures.labels.dela_s=Delay", 0, "'dela_s' has no effect in this study; did you mean 'delay_s'"),
        (r"figures.labels.a=$\input{secret}$", 0, r"cannot read $\input{secret}$, so it stays text"),
    ],
)
def test_a_wrong_figure_key_is_named(tmp_path, change, code, message):
    (tmp_path / "bad.mplstyle").write_text("no.such: 1\n")
    config = (folder_with(tmp_path) / "config.yaml").read_text()
    done = cli("report", tmp_path, "--set", change.replace("STYLE", str(tmp_path / "bad.mplstyle")))
    assert (done.code, message in done.err) == (code, True), done.err
    assert ((tmp_path / "config.yaml").read_text() == config) == bool(code)
    assert code or r"$\input" not in (tmp_path / "tables" / "study.tex").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_tables_compile(tmp_path):
    labels = {"a": r"[1] $\frac{\beta}{2}$ #1 ~ 5% ^ _ {", "d": r"*\input{x}", "delay_s": "$d$ (µs)"}
    dtmec_ray.report(folder_with(tmp_path), {"figures.labels": labels})
    tables = "\n\n".join(rf"\input{{tables/{path.name}}}" for path in tmp_path.glob("tables/*.tex"))
    page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "page.tex").write_text(page)
    done = subprocess.run(["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_each_metric_and_trace_gets_its_figures_and_loses_them_when_it_goes(tmp_path, drawn):
    ledger = "tests.support.ledger"
    study = {
        "scenario": {"env": f"{ledger}:Target", "metrics": {"delay_s": {"over_steps": "mean", "cdf": True}}},
        "schemes": [{"name": "ours", "learner": f"{ledger}:Climber"}, "random"],
        "training": {"episodes": 2, "checkpoints": 2},
        "evaluation": {"test_episodes": 2, "trace": ["uav_xy", "error", "delay_s"]},
        "figures": {"labels": {"uav_xy": "UAV (km)", "ours": "$x$"}},
    }
    (tmp_path / "study.yaml").write_text(dump_yaml(study))
    run_here(tmp_path / "study.yaml", tmp_path / "out")
    own = {"delay_s", "convergence_delay_s", "cdf_delay_s", "paths", "trace_error", "trace_delay_s"}
    assert own <= drawn.keys()
    assert [axes.get_title() for axes in drawn["paths"].axes] == ["$x$", "random"]
    assert (drawn["paths"].get_supxlabel(), legend(drawn["paths"])) == ("x (km)", ["UAV", "Start"])
    assert drawn["paths"].axes[0].lines[0].get_xydata()[-1].tolist() == [4, 8]
    assert drawn["delay_s"].axes[0].get_yticklabels()[0].get_parse_math()
    run_here(tmp_path / "study.yaml", tmp_path / "out", "scenario.metrics=[]", "evaluation.trace=[]")
    assert not own & {path.stem for path in tmp_path.glob("out/figures/*")}
