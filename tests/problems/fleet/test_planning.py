import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize, minimize_scalar

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.core.registry import load_scenario
from dtmec_ray.errors import AuditError
from dtmec_ray.problems.fleet.audit import audit
from dtmec_ray.problems.fleet.costs import array_costs, option_costs
from dtmec_ray.problems.fleet.instance import Rotor
from dtmec_ray.problems.fleet.plans import plan_for
from dtmec_ray.problems.fleet.problem import PROBLEM
from dtmec_ray.problems.fleet.view import roll_out
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.problems.offloading.instance_file import load_instance
from dtmec_ray.problems.offloading.physics import air_loss_db
from tests.problems.fleet.tiny import tiny_fleets
from tests.support.helpers import CASES, cli

EXPECTED = json.loads((CASES / "expected_fleet.json").read_text())
CAUSAL = [name for name in PROBLEM.policies if name != "optimal"]
SMALL = {"problem": "fleet", "users": 6, "slots": 8, "area_m": [300, 300], "hover_points": {"grid": [7, 7]}}


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_cases(name):
    instance, expected = load_instance(CASES / f"{name}.json"), EXPECTED[name]
    assert dtmec_ray.solve(instance, "hover").summary["objective_j"] == pytest.approx(expected["hover_j"], rel=1e-6)
    flown = audit(instance, plan_for(instance, np.array(expected["route"])))
    assert flown.objective_j == pytest.approx(expected["route_j"], rel=1e-6)
    best = dtmec_ray.solve(instance, "optimal").summary
    assert best["lower_bound_j"] <= best["objective_j"] * (1 + 1e-9) < 1.01 * best["lower_bound_j"]
    if "optimum_j" in expected:
        assert best["objective_j"] == pytest.approx(expected["optimum_j"], rel=1e-6)


def test_rotor_power():
    assert Rotor().power_w(np.array([0, 10.21, 20])) == pytest.approx([168.484, 126.002, 178.296], abs=5e-4)
    assert minimize_scalar(Rotor().power_w, bounds=(0, 30)).x == pytest.approx(10.21, abs=0.005)


def test_loss():
    assert air_loss_db(np.array([0, 100, 500]), load_scenario("fleet")) == pytest.approx(
        [79.469, 83.093, 110.335], abs=5e-4
    )


@pytest.mark.parametrize(
    ("terrain", "degrees"), {"suburban": 20.34, "urban": 42.44, "dense_urban": 54.62, "high_rise": 75.52}.items()
)
def test_the_elevation_of_the_widest_coverage(terrain, degrees):
    # At a fixed loss, the radius is widest where the loss at a fixed radius is least.
    def loss_db(elevation_deg):
        hardware = load_scenario(
            "fleet", air_channel=terrain, uav_altitude_m=100 * math.tan(math.radians(elevation_deg))
        )
        return air_loss_db(np.array(100.0), hardware)

    assert minimize_scalar(loss_db, bounds=(15, 85) if degrees < 70 else (50, 85)).x == pytest.approx(
        degrees, abs=0.006
    )


@pytest.mark.parametrize("mode", [Mode.LOCAL, Mode.DEVICE, Mode.UAV, Mode.RELAY])
def test_joint_with_a_latency_weight_agrees_with_a_search_over_power_and_frequency(mode):
    keys = {"users": 1, "slots": 1, "area_m": [60, 60], "devices": [[30, 30]], "hover_points": [[30, 30]]}
    for weight_w in (0.01, 0.2, 4):
        instance = dtmec_ray.instance("fleet", 1, task_mbit=2, latency_weight_w=weight_w, **keys)
        bits, cycles = instance.task_bits.item(), (instance.task_bits * instance.task_cycles_per_bit).item()
        across_m = math.dist(instance.user_xy[0, 0], (30, 30))
        up, on = (10 ** (-air_loss_db(np.array(m), instance.constants) / 10) for m in (across_m, 330.0))
        up = 1e-4 / across_m**3.5 if mode == Mode.DEVICE else up
        cap_hz, kappa = {Mode.LOCAL: (1.5e9, 1e-27), Mode.DEVICE: (3e9, 1e-28)}.get(mode, (5e9, 1e-28))

        def energy_and_time(logs, up=up, on=on, bits=bits, cycles=cycles, cap_hz=cap_hz, kappa=kappa):
            power, speed = np.exp(logs)
            send_s = (mode != Mode.LOCAL) * bits / 1e6 / np.log2(1 + 0.1 * power * up / 1e-13)
            work_s = (
                bits / 1e6 / np.log2(1 + 0.5 * speed * on / 1e-13) if mode == Mode.RELAY else cycles / speed / cap_hz
            )
            work_j = 0.5 * speed * work_s if mode == Mode.RELAY else kappa * (speed * cap_hz) ** 2 * cycles
            return 0.1 * power * send_s + work_j, send_s + work_s

        found = minimize(
            lambda x, w=weight_w, f=energy_and_time: np.dot(f(x), (1, w)),
            [0, 0],
            bounds=[(-12, 0)] * 2,
            constraints={
                "type": "ineq",
                "fun": lambda x, i=instance, f=energy_and_time: i.task_deadline_s.item() - f(x)[1],
            },
            options={"ftol": 1e-12, "maxiter": 500},
        )
        assert array_costs.mode_cost_j(instance, mode, np.array([0]), np.array([0])) == pytest.approx(
            found.fun, rel=1e-6
        )


@given(tiny_fleets())
def test_the_tables_short_cuts_change_no_cost(instance):
    everywhere = np.tile(np.arange(instance.points), (instance.slots, 1))
    exact_j = np.minimum(*np.split(option_costs.route_costs_j(instance, everywhere)[0], 2, axis=2))
    for ceiling_j in (option_costs.ground_costs_j(instance)[..., 0], np.full((3, 3), np.inf)):
        table_j = option_costs.point_costs_j(instance, everywhere[0], ceiling_j)[0]
        assert table_j == pytest.approx(np.minimum(exact_j, ceiling_j[..., None]), rel=1e-12)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(0, 7), st.integers(0, 2))
def test_the_audit_rejects_a_uav_too_fast_and_a_channel_taken_twice(seed, slot, uav):
    instance = dtmec_ray.instance(SMALL, seed, uav_channels=1)
    route, options = np.zeros((8, 3), dtype=int), np.zeros((8, 6), dtype=int)
    route[slot:, uav] = 2  # Two cells of 43 m, where 60 m are in reach.
    with pytest.raises(AuditError, match=f"UAV {uav} flies 42.86 m/s in slot {slot}"):
        audit(instance, plan_for(instance, route))
    route[:] = 0
    for both, server in (((1 + uav, 1 + uav), "device"), ((5 + uav, 8 + uav), "UAV")):
        options[slot, [1, 4]] = both
        with pytest.raises(AuditError, match=f"user 4 in slot {slot} takes a channel of {server} {uav}"):
            audit(instance, plan_for(instance, route, options))
    options[slot, 4] = 0
    plan = plan_for(instance, route, options)
    assert audit(instance, plan).mode_share["uav"] == 1 / 48
    with pytest.raises(AuditError, match="at which its UAV is not"):
        audit(instance, replace(plan, route=route + 1))


@settings(max_examples=3)
@given(st.integers(0, 100), st.integers(1, 6))
@pytest.mark.parametrize("name", CAUSAL)
def test_later_slots_never_change_a_causal_policys_moves(name, seed, known):
    scenario = SMALL | {"offloading": "partial"} if name == "kmeans_shares" else SMALL
    first = dtmec_ray.instance(scenario, seed)
    other = dtmec_ray.instance(scenario, seed + 1, task_mbit=6)
    arrays = ("user_xy", "task_bits", "task_cycles_per_bit", "task_deadline_s")
    second = replace(
        first, **{a: np.concatenate([getattr(first, a)[:known], getattr(other, a)[known:]]) for a in arrays}
    )
    before, after = (roll_out(PROBLEM.policies[name], instance, 0)[0] for instance in (first, second))
    assert (before[:known] == after[:known]).all()


def test_the_policies_rank_as_they_should():
    keys = {"slots": 25, "area_m": [600, 600], "hover_points": {"grid": [15, 15]}, "users": 10, "uavs": 2}
    names = ("optimal", "lookahead", "kmeans", "myopic", "hover", "local")
    found = {name: dtmec_ray.evaluate(name, "fleet", episodes=2, **keys) for name in names}
    j = {name: rows["objective_j"].mean() for name, rows in found.items()}
    assert j["optimal"] < j["lookahead"] < min(j["kmeans"], j["myopic"]) < j["hover"] < j["local"]
    assert (found["local"]["local_share"] == 1).all()


class Curious:
    """Flies as `myopic` would alone, channels user 0 on its UAV, and looks at all that the view holds."""

    def move(self, view):
        arrays = [v for holder in (view, view._now) for v in vars(holder).values() if isinstance(v, np.ndarray)]
        assert all(array.base is None or array.base.size == array.size for array in arrays)
        assert view._now.slots == 1
        costs_j = view.seat_costs_j()
        view.user_xy[:] = view.task_bits[:, None][:] = 0
        near = view.reachable(view.uav_points[0])
        return [near[costs_j[0, near].argmin()]]

    def assign(self, view, points):
        return [1 + len(view.device_xy), 0, 0, 0, 0, 0]


def test_a_users_policy_moves_assigns_and_can_spoil_nothing():
    instance = dtmec_ray.instance(SMALL, uavs=1)
    result = dtmec_ray.solve(instance, Curious)
    assert list(result.plan["mode"][:6]) == ["uav", *["local"] * 5]
    assert result.route["hover_point"].nunique() > 1
    assert (instance.task_bits == dtmec_ray.instance(SMALL, uavs=1).task_bits).all()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"choose": lambda self, decision: 0}, "has no method move"),
        ({"move": lambda self, view: [0, 0, 48]}, "sends UAV 2 from point 0 to 48 in slot 0: not reachable"),
        ({"move": lambda self, view: [0.5, 0, 0]}, "expected 3 integers"),
        ({"move": lambda self, view: 1 / 0}, "raised ZeroDivisionError"),
        ({"move": lambda self, view: [0] * 3, "assign": lambda *_: [1, 1, 0, 0, 0, 0]}, "device 0 gets 2 tasks for 1"),
        ({"move": lambda self, view: [0] * 3, "assign": lambda *_: [5, 8] * 3}, "UAV 0 gets 6 tasks for 5 channels"),
        ({"move": lambda self, view: [0] * 3, "assign": lambda *_: [-1] * 6}, "options go from 0 to 10"),
    ],
)
def test_a_users_mistake_is_named(methods, message):
    with pytest.raises(InputError, match=message):
        dtmec_ray.solve(dtmec_ray.instance(SMALL), type("Mine", (), methods))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("schemes: [hover]\nscenario: {base: fleet, user_budget_j: 3}", "user_budget_j: problem: fleet has no budgets"),
        ("schemes: [hover]\nscenario: fleet\nsweep: {scenario.poll_bits: [1]}", "has no polling"),
        ("schemes: [{name: hover, polls: true}]\nscenario: fleet", "no polling"),
        ("schemes: [{name: hover, allocation: alternating}]\nscenario: fleet", "allocation 'alternating' for fleet"),
        ("schemes: [paper_ddqn]\nscenario: fleet", "unknown scheme 'paper_ddqn' for problem: fleet"),
        ("schemes: [{name: a, policy: twin_ddqn}]\nscenario: fleet", "trained for the problem diten"),
        ("schemes: [hover]\nscenario: {base: fleet, uav_start: [0, 1]}", "lists 2 points for 3 uavs"),
        ("schemes: [hover]\nscenario: {base: fleet, task_deadline_s: 3}", "longer than a slot"),
        ("schemes: [local]\nscenario: {uavs: 2}", "uavs: needs problem: fleet"),
        ("schemes: [local]\nscenario: {problem: flet}", "did you mean 'fleet'"),
        ("schemes: [local]\nscenario: {air_channel: urbn}", "did you mean 'urban'"),
    ],
)
def test_what_a_problem_lacks_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "s.yaml").write_text(text)
    outcome = cli("run", tmp_path / "s.yaml", "--dry-run", "--out", tmp_path / "out")
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


@pytest.mark.figures
def test_solve_writes_a_plan_and_a_route_that_add_up(tmp_path):
    file, plan, route = (tmp_path / name for name in ("i.json", "plan.csv", "route.csv"))
    dtmec_ray.instance(SMALL, out=file, **{"rotor.solidity": 0.1})
    summary = json.loads(
        cli("solve", file, "--policy", "kmeans", "--plan", plan, "--route", route, "--plot", tmp_path / "m.png").out
    )
    tasks, points = pd.read_csv(plan), pd.read_csv(route)
    assert (list(points.columns), len(points), tasks.columns[-1]) == (
        ["slot", "uav", "hover_point", "x", "y"],
        24,
        "uav",
    )
    assert len(tasks.merge(points)) == tasks["mode"].isin(["uav", "relay"]).sum() > 0
    parts_j = tasks["energy_j"].sum() + 0.2 * tasks["latency_s"].sum() + 5 * tasks["missed"].sum()
    assert summary["objective_j"] == pytest.approx(parts_j + 0.002 * summary["propulsion_j"])
    assert summary["latency_s"] == pytest.approx(tasks["latency_s"].mean())
    assert load_instance(file).constants.rotor.solidity == 0.1


@pytest.mark.parametrize("scenario", [SMALL, {"slots": 4, "poll_bits": 1e5}], ids=["fleet", "paper"])
def test_a_table_of_losses_stands_in_for_a_terrain_and_travels_in_the_instance(tmp_path, scenario):
    named = dtmec_ray.instance(scenario, air_channel="suburban", ground_exponent=2.2)
    across_m = np.arange(0, 2500, 2.0)
    table = pd.DataFrame({"Distance (km)": across_m / 1000, "Path loss (dB)": air_loss_db(across_m, named.constants)})
    table.to_csv(tmp_path / "loss.csv", index=False, sep=";", decimal=",")
    dtmec_ray.instance(scenario, air_channel=tmp_path / "loss.csv", ground_exponent=2.2, out=tmp_path / "i.json")
    table[:50].to_csv(tmp_path / "loss.csv", index=False)
    measured, formula = (dtmec_ray.solve(i, "myopic").summary["objective_j"] for i in (tmp_path / "i.json", named))
    assert measured == pytest.approx(formula, rel=1e-4)
    assert formula != pytest.approx(
        dtmec_ray.solve(dtmec_ray.instance(scenario), "myopic").summary["objective_j"], rel=1e-2
    )
    with pytest.raises(dtmec_ray.InputError, match="ends at 98 m"):
        dtmec_ray.instance(scenario, air_channel=tmp_path / "loss.csv")


def test_own_traces_tasks_and_maps_serve_a_fleet(tmp_path):
    (tmp_path / "t.txt").write_text("".join(f"{t} {10 * t} 50\n" for t in range(0, 20, 2)))
    (tmp_path / "k.csv").write_text("size_mbit,cycles_per_bit,deadline_s\n3,400,2\n")
    keys = {"traces": tmp_path / "t.txt", "tasks": tmp_path / "k.csv", "users": 1, "slots": 10, "uavs": 1}
    instance = dtmec_ray.instance(
        "fleet", region={"centre": [100, 50], "size_m": 200}, hover_points={"grid": [5, 5]}, **keys
    )
    assert (instance.user_xy[:, 0, 0].tolist(), instance.task_bits.max()) == (list(range(0, 200, 20)), 3e6)
    assert dtmec_ray.solve(instance, "lookahead").summary["misses"] == 0
