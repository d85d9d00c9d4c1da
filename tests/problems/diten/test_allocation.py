from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import minimize

import dtmec_ray
from dtmec_ray.problems.diten.audit import audit
from dtmec_ray.problems.diten.costs import option_costs
from dtmec_ray.problems.diten.refinement.refine import joint_schedule, refine
from dtmec_ray.problems.offloading.instance import Mode
from tests.support.helpers import solved, tiny_instances


def cvxpy_energy_j(instance, option):
    """The first task's least energy, written from the model's equations alone."""
    c, mode = instance.constants, instance.option_mode[option]
    bits, deadline_s = instance.task_bits[0, 0], instance.task_deadline_s[0, 0] - instance.poll_s[0]
    cycles = bits * instance.task_cycles_per_bit[0, 0]
    send_s, work_s = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    rules = [send_s + work_s <= deadline_s]

    def radio_j(duration_s, offset_xy, height_m, cap_w):
        snr = c.ref_gain / max(offset_xy @ offset_xy + height_m**2, 1) / c.noise_w
        epigraph = cp.Variable()
        rules.append(cp.ExpCone(bits * np.log(2) / c.bandwidth_hz, duration_s, epigraph))
        rules.append(duration_s >= bits / c.bandwidth_hz / np.log2(1 + cap_w * snr))
        return (epigraph - duration_s) / snr

    energy_j = instance.poll_s[0] * c.user_max_power_w
    if mode == Mode.DEVICE:
        energy_j += radio_j(send_s, instance.user_xy[0, 0] - instance.device_xy[option - 1], 0, c.user_max_power_w)
    elif mode != Mode.LOCAL:
        hover_xy = instance.hover_xy[instance.option_point[option]]
        energy_j += radio_j(send_s, instance.user_xy[0, 0] - hover_xy, c.uav_altitude_m, c.user_max_power_w)
        energy_j += c.uav_hover_power_w * (send_s + work_s)
    if mode == Mode.RELAY:
        energy_j += radio_j(work_s, hover_xy - instance.base_station_xy, c.uav_altitude_m, c.uav_max_power_w)
    else:
        cpu = ("user", "device", "uav")[mode]
        rules.append(work_s >= cycles / (getattr(c, f"{cpu}_max_cpu_hz") - instance.deviation_hz[cpu][0, 0]))
        energy_j += getattr(c, f"{cpu}_kappa") * cycles**3 * cp.power(work_s, -2)
    return cp.Problem(cp.Minimize(energy_j), rules).solve(solver=cp.CLARABEL)


@given(tiny_instances())
def test_joint_agrees_with_cvxpy_on_every_option(instance):
    costs = option_costs(instance, "joint")
    for option in range(instance.options):
        expected_j = cvxpy_energy_j(instance, option)
        assert costs.late[0, option] == np.isinf(expected_j)
        if not costs.late[0, option]:
            assert costs.cost_j[0, option] == pytest.approx(expected_j, rel=1e-5, abs=1e-7)


@given(tiny_instances() | tiny_instances(budgets=True))
def test_the_alternation_never_raises_the_objective(instance):
    for policy in ("random", "myopic"):
        solution = solved(instance, policy, "alternating")
        assert all(after <= before * (1 + 1e-12) for before, after in pairwise(solution.rounds))
        assert solution.rounds[0] == pytest.approx(solved(instance, policy, "fixed").audit.objective_j)
        assert solution.rounds[-1] == pytest.approx(solution.audit.objective_j)
        assert solution.audit.objective_j <= solved(instance, policy, "power").audit.objective_j * (1 + 1e-9)


def test_joint_under_a_binding_budget_agrees_with_a_general_solver():
    keys = {"users": 1, "slots": 3, "devices": [[300, 300]], "area_m": [600, 600]}
    options = np.ones(3, dtype=int)
    free = dtmec_ray.instance(keys)
    budget_j = 0.8 * audit(free, joint_schedule(free, options).plan()).user_energy_j
    instance = dtmec_ray.instance(keys, user_budget_j=budget_j)
    bits, deadline_s = instance.task_bits[:, 0], instance.task_deadline_s[:, 0]
    cycles = bits * instance.task_cycles_per_bit[:, 0]
    snr = 1e6 / ((instance.user_xy[:, 0] - 300) ** 2).sum(axis=1)

    def radio_j(send_s):
        return (send_s * (2 ** (bits / 1e8 / send_s) - 1) / snr).sum()

    best = minimize(
        lambda send_s: radio_j(send_s) + (5e-29 * cycles**3 / (deadline_s - send_s) ** 2).sum(),
        deadline_s / 2,
        method="SLSQP",
        bounds=list(zip(bits / 1e8 / np.log2(1 + snr), deadline_s - cycles / 8e9, strict=True)),
        constraints={"type": "ineq", "fun": lambda send_s: budget_j - radio_j(send_s)},
        tol=1e-12,
    )
    found = audit(instance, joint_schedule(instance, options).plan())
    assert found.energy_j == pytest.approx(best.fun, rel=1e-5)
    assert found.user_energy_j == pytest.approx(budget_j, rel=1e-5)
    assert joint_schedule(dtmec_ray.instance(keys, user_budget_j=1e-4), options) is None


def test_the_cpu_step_is_not_linear_since_its_optimum_lies_inside_the_bounds():
    instance = dtmec_ray.instance(users=1, slots=1, uav_hover_power_w=3, uav_kappa=1e-29, uav_start=7, task_mbit=30)
    plan = refine(instance, np.array([1 + 10 + 7]), "alternating").schedule.plan()
    assert plan.cpu_hz[0] == pytest.approx((3 / 2e-29) ** (1 / 3), rel=1e-3)


def test_the_least_power_is_not_the_cheapest_while_the_uav_hovers():
    instance = dtmec_ray.instance(users=1, slots=1, uav_hover_power_w=3, task_mbit=30)
    for option in (1 + 10 + 7, 1 + 10 + 15 + 7):
        fixed, power = (refine(instance, np.array([option]), name).schedule.plan() for name in ("fixed", "power"))
        assert power.latency_s == fixed.latency_s < instance.task_deadline_s[0, 0]


def test_the_alternation_stalls_on_offloaded_tasks():
    instance = dtmec_ray.instance(slots=10)
    power, alternating, joint = (
        solved(instance, "greedy", a).audit.objective_j for a in ("power", "alternating", "joint")
    )
    assert alternating == pytest.approx(power)
    assert joint < 0.6 * alternating


def test_a_known_deviation_cancels_under_joint_and_not_under_fixed():
    plain, deviating = (dtmec_ray.instance(slots=10, deviation_hz=hz) for hz in (0, 5e8))
    assert solved(deviating, "local", "joint").audit.energy_j == pytest.approx(
        solved(plain, "local", "joint").audit.energy_j
    )
    assert solved(deviating, "local", "fixed").audit.energy_j < 0.9 * solved(plain, "local", "fixed").audit.energy_j


def test_the_optimum_never_computes_on_the_papers_uav():
    shares = dtmec_ray.evaluate("optimal", episodes=10).mean()
    assert shares["uav_share"] == 0
    assert min(shares["local_share"], shares["device_share"], shares["relay_share"]) > 0.1
