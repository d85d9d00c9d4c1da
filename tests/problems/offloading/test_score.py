"""Plans that were made elsewhere."""

import json

import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray import InputError
from tests.support.helpers import SAMPLES, cli

PAPER = {"users": 3, "slots": 6, "uav_kappa": 1e-29}
BUDGETS = PAPER | {"user_budget_j": 1.5, "uav_budget_j": 5, "poll_bits": 1e5}
FLEET = {
    "problem": "fleet",
    "users": 6,
    "slots": 5,
    "uav_channels": 2,
    "area_m": [280, 280],
    "hover_points": {"grid": [7, 7]},
}
CHOICES = ["slot", "user", "mode", "device", "hover_point"]
POINTS = ["slot", "uav", "hover_point"]


def as_a_spreadsheet_saves(frame, path):
    """15 digits, decimal commas, upper-case booleans, a byte-order mark, and sorted by another column."""
    frame = frame.sort_values(frame.columns[2], kind="stable").map(
        lambda cell: str(cell).upper() if type(cell) is bool else cell
    )
    frame.to_csv(
        path, index=False, sep=";", decimal=",", float_format="%.15G", encoding="utf-8-sig", lineterminator="\r\n"
    )


@pytest.mark.parametrize(
    ("keys", "policy", "allocation"),
    [
        *(
            (PAPER | {"task_mbit": 200}, "random", allocation)
            for allocation in ("fixed", "power", "alternating", "joint")
        ),
        (BUDGETS, "myopic", "joint"),
        (BUDGETS, "optimal", "joint"),
        (BUDGETS, "lookahead", "played"),
        *((PAPER | {"twin_error": {}}, "random", allocation) for allocation in ("joint", "robust", "margin")),
        (FLEET, "random", "joint"),
        (FLEET | {"twin_error": {}}, "myopic", "robust"),
    ],
)
def test_what_solve_writes_gets_the_same_summary(keys, policy, allocation, tmp_path):
    file, plan, route = (tmp_path / name for name in ("episode.json", "plan.csv", "route.csv"))
    dtmec_ray.instance(keys, out=file)
    files = ("--plan", plan, "--route", route)
    solved = cli("solve", file, "--policy", policy, "--allocation", allocation, *files).out
    scored = cli("score", file, *files)
    assert (scored.code, scored.out) == (0, solved)
    assert "cannot tell whether a plan looked ahead" in scored.err
    frame, summary = pd.read_csv(plan), pytest.approx(json.loads(solved), rel=1e-9)
    for path in (plan, route):
        as_a_spreadsheet_saves(pd.read_csv(path), path)
    assert json.loads(cli("score", file, *files).out) == summary
    if allocation != "played":  # Its timing follows the policy's weights, which the choices do not show.
        assert dtmec_ray.score(file, frame[CHOICES + ["uav"] * ("uav" in frame)], route, allocation).summary == summary
    if "problem" in keys:
        assert dtmec_ray.score(file, route=route, allocation=allocation).summary == summary


def test_a_fleets_tasks_may_name_the_point_or_the_uav_alone():
    instance = dtmec_ray.instance(FLEET)
    result = dtmec_ray.solve(instance, "hover")  # All UAVs share one point.
    for columns in (CHOICES, [*CHOICES[:4], "uav"]):
        assert dtmec_ray.score(instance, result.plan[columns], result.route).summary == pytest.approx(result.summary)


def test_a_plan_by_hand_as_matlab_writes_it(tmp_path):
    instance = dtmec_ray.instance(users=1, slots=2, task_spread=0, task_cycles_per_bit=20, task_deadline_s=2)
    (tmp_path / "p.csv").write_text(
        "slot,user,mode,device,hover_point,cpu (GHz)\n1,0,Local,NaN,NaN,2\n0,0,local,NaN,NaN,1\n"
    )
    assert dtmec_ray.score(instance, tmp_path / "p.csv").summary["energy_j"] == pytest.approx(
        1e-28 * 2e9 * (1e18 + 4e18)
    )


def changed(frame, row, **cells):
    frame = frame.astype(object)
    for column, value in cells.items():
        frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda p: changed(p, 4, cpu_hz=7e9), "plan, line 6: the task of user 1 in slot 1 has a CPU frequency outside"),
        (lambda p: changed(p, 4, cpu_hz=1e8), "line 6: .* is late but not counted"),
        (lambda p: changed(p, 4, energy_j=0), "line 6: .* misstates its energy"),
        (lambda p: changed(p, 4, cpu_hz=None), "line 6: cpu_hz is missing"),
        (lambda p: changed(p, 4, mode="locale"), "line 6, column 'mode': .*did you mean 'local'"),
        (lambda p: changed(p, 4, missed="maybe"), "line 6, column 'missed'"),
        (lambda p: changed(p[CHOICES], 4, mode="device"), "line 6: mode device needs a device"),
        (lambda p: changed(p[CHOICES], 4, mode="relay"), "line 6: .* names no hover point"),
        (lambda p: changed(p[CHOICES], 4, mode="dropped"), "line 6: .* could run locally"),
        (lambda p: changed(p[CHOICES], [3, 4], mode="uav", hover_point=[0, 1]), "line 6: .* moves the UAV after"),
        (lambda p: changed(p[CHOICES], 4, mode="device", device=1.5), "line 6, column 'device': expected an integer"),
        (lambda p: p.assign(slot=p["slot"] + 1), "line 17, column 'slot': .* count from 0 here, not from 1"),
        (lambda p: changed(p, 4, user=0), "line 6: an earlier row has the same slot and user"),
        (lambda p: p.drop(index=4), "no row for slot 1, user 1"),
        (lambda p: p.drop(columns="mode"), "no column for mode"),
    ],
)
def test_the_first_broken_rule_is_named_with_its_line(edit, message):
    instance = dtmec_ray.instance(PAPER)
    with pytest.raises(InputError, match=message):
        dtmec_ray.score(instance, edit(dtmec_ray.solve(instance, "local").plan))


def test_rules_of_budgets_routes_and_channels_and_settings_without_effect():
    paper, fleet = dtmec_ray.instance(PAPER), dtmec_ray.instance(FLEET)
    local, still = dtmec_ray.solve(paper, "local"), dtmec_ray.solve(fleet, "local")
    for arguments, message in [
        ((dtmec_ray.instance(BUDGETS), local.plan[CHOICES]), r"plan, line \d+: user \d spends .* of a budget of 1.5 J"),
        ((paper, local.plan, None, "joint"), "allocation: has no effect"),
        ((paper, None, local.route), "needs a plan"),
        (
            (paper, local.plan, changed(local.route[POINTS], 2, hover_point=3)),
            "route, line 4: the plan has the UAV at point 0",
        ),
        ((fleet, still.plan), "needs a route"),
        ((fleet, None, changed(still.route[POINTS], 4, hover_point=48)), "route, line 6: UAV 1 flies"),
        (
            (fleet, changed(still.plan[CHOICES], [6, 7], mode="device", device=1), still.route),
            "line 9: .* channel of device 1",
        ),
        ((fleet, changed(still.plan[CHOICES], 6, mode="uav", hover_point=1), still.route), "line 8: .* its UAV is not"),
    ]:
        with pytest.raises(InputError, match=message):
            dtmec_ray.score(*arguments)


def test_a_plan_with_too_few_digits_is_told_so(tmp_path):
    instance = dtmec_ray.instance("paper", slots=10)
    plan = dtmec_ray.solve(instance, "myopic").plan.drop(columns=["latency_s", "energy_j", "missed"])
    plan.to_csv(tmp_path / "plan.csv", index=False, float_format="%g")
    with pytest.raises(dtmec_ray.InputError, match=r"line 7: .* by 7.2e-06 s, .* 7 digits or more"):
        dtmec_ray.score(instance, tmp_path / "plan.csv")
    plan.to_csv(tmp_path / "plan.csv", index=False, float_format="%.7g")
    assert dtmec_ray.score(instance, tmp_path / "plan.csv").summary["misses"] == 0


@pytest.mark.figures
def test_a_route_in_metres_is_priced_at_its_very_positions(tmp_path):
    folder = SAMPLES / "free_flight_route"
    said = cli("score", folder / "instance.json", "--route", folder / "xy.csv", "--plot", tmp_path / "map.png")
    assert json.loads(said.out)["objective_j"] == pytest.approx(62.276048, rel=1e-6)
    assert "may be below it" in said.err
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    result = dtmec_ray.score(folder / "instance.json", route=folder / "xy.csv")
    assert result.route[["slot", "uav", "x", "y"]].equals(pd.read_csv(folder / "xy.csv"))
    assert result.plan["hover_point"].isna().all()
    again = dtmec_ray.score(folder / "instance.json", result.plan, result.route)
    assert again.summary == pytest.approx(result.summary)


@pytest.mark.parametrize("keys", [FLEET, FLEET | {"twin_error": {}}])
def test_metres_on_and_just_beside_the_hover_points_cost_what_the_points_do(keys):
    instance = dtmec_ray.instance(keys)
    flown = dtmec_ray.solve(instance, "random")
    metres = flown.route.drop(columns="hover_point")
    on, beside = (dtmec_ray.score(instance, route=metres.assign(x=metres["x"] + off_m)) for off_m in (0, 1e-4))
    assert on.route.equals(flown.route)
    assert "below it" in beside.caveat.replace(on.caveat, "")
    assert on.summary == flown.summary == pytest.approx(beside.summary, rel=1e-5)


def test_the_rules_of_a_route_in_metres():
    paper, fleet = dtmec_ray.instance(PAPER), dtmec_ray.instance(FLEET)
    local, still = dtmec_ray.solve(paper, "local"), dtmec_ray.solve(fleet, "hover")
    metres = still.route.drop(columns="hover_point")
    for arguments, message in [
        ((fleet, None, changed(metres, 4, x=-1.0)), r"line 6: UAV 1 is at \(-1, 20\) .* x from 0 to 280 m"),
        ((fleet, None, changed(metres, 4, x=90.0)), "line 6: UAV 1 flies 35 m/s"),
        ((fleet, still.plan[CHOICES], changed(metres, 4, x=21.0)), "though the route is in metres"),
        ((paper, local.plan, changed(local.route.drop(columns="hover_point"), 0, x=1.0)), "those of a hover point"),
    ]:
        with pytest.raises(InputError, match=message):
            dtmec_ray.score(*arguments)
    with pytest.warns(dtmec_ray.InputWarning, match="line 6: x and y are not the hover point's"):
        assert dtmec_ray.score(fleet, route=changed(still.route, 4, x=30.0)).summary == still.summary
