"""Fading, a shared band and split tasks: costs, plans and the bound."""

import itertools
import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.problems.fleet.audit import audit
from dtmec_ray.problems.fleet.costs import array_costs, option_costs
from dtmec_ray.problems.fleet.costs.compiled_costs import CompiledCosts
from dtmec_ray.problems.fleet.planning import assignment_kernels
from dtmec_ray.problems.fleet.planning.assignment import assign_tasks
from dtmec_ray.problems.fleet.plans import plan_for
from dtmec_ray.problems.fleet.problem import PROBLEM
from dtmec_ray.problems.fleet.view import roll_out
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.instance_file import instance_data, load_instance
from tests.problems.fleet.tiny import COMBINATIONS, SHARED, enumerated_optimum_j, tiny_fleets
from tests.support.helpers import CASES

EXPECTED = json.loads((CASES / "expected_fleet_options.json").read_text())
CAUSAL = [name for name in PROBLEM.policies if name not in ("optimal", "kmeans_shares")]
every_combination = pytest.mark.parametrize("options", COMBINATIONS, ids=lambda keys: "+".join(keys) or "none")


@pytest.mark.parametrize("name", EXPECTED)
def test_the_reference_cases(name):
    instance, expected = load_instance(CASES / f"{name}.json"), EXPECTED[name]
    assert dtmec_ray.solve(instance, "hover").summary["objective_j"] == pytest.approx(expected["hover"], rel=1e-6)
    rows = [(slot, uav, *xy) for slot, fleet in enumerate(expected["route_xy"]) for uav, xy in enumerate(fleet)]
    flown = dtmec_ray.score(instance, route=pd.DataFrame(rows, columns=["slot", "uav", "x", "y"])).summary
    assert flown["objective_j"] == pytest.approx(expected["route_xy_objective_j"], rel=1e-6)
    best = dtmec_ray.solve(instance, "optimal").summary
    assert best["objective_j"] == pytest.approx(expected["optimum"], rel=1e-6)
    assert 0.99 * best["objective_j"] < best["lower_bound_j"] <= best["objective_j"] * (1 + 1e-9)


@every_combination
@settings(max_examples=12)
@given(data=st.data())
def test_bound_below_enumerated_optimum_below_optimal(options, data):
    instance = data.draw(tiny_fleets(**options))
    best, optimum_j = dtmec_ray.solve(instance, "optimal").summary, enumerated_optimum_j(instance)
    assert best["lower_bound_j"] <= optimum_j * (1 + 1e-9)
    assert optimum_j <= best["objective_j"] * (1 + 1e-9)


@every_combination
@settings(max_examples=12)
@given(data=st.data())
def test_tables_routes_and_audited_plans_agree(options, data):
    instance = data.draw(tiny_fleets(**options))
    route = np.tile(instance.uav_start, (instance.slots, 1))
    ground_j, both_j = option_costs.ground_costs_j(instance), option_costs.route_costs_j(instance, route)
    air_j = np.minimum(*np.split(both_j, 2, axis=3))
    for uav in range(instance.uavs):
        table_j = option_costs.point_costs_j(instance, np.arange(3), np.full((3, 3), np.inf), uav=uav)[..., 0]
        assert table_j == pytest.approx(air_j[..., uav], rel=2e-5)
        assert (table_j <= air_j[..., uav] * (1 + 1e-9)).all()
    expected_j = assign_tasks(ground_j, air_j, instance.channels)[1].sum() + instance.flight_j(route, route).sum()
    assert audit(instance, plan_for(instance, route)).objective_j == pytest.approx(expected_j, rel=1e-9)


@given(tiny_fleets(sharing="equal", fading={"air_k": 0, "ground_k": 0}))
def test_compiled_costs_agree_with_those_on_arrays(instance):
    route, compiled = np.tile(np.arange(instance.uavs), (3, 1)), CompiledCosts.of([instance])
    assert compiled.ground_j() == pytest.approx(array_costs.ground_costs_j(instance), rel=1e-9)
    by_load_j = np.array([array_costs.route_costs_j(loaded, route) for loaded in instance.at_loads()])
    assert compiled.route_j(route) == pytest.approx(by_load_j, rel=1e-9)


def convex_cost_j(instance, option, share):
    """One task on a device (1), on the UAV (2) or relayed (3), in gigacycles and megabits."""
    c, xy = instance.constants, instance.user_xy[0, 0]
    bits, cycles = (
        instance.task_bits.item() / c.bandwidth_hz,
        (instance.task_bits * instance.task_cycles_per_bit).item() / 1e9,
    )
    rho, send_s, work_s, local_s, latency_s = (cp.Variable(nonneg=True) for _ in range(5))
    rules = [rho <= 1, send_s + work_s <= latency_s, local_s <= latency_s, latency_s <= instance.task_deadline_s.item()]

    def sending_j(time_s, snr_per_w, cap_w):
        raised = cp.Variable()  # t 2^(bits / t) / snr
        rules.append(cp.ExpCone(rho * bits * np.log(2) - time_s * np.log(snr_per_w), time_s, raised))
        rules.append(rho * bits <= time_s * np.log2(1 + cap_w * snr_per_w))
        return raised - time_s / snr_per_w

    def computing_j(part, time_s, cpu):
        cubed = cp.Variable()  # work^3 / t^2
        rules.append(cp.PowCone3D(cubed, time_s, part * cycles, 1 / 3))
        rules.append(part * cycles <= time_s * getattr(c, f"{cpu}_max_cpu_hz") / 1e9)
        return getattr(c, f"{cpu}_kappa") * 1e27 * cubed

    uplink = (
        physics.ground_snr_per_w(xy, instance.device_xy[0], c)
        if option == 1
        else physics.air_snr_per_w(xy, instance.hover_xy[0], c)
    )
    cost_j = sending_j(send_s, uplink, c.user_max_power_w) + computing_j(1 - rho, local_s, "user")
    if option == 3:
        cost_j += sending_j(
            work_s, physics.air_snr_per_w(instance.base_station_xy, instance.hover_xy[0], c), c.uav_max_power_w
        )
    else:
        cost_j += computing_j(rho, work_s, "device" if option == 1 else "uav")
    problem = cp.Problem(
        cp.Minimize(cost_j + c.latency_weight_w * latency_s), rules + [rho == share] * (share is not None)
    )
    return problem.solve(cp.CLARABEL)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    option=st.integers(1, 3),
    share=st.sampled_from([None, None, 0.2, 0.7, 1.0]),
    latency_weight_w=st.sampled_from([0, 0.2, 3, 20]),
    side_m=st.sampled_from([100, 400, 900]),
    task_mbit=st.sampled_from([1, 4, 8]),
)
def test_a_split_task_agrees_with_cvxpy(seed, option, share, latency_weight_w, side_m, task_mbit):
    keys = {"users": 1, "uavs": 1, "slots": 1, "devices": [[50, 50]], "hover_points": [[50, 50]], "flight_weight": 0}
    keys |= {"area_m": [side_m] * 2, "latency_weight_w": latency_weight_w, "task_mbit": task_mbit}
    instance = dtmec_ray.instance("fleet", seed, offloading="partial", **keys)
    plan = plan_for(instance, np.array([[0]]), np.array([[option]]), shares=share and np.array([[share]]))
    found, expected_j = audit(instance, plan), convex_cost_j(instance, option, share)
    assert found.misses == (expected_j == np.inf)
    if not found.misses:
        assert found.objective_j == pytest.approx(expected_j, rel=2e-5)


def test_a_task_that_no_share_brings_in_on_time_ends_on_both_sides_at_once():
    instance = dtmec_ray.instance("fleet", users=1, slots=1, task_mbit=60, offloading="partial")
    plan, c = plan_for(instance, np.zeros((1, 3), dtype=int), np.array([[5]])), instance.constants
    cycles = (instance.task_bits * instance.task_cycles_per_bit).item()
    assert audit(instance, plan).misses == 1
    assert (plan.tx_power_w, plan.cpu_hz, plan.local_cpu_hz) == (
        c.user_max_power_w,
        c.uav_max_cpu_hz,
        c.user_max_cpu_hz,
    )
    assert plan.latency_s == pytest.approx((1 - plan.share) * cycles / c.user_max_cpu_hz)


@given(st.integers(0, 10_000), st.integers(1, 3), st.integers(0, 2))
def test_the_search_over_loads_agrees_with_enumeration_even_where_costs_fall_with_the_load(seed, uavs, devices):
    rng = np.random.default_rng(seed)
    ground_j, air_j = rng.random((1, 4, 1 + devices)), rng.random((3, 1, 4, uavs))
    totals_j = []
    for places in itertools.product(range(1 + devices + uavs), repeat=4):
        if all(places.count(place) <= (1 if place <= devices else 3) for place in places if place):
            by_load = (
                np.hstack([ground_j[0, user], air_j[min(places.count(p), 3) - 1, 0, user]])[p]
                for user, p in enumerate(places)
            )
            totals_j.append(sum(by_load))
    assert assign_tasks(ground_j, air_j, 3)[1].sum() == pytest.approx(min(totals_j))


def test_the_local_search_over_loads_comes_near_the_exact_one(monkeypatch):
    instance = dtmec_ray.instance("fleet_shared", slots=20)
    route = np.random.default_rng(0).integers(instance.points, size=(20, 3))
    tables = (
        option_costs.ground_costs_j(instance),
        np.minimum(*np.split(option_costs.route_costs_j(instance, route), 2, axis=3)),
    )
    exact_j = assign_tasks(*tables, 8)[1].sum(axis=1)
    monkeypatch.setattr(assignment_kernels, "MOST_EXACT", 0)
    near_j = assign_tasks(*tables, 8)[1].sum(axis=1)
    assert (exact_j <= near_j + 1e-9).all()
    assert near_j.sum() < 1.005 * exact_j.sum()


@pytest.mark.parametrize("policy", CAUSAL)
@pytest.mark.parametrize("options", [keys for keys in COMBINATIONS if "fading" in keys], ids="+".join)
def test_later_fading_changes_no_earlier_move(policy, options):
    instance = dtmec_ray.instance(SHARED | {"sharing": "seats", "offloading": "binary"} | options)
    other = replace(
        instance, fading={link: np.concatenate([g[:4], 1e-3 * g[4:]]) for link, g in instance.fading.items()}
    )
    first, second = (roll_out(PROBLEM.policies[policy], each, 0).route for each in (instance, other))
    assert np.array_equal(first[:4], second[:4])


def test_fading_has_rices_moments_and_changes_no_other_draw():
    plain, faded = (dtmec_ray.instance("fleet", fading=keys) for keys in (None, {"air_k": "10 dB", "ground_k": 0}))
    data = instance_data(faded)
    assert {key: value for key, value in data.items() if key != "fading"} == instance_data(plain)
    for link, factor in (("air", 10), ("device", 0)):
        assert faded.fading[link].mean() == pytest.approx(1, abs=0.04)
        assert faded.fading[link].var() == pytest.approx((1 + 2 * factor) / (1 + factor) ** 2, rel=0.1)
    by_air = dtmec_ray.instance("fleet", fading={"air_k": 10}).fading
    assert np.allclose(by_air["air"], faded.fading["air"])
    assert (by_air["device"] == 1).all()


@pytest.mark.parametrize("allocation", ["joint", "robust", "margin"])
def test_fading_and_sharing_go_with_a_wrong_twin(allocation):
    instance = dtmec_ray.instance(SHARED, offloading="binary", twin_error={}, deviation_hz=2e8)
    solved = dtmec_ray.solve(instance, "lookahead", allocation)
    assert solved.summary["lower_bound_j"] < solved.summary["objective_j"]
    assert solved.plan.groupby(["slot", "uav"]).size().max() > 1


def test_instances_and_plans_come_back_from_their_files(tmp_path):
    instance = dtmec_ray.instance(SHARED, deviation_hz=1e8, out=tmp_path / "shared.json")
    solved = dtmec_ray.solve(instance, "myopic")
    plan = solved.plan
    assert plan.loc[plan["mode"] == "local", ["share", "local_cpu_hz"]].isna().all(axis=None)
    assert plan["share"].dropna().between(0, 1, inclusive="neither").all()
    choices = ["slot", "user", "mode", "device", "uav"]
    for columns in (plan.columns, [*choices, "share"], choices):
        scored = dtmec_ray.score(tmp_path / "shared.json", plan[columns], solved.route)
        assert scored.summary["objective_j"] == pytest.approx(solved.summary["objective_j"], rel=1e-9)
    for share in (0, 0.5, 1):
        given = plan[choices].assign(share=plan["share"] * 0 + share)
        scored = dtmec_ray.score(instance, given, solved.route)
        assert scored.summary["objective_j"] > 1.001 * solved.summary["objective_j"]
        assert set(scored.plan["share"].dropna()) == {share}
        assert dtmec_ray.score(instance, scored.plan, solved.route).summary == pytest.approx(scored.summary)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("share", 1.2, "from 0 to 1, not 1.2"),
        ("share", np.nan, "share is missing"),
        ("local_cpu_hz", np.nan, "local_cpu_hz is missing"),
        ("local_cpu_hz", 2e9, "local CPU frequency outside its limits"),
        ("cpu_hz", 15e9, "CPU frequency outside its limits"),  # Within a whole UAV's 20 GHz, but not a half.
    ],
)
def test_a_plan_that_breaks_an_option_is_refused_with_its_line(column, value, message):
    instance = dtmec_ray.instance(SHARED, uavs=1, devices=[])
    solved = dtmec_ray.solve(instance, "hover")
    plan = solved.plan
    row = plan.index[(plan["mode"] == "uav") & plan.duplicated(["slot", "uav"])][0]
    plan.loc[row, column] = value
    with pytest.raises(InputError, match=f"line {row + 2}.*{message}"):
        dtmec_ray.score(instance, plan, solved.route)


def test_a_split_plan_is_refused_for_an_instance_of_whole_tasks():
    solved = dtmec_ray.solve(dtmec_ray.instance(SHARED), "hover")
    with pytest.raises(InputError, match="is split, but the instance has no offloading: partial"):
        dtmec_ray.score(dtmec_ray.instance(SHARED, offloading="binary"), solved.plan, solved.route)


def test_a_policy_may_choose_the_shares():
    class Halves:
        def move(self, view):
            return view.uav_points

        def offload_shares(self, view, points, options):
            return np.full(len(options), 0.5)

    assert set(dtmec_ray.solve(dtmec_ray.instance(SHARED), Halves).plan["share"].dropna()) == {0.5}
    with pytest.raises(InputError, match="needs offloading: partial"):
        dtmec_ray.solve(dtmec_ray.instance(SHARED, offloading="binary"), Halves)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"twin_error": {}}, "offloading: partial does not go with twin_error"),
        ({"fading": {"air_k": -1}}, "fading.air_k"),
        ({"fading": {}}, "give air_k, ground_k or both"),
        ({"sharing": "fair"}, "sharing"),
        ({"base": "fleet_large", "sharing": "equal", "fading": {"air_k": 1}}, "uav_channels x uavs.*over the limit"),
    ],
)
def test_options_that_make_no_sense_are_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        dtmec_ray.instance({"base": "fleet_shared"} | keys)


def test_margin_cannot_split():
    with pytest.raises(InputError, match="margin cannot split"):
        dtmec_ray.solve(dtmec_ray.instance(SHARED), "hover", "margin")
