"""Maps on which a fleet cannot fly, fleets that would not fit in memory, and installations that cannot be written."""

import json
import os
import re
import shutil

import gymnasium as gym
import pytest

import dtmec_ray
from dtmec_ray import InputError, InputWarning
from tests.support.helpers import ROOT, SAMPLES, cli, command, inspected, world_of

STUCK = SAMPLES / "fleet_cannot_move" / "scenario.yaml"
REFUSAL = r"1 of 625 hover points can be reached.*step of 80 m.*reach is 60 m.*hover_points: \{step_m: 40\}"


def test_a_fleet_that_cannot_move_is_refused_everywhere(tmp_path):
    (tmp_path / "study.yaml").write_text(f"scenario: {{base: {STUCK}}}\nschemes: [hover]")
    for arguments in (
        ("inspect", STUCK),
        ("instance", STUCK, "--out", tmp_path / "i.json", "--set=slots=2"),
        ("run", tmp_path / "study.yaml", "--dry-run", "--out", tmp_path / "out"),
    ):
        refused = cli(*arguments)
        assert (refused.code, bool(re.search(REFUSAL, refused.err))) == (2, True), arguments
    for make in (dtmec_ray.FleetParallelEnv, lambda scenario: gym.make("dtmec_ray/Fleet-v0", scenario=scenario)):
        with pytest.raises(InputError, match=REFUSAL):
            make(STUCK)


def test_the_setting_that_the_refusal_names_works():
    facts = inspected(STUCK, "hover_points={step_m: 40}")
    assert (facts["reachable"][:14], facts["stderr"]) == ("2,500 of 2,500", "")
    instance = dtmec_ray.instance(STUCK, hover_points={"step_m": 40})
    found = [dtmec_ray.solve(instance, policy).summary["objective_j"] for policy in ("optimal", "hover")]
    assert found == pytest.approx([989.81, 1112.88], abs=0.01)


def test_a_fleet_that_moves_along_one_axis_or_in_islands():
    with pytest.warns(InputWarning, match="25 of 625 hover points"):
        world_of(base="fleet", area_m=[1265, 1907], hover_points={"grid": [25, 25]})
    islands = {"base": "fleet", "uavs": 2, "hover_points": [[0, 0], [50, 0], [500, 0]]}
    with pytest.warns(InputWarning, match="2 of 3 hover points.*step of 450 m"):
        world_of(**islands)
    assert world_of(**islands, uav_start=[0, 2]).scenario.map_facts(world_of(**islands).hover_xy) == {
        "reachable": "3 of 3 hover points, at 60 m a slot"
    }


def test_a_step_lays_a_square_grid_on_the_middle_of_the_area():
    assert world_of(area_m=[100, 40], hover_points={"step_m": 40}).hover_xy.tolist() == [[10, 20], [50, 20], [90, 20]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"devices": {"grid": [150, 150]}}, "devices + 2 x uavs"),
        ({"users": 1000, "slots": 20, "uavs": 200, "uav_channels": 1000}, "uavs x uav_channels"),
        ({"users": 200, "uavs": 100, "twin_error": {"spread": 0}}, "hover points x uavs, under twin_error"),
        ({"slots": 2, "hover_points": {"grid": [100, 100]}, "uav_speed_mps": 500}, "moves in a slot"),
        ({"hover_points": {"step_m": 0.01}}, "hover points are over the limit"),
    ],
)
def test_what_would_not_fit_in_memory_is_refused_before_ray_starts(tmp_path, keys, message):
    (tmp_path / "s.yaml").write_text(json.dumps({"scenario": {"base": "fleet", **keys}, "schemes": ["hover"]}))
    outcome = cli("run", tmp_path / "s.yaml", "--out", tmp_path / "out", "--dry-run")
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err
    with pytest.raises(InputError, match=re.escape(message)):
        dtmec_ray.instance("fleet", **keys)


def test_the_fleet_is_solved_where_no_cache_can_be_written(tmp_path):
    dtmec_ray.instance("fleet", slots=5, out=tmp_path / "f.json")
    shutil.copytree(ROOT / "dtmec_ray", tmp_path / "dtmec_ray", ignore=shutil.ignore_patterns("__pycache__"))
    # Files where the folders would be: that stops root too.
    for package in list((tmp_path / "dtmec_ray" / "problems").rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    env = {key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    done = command("solve", "f.json", "--policy=hover", cwd=tmp_path, env=env | {"HOME": str(tmp_path / "home")})
    assert json.loads(done.out)["lower_bound_j"] == pytest.approx(169.89, abs=0.01)
    assert not list(tmp_path.rglob("*.nbi"))
