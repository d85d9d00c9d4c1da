"""The frozen suite, and the notebook that leads to it."""

import subprocess
import sys
from dataclasses import replace

import nbformat
import numpy as np
import pytest

import dtmec_ray
from dtmec_ray.errors import RunError
from dtmec_ray.problems.offloading.analysis.explain import solutions
from dtmec_ray.problems.offloading.analysis.suite import instance_digest, load_suite
from dtmec_ray.problems.offloading.instance_file import load_instance
from dtmec_ray.studies.policies import find_policy
from tests.support.helpers import ROOT, cli, command

SUITE = {entry.name: entry for entry in load_suite(version=2)}


@pytest.mark.parametrize("entry", SUITE.values(), ids=SUITE)
def test_the_stored_instances_bounds_and_results_are_todays(entry):
    instances = [entry.instance(number) for number in range(len(entry.digests))]
    assert instance_digest(dtmec_ray.instance(entry.name, 3)) == entry.digests[3]
    bounds_j = np.array([bounds["lower_bound_j"] for bounds in entry.bounds])
    assert all((np.array(stored["objective_j"]) >= bounds_j * (1 - 1e-6)).all() for stored in entry.results.values())
    large = entry.name in ("fleet_large", "fleet_shared")  # Their bounds and planners take a quarter of a minute each.
    case = entry.problem.case(instances[1], 1, entry.bounds[1] if large else None)
    assert {key: case.bounds[key] for key in entry.bounds[1]} == pytest.approx(entry.bounds[1], rel=1e-3)
    for name in ["kmeans", "mappo_sets_fleet"] if large else entry.results:
        solved = next(solutions([case], find_policy(entry.problem, name, []), entry.allocation))
        # On another CPU a near tie may fall the other way.
        assert solved.audit.objective_j == pytest.approx(entry.results[name]["objective_j"][1], rel=1e-2), name


def test_version_2_only_adds_to_version_1_which_stays_the_default():
    first = {entry.name: entry for entry in load_suite()}
    assert list(SUITE) == [*first, "fleet_shared"]
    for name, entry in first.items():
        assert (entry.digests, entry.bounds) == (SUITE[name].digests, SUITE[name].bounds)
        assert entry.results.items() <= SUITE[name].results.items()
    schemes = [set(dtmec_ray.benchmark("hover", "fleet_large", suite=suite)["scheme"]) for suite in (None, 2)]
    assert schemes[1] - schemes[0] == {"mappo_sets_fleet"}
    assert "Suite 2." in cli("benchmark", "hover", "--scenario=fleet_shared", "--cpus=1").out


def test_an_instance_that_is_not_the_stored_one_is_refused():
    entry = SUITE["paper"]
    with pytest.raises(RunError, match="episode 0 of paper is not the one in suite 2"):
        replace(entry, scenario={"noise_w": 1.001e-9}).instance(0)


def test_the_table_pairs_a_policy_with_the_stored_schemes():
    rows = dtmec_ray.benchmark("myopic", "paper")
    own, stored = rows[rows["own"]].iloc[0], rows[~rows["own"]].set_index("scheme")
    assert stored.loc["myopic", ["saving_low", "saving_high"]].tolist() == pytest.approx([0, 0], abs=1e-8)
    results = SUITE["paper"].results
    local_j, own_j = (np.array(results[name]["objective_j"]) for name in ("local", "myopic"))
    half = 2.0096 * (own_j - own_j.mean() / local_j.mean() * local_j).std(ddof=1) / 50**0.5 / local_j.mean()
    assert stored.loc["local", "saving_high"] == pytest.approx(1 - own["objective_j"] / local_j.mean() + half, rel=1e-4)
    assert stored.loc["optimal", "gap"] == pytest.approx(0, abs=1e-8)


def test_the_command_runs_a_class_on_its_problem_and_writes_latex_and_instances(tmp_path):
    (tmp_path / "my_rule.py").write_text("class Still:\n    def move(self, view): return view.uav_points\n")
    done = command("benchmark", "my_rule:Still", "--scenario=fleet", "--latex=t.tex", "--cpus=2", cwd=tmp_path)
    assert "0.0% (0.0% to 0.0%)" in next(line for line in done.out.splitlines() if " hover " in line)
    assert r"my\_rule:Still (yours)" in (tmp_path / "t.tex").read_text()
    assert cli("benchmark", "--export", tmp_path, "--scenario", "stale_twin").code == 0
    assert instance_digest(load_instance(tmp_path / "stale_twin" / "049.json")) == SUITE["stale_twin"].digests[49]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "name a POLICY"),
        (["myopik"], "did you mean 'myopic'"),
        (["kmeans", "--scenario=paper"], "paper: policy 'kmeans'"),
        (["myopic", "--scenario=papers"], "did you mean 'paper'"),
        (["myopic", "--allocation=fixed"], "unknown allocation 'fixed' for fleet"),
        (["hover", "--scenario=fleet_shared", "--suite=1"], "'fleet_shared' is not in suite 1"),
        (["hover", "--suite=3"], "suite: expected version 1 or 2"),
        (["json:JSONDecoder"], "has no method choose"),
    ],
)
def test_bad_use_is_refused(arguments, message):
    outcome = cli("benchmark", *arguments)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def test_the_notebook_runs_from_top_to_bottom(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "own_policy.ipynb", as_version=4)
    nbformat.validate(notebook)
    assert all(cell.outputs for cell in notebook.cells[2:] if cell.cell_type == "code")
    assert len(nbformat.writes(notebook)) < 30_000
    cells = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    assert cells[0].startswith("%pip install")  # `make test-install` covers installing.
    check = "mine = table[table.own]; assert list(mine.scheme) == ['Thrifty'] * 2 and mine.gap.between(0, 0.2).all()"
    subprocess.run([sys.executable, "-c", "\n".join([*cells[1:], check])], cwd=tmp_path, check=True)
    assert "Thrifty (yours)" in (tmp_path / "table.tex").read_text()
