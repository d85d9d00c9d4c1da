"""The twin that can be wrong: its belief, the robust allocation, both bounds, and what nobody may see."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.errors import AuditError
from dtmec_ray.problems.diten.audit import audit
from dtmec_ray.problems.fleet.costs import array_costs, option_costs
from dtmec_ray.problems.offloading.allocation.stages import Stages
from dtmec_ray.problems.offloading.allocation.timing import RULES, expectation
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.problems.offloading.instance_file import load_instance, save_instance
from dtmec_ray.problems.offloading.twin_error import CpuErrors, TwinError
from dtmec_ray.reporting.result_tables import terminal_table
from dtmec_ray.reporting.statistics import summarise
from dtmec_ray.reporting.terms import Terms
from tests.support.helpers import CASES, MEASURES, ROOT, cli, solved

PAPER = {"users": 3, "slots": 7, "uav_kappa": 1e-29}
FLEET = {"problem": "fleet", "users": 5, "slots": 7, "area_m": [300, 300], "hover_points": {"grid": [6, 6]}}
CHOSEN = ["mode", "device", "hover_point", "tx_power_w", "relay_power_w", "cpu_hz"]


def test_the_case_has_both_bounds():
    summary = json.loads(cli("solve", CASES / "twin_error.json", "--policy", "optimal", "--allocation", "robust").out)
    for key, value in json.loads((CASES / "expected_twin_error.json").read_text()).items():
        assert summary[key] == pytest.approx(value, rel=1e-4)


def test_the_belief_by_hand():
    real = {"user": np.array([[0.4], [9.0], [9.0], [-0.2]])}
    errors = CpuErrors.of(TwinError(spread=0.1, memory=0.5, sync_slots=3, sync_j=2), real)
    assert errors.mean["user"].ravel() == pytest.approx([0.4, 0.2, 0.1, -0.2])
    assert errors.std == pytest.approx([0, 0.1 * 0.75**0.5, 0.1 * 0.9375**0.5, 0])
    assert errors.sync_j == 4


def test_errors_have_their_spread_and_memory_and_a_stream_of_their_own():
    plain, wrong = (dtmec_ray.instance(users=60, twin_error=error) for error in (None, {"spread": 0.3, "memory": 0.6}))
    assert (plain.user_xy == wrong.user_xy).all()
    assert (plain.task_bits == wrong.task_bits).all()
    error = wrong.twin_error.real["user"]
    assert error.std() == pytest.approx(0.3, rel=0.05)
    assert np.corrcoef(error[1:].ravel(), error[:-1].ravel())[0, 1] == pytest.approx(0.6, abs=0.04)


@st.composite
def tasks(draw):
    """One task on a CPU of which the twin is unsure, with its belief."""
    keys = draw(st.sampled_from([PAPER, FLEET, PAPER | {"task_mbit": 220}, PAPER | {"miss_penalty_j": 0.3}]))
    error = {"spread": draw(st.sampled_from([0.02, 0.1, 0.4])), "memory": 0.7}
    instance = dtmec_ray.instance(
        keys, draw(st.integers(0, 999)), twin_error=error, deviation_hz=draw(st.sampled_from([0, 2e8]))
    )
    mode, slot = draw(st.sampled_from([Mode.LOCAL, Mode.DEVICE, Mode.UAV])), draw(st.integers(1, 4))
    places = instance.device_xy if mode == Mode.DEVICE else instance.hover_xy
    target = np.linalg.norm(places - instance.user_xy[slot, 0], axis=1).argmin()
    mean, spread = instance.belief(slot)
    mean = {
        Mode.LOCAL: mean["user"][0],
        Mode.DEVICE: mean["device"][target % instance.devices],
        Mode.UAV: mean["uav"][0],
    }[mode]
    return Stages.of(instance, mode, np.array([slot * instance.users]), np.array([target]), uav=0), mean, spread


def sending(stages, power_w):
    if stages.mode == Mode.LOCAL:
        return 0 * power_w
    return stages.bits / stages.constants.bandwidth_hz / np.log2(1 + power_w * stages.uplink_snr_per_w)


@given(tasks())
def test_robust_agrees_with_a_search_over_power_and_frequency(task):
    stages, mean, spread = task
    c, cycles, deadline_s = stages.constants, stages.cycles, stages.deadline_s
    caps = np.array([c.user_max_power_w, stages.max_cpu_hz - stages.deviation_hz[0]])
    low, high = np.log(caps / 1e4), np.log(caps)
    for _ in range(6):
        power_w, set_hz = np.exp(np.meshgrid(*np.linspace(low, high, 201).T))
        send_s = sending(stages, power_w)
        margin = (np.log(set_hz * np.maximum(deadline_s - send_s, 1e-99) / cycles) + mean) / spread
        cost_j = power_w * send_s + stages.kappa * set_hz**2 * cycles * np.exp(2 * mean + 2 * spread**2)
        cost_j += stages.time_w * (send_s + cycles / set_hz * np.exp(spread**2 / 2 - mean))
        cost_j += c.miss_penalty_j * norm.sf(margin)
        # A plan must be on time at the mean error, or else run at its caps.
        cost_j = np.where(margin >= 0, cost_j, np.inf) if (margin >= 0).any() else cost_j[-1:, -1:]
        if cost_j.size == 1:
            break
        best = np.log([power_w.flat[cost_j.argmin()], set_hz.flat[cost_j.argmin()]])
        low, high = best - (high - low) / 8, np.minimum(best + (high - low) / 8, np.log(caps))
    found_j = stages.share_j(expectation(stages, "robust"))[0]
    assert cost_j.min() * (1 - 2e-3) <= found_j <= cost_j.min() * (1 + 1e-6)


@given(tasks())
def test_the_expected_cost_agrees_with_sampling(task):
    stages, mean, spread = task
    timing = RULES["robust"](stages)
    errors = mean + spread * norm.ppf((np.arange(200_000) + np.random.default_rng(0).random(200_000)) / 200_000)
    real_hz = stages.cycles / timing.work_s * np.exp(errors - mean)
    latency_s = timing.send_s + stages.cycles / real_hz
    cost_j = stages.kappa * real_hz**2 * stages.cycles + stages.time_w * latency_s
    cost_j += stages.constants.miss_penalty_j * (latency_s > stages.deadline_s)
    radio_j = 0 if stages.mode == Mode.LOCAL else stages.energy_j(timing)[0][0]
    assert stages.share_j(expectation(stages, "robust"))[0] == pytest.approx(
        cost_j.mean() + radio_j, rel=1e-3, abs=6e-4
    )


@pytest.mark.parametrize("keys", [PAPER, FLEET])
def test_without_spread_robust_is_joint_and_only_synchronisation_is_added(keys):
    plain = dtmec_ray.solve(dtmec_ray.instance(keys), "lookahead")
    instance = dtmec_ray.instance(keys, twin_error={"spread": 0, "sync_slots": 3, "sync_j": 0.5})
    robust = dtmec_ray.solve(instance, "lookahead", "robust")
    pd.testing.assert_frame_equal(robust.plan, plain.plan)
    sync_j = 0.5 * 3 * (instance.users + instance.devices + instance.uavs)
    assert robust.summary["objective_j"] == pytest.approx(plain.summary["objective_j"] + sync_j)
    assert robust.summary["twin_bound_j"] == pytest.approx(plain.summary["lower_bound_j"] + sync_j, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "policy", "allocation"),
    [
        *((PAPER, policy, "robust") for policy in ("myopic", "lookahead", "twin_ddqn", "twin_general", "optimal")),
        *((PAPER, "optimal", allocation) for allocation in ("fixed", "power", "alternating", "joint", "margin")),
        *((FLEET, policy, "robust") for policy in ("myopic", "lookahead", "twin_ddqn_fleet", "optimal")),
        (FLEET, "kmeans", "margin"),
    ],
)
def test_errors_that_the_twin_has_not_seen_change_no_choice_power_or_frequency(keys, policy, allocation):
    first = dtmec_ray.instance(keys, twin_error={"spread": 0.2, "memory": 0.8, "sync_slots": 3})
    unseen = (np.arange(first.slots) % 3 > 0)[:, None]
    real = {cpu: np.where(unseen, -error, error) for cpu, error in first.twin_error.real.items()}
    second = replace(first, twin_error=CpuErrors.of(first.twin_error.settings, real))
    before, after = (dtmec_ray.solve(instance, policy, allocation) for instance in (first, second))
    pd.testing.assert_frame_equal(before.plan[CHOSEN], after.plan[CHOSEN], check_exact=True)
    assert before.summary["energy_j"] != after.summary["energy_j"]
    assert before.summary["twin_bound_j"] == after.summary["twin_bound_j"]
    assert all(result.summary["lower_bound_j"] <= result.summary["objective_j"] for result in (before, after))


def test_on_average_the_optimal_robust_plan_costs_the_twins_bound_and_trust_misses_half():
    keys = {"scenario": "stale_twin", "slots": 20, "miss_penalty_j": 3, "episodes": 60}
    robust = dtmec_ray.evaluate("optimal", allocation="robust", **keys)
    assert robust["objective_j"].mean() == pytest.approx(robust["twin_bound_j"].mean(), rel=0.01)
    trusting = dtmec_ray.evaluate("local", allocation="joint", **keys)
    assert trusting["misses"].mean() / 120 == pytest.approx(0.5 * 4 / 5, abs=0.03)  # One slot in five is synchronised.


def test_the_margin_is_a_fifth_of_the_computing_time():
    instance = dtmec_ray.instance(PAPER, task_mbit=50)
    plan = dtmec_ray.solve(instance, "local", "margin").plan
    assert 1.2 * plan["latency_s"].to_numpy() == pytest.approx(instance.task_deadline_s.ravel())


@pytest.mark.parametrize("allocation", ["joint", "robust", "margin"])
def test_the_fleets_pruned_prices_are_the_exact_ones(allocation):
    instance = dtmec_ray.instance(FLEET, twin_error={"spread": 0.3, "memory": 0.5}, task_mbit=6, uav_max_cpu_hz=2e9)
    task, points = np.arange(instance.tasks)[:, None], np.arange(instance.points)
    both_j = [
        array_costs.mode_cost_j(instance, mode, task, points, allocation, np.array(1))
        for mode in (Mode.UAV, Mode.RELAY)
    ]
    table_j = option_costs.point_costs_j(instance, points, np.full((7, 5), np.inf), allocation, 1)
    assert table_j.ravel() == pytest.approx(np.minimum(*both_j).ravel(), rel=1e-7)
    route_j = option_costs.route_costs_j(instance, np.tile([0, 20, 3], (7, 1)), allocation).reshape(-1, 2, 3)
    assert route_j[..., 1] == pytest.approx(np.column_stack([each_j[:, 20] for each_j in both_j]), rel=1e-7)


def test_the_audit_refuses_a_plan_that_is_late_by_the_twins_belief():
    instance = dtmec_ray.instance(PAPER, twin_error={})
    plan = solved(instance, "local", "joint").plan
    with pytest.raises(AuditError, match="late by the twin's belief"):
        audit(instance, replace(plan, cpu_hz=0.99 * plan.cpu_hz, stated=()))


def test_policies_and_observations_get_the_belief():
    instance, seen = dtmec_ray.instance(PAPER, twin_error={}), []

    class Watcher:
        def choose(self, decision):
            seen.append((decision.view.error_mean["user"][0], decision.view.error_spread))
            assert not decision.view._now.twin_error.real
            return 0

    dtmec_ray.solve(instance, Watcher, "robust")
    believed = (0.98 * instance.twin_error.real["user"][0, 0], 0.1 * (1 - 0.98**2) ** 0.5)
    assert seen[3] == pytest.approx(believed)
    env = gym.make("dtmec_ray/Diten-v0", scenario=PAPER | {"twin_error": {}}, allocation="robust").unwrapped
    env.reset(options={"instance": instance})
    features = [env.step(0)[0] for _ in range(3)][-1][: env.spaces.features]
    assert features[[-13, -1]] == pytest.approx(believed)


@pytest.mark.parametrize("keys", [PAPER, FLEET, PAPER | {"devices": []}])
def test_instance_files_keep_the_errors(keys, tmp_path):
    instance = dtmec_ray.instance(keys, twin_error={"sync_slots": 2})
    save_instance(instance, tmp_path / "a.json")
    again = load_instance(tmp_path / "a.json")
    assert dtmec_ray.solve(again, "myopic", "robust").summary == dtmec_ray.solve(instance, "myopic", "robust").summary


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"user_budget_j": 30}, "twin_error: cannot be combined with budgets or polling, and user_budget_j"),
        ({"poll_bits": 10}, "and poll_bits is set"),
        ({"twin_error.sync_slots": 0}, "twin_error.sync_slots"),
        ({"twin_error.sprad": 1}, "did you mean 'spread'"),
    ],
)
def test_what_cannot_be_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        dtmec_ray.instance("stale_twin", **changes)


def test_tables_split_the_gap():
    def shown(**bounds):
        rows = pd.DataFrame({"episode": [0, 1], "objective_j": [124.0, 126.0], "lower_bound_j": 100.0, **bounds})
        table = terminal_table(summarise(rows.assign(scheme="a", seed=np.nan), ["scheme"], MEASURES), MEASURES, Terms())
        return table.iloc[0, 2:].to_dict()

    assert shown(twin_bound_j=115, perfect_twin_bound_j=104) == {
        "gap to bound": "25.0%",
        "of it, the twin's error": "11.0%",
        "the bound's slack": "4.0%",
        "and the policy": "10.0%",
    }
    # As the results of earlier releases are.
    for lacking in ({}, {"perfect_twin_bound_j": [104, np.nan]}):
        assert shown(twin_bound_j=115, **lacking)["of it, the twin's error and the bound's slack"] == "15.0%"


@pytest.mark.parametrize(("base", "task_mbit"), [("fleet", 6), ("paper", 220)])
def test_a_twin_that_is_never_wrong_costs_nothing_however_slack_the_bound_is(base, task_mbit):
    keys = {"slots": 8, "task_mbit": task_mbit, "miss_penalty_j": 2, "twin_error": {"spread": 0, "sync_j": 0}}
    rows = dtmec_ray.evaluate("optimal", base, allocation="robust", episodes=2, **keys)
    (summary,) = summarise(rows.assign(scheme="a", seed=np.nan), ["scheme"], MEASURES).to_dict("records")
    assert summary["twin_error_gap"] == 0
    assert summary["slack_gap"] > 0.05


def test_optimal_sees_later_synchronisations_as_the_docs_say():
    def early_route(instance):
        return dtmec_ray.solve(instance, "optimal", "robust").route.query("slot < 5")

    def changes(seed):
        instance = dtmec_ray.instance("fleet", seed, slots=15, twin_error={"spread": 0.3})
        errors, later = instance.twin_error, np.where(np.arange(15) < 5, 1, -1)[:, None]
        other = CpuErrors.of(errors.settings, {cpu: later * error for cpu, error in errors.real.items()})
        return not early_route(instance).equals(early_route(replace(instance, twin_error=other)))

    assert any(map(changes, range(4)))
    assert "every later synchronisation" in (ROOT / "docs" / "twin-error.md").read_text()
