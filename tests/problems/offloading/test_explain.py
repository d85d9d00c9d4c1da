"""The split of a plan's excess over the bound."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.problems.offloading.analysis.explain import PARTS
from tests.support.helpers import CASES, SAMPLES, cli, tiny_instances

FOUR = ["allocation_j", "assignment_j", "route_j", "unproven_j"]
SMALL_FLEET = {
    "base": "fleet",
    "slots": 8,
    "users": 6,
    "uavs": 2,
    "area_m": [320, 320],
    "hover_points": {"grid": [8, 8]},
}
SCENARIOS = {
    "paper": {"slots": 12},
    "fleet": SMALL_FLEET | {"uav_channels": 2},
    "fleet_shared": SMALL_FLEET | {"base": "fleet_shared", "uav_channels": 3},
}
WHERE = ["slot", "user", "mode", "device", "hover_point"]


def parts_of(explanation):
    """Checks that they add up, over the episode and by slot."""
    summary = explanation.summary
    parts = {key: value for key, value in summary.items() if key in PARTS}
    assert sum(parts.values()) == pytest.approx(summary["objective_j"] - summary["lower_bound_j"], rel=1e-7, abs=1e-7)
    assert explanation.by_slot.sum().to_dict() | {"unproven_j": parts["unproven_j"]} == pytest.approx(parts)
    return parts


@given(tiny_instances(), st.sampled_from(["random", "greedy", "local"]), st.sampled_from(["fixed", "power", "joint"]))
def test_the_four_parts_add_up_and_none_is_negative(instance, policy, allocation):
    explanation = dtmec_ray.explain(instance, policy, allocation)
    parts = parts_of(explanation)
    assert (list(parts), parts["unproven_j"]) == (FOUR, 0)
    assert min(parts.values()) >= 0
    assert (explanation.by_slot[FOUR[:2]] > -1e-9).all(axis=None)
    assert explanation.summary["objective_j"] == dtmec_ray.solve(instance, policy, allocation).summary["objective_j"]


@given(tiny_instances(budgets=True), st.sampled_from(["random", "myopic"]), st.sampled_from(["fixed", "played"]))
def test_under_budgets_assignment_and_route_are_one_part(instance, policy, allocation):
    explanation = dtmec_ray.explain(instance, policy, allocation)
    assert list(parts_of(explanation)) == ["allocation_j", "assignment_and_route_j", "unproven_j"]
    assert explanation.summary["allocation_j"] >= 0
    assert "cannot be told apart" in explanation.summary["notes"][0]


def wasteful(plan, instance):
    """Local tasks at the CPU's cap."""
    plan = plan.drop(columns=["latency_s", "energy_j", "missed"])
    plan.loc[plan["mode"] == "local", "cpu_hz"] = instance.constants.user_max_cpu_hz
    if "share" in plan:
        plan.loc[plan["local_cpu_hz"].notna(), "local_cpu_hz"] = instance.constants.user_max_cpu_hz
    return plan


def kept_at_home(plan):
    """In each slot, all offloaded tasks run locally but for one on a UAV, so that the paper's UAV still flies."""
    plan = plan[[*WHERE, *(["uav"] if "uav" in plan else [])]].copy()
    first = plan[plan["hover_point"].notna()].groupby("slot").head(1).index
    plan.loc[~plan.index.isin(first), plan.columns[2:]] = ["local", *[np.nan] * (len(plan.columns) - 3)]
    return plan


class StaysAtTheStart:
    def choose(self, view):
        costs_j = np.where(np.isin(view.hover_point, (-1, 0)), view.cost_j, np.inf)
        return int(costs_j.argmin())


@pytest.mark.parametrize("spoiled", FOUR[:3])
@pytest.mark.parametrize("name", SCENARIOS)
def test_a_plan_spoiled_in_one_way_is_charged_to_that_part(name, spoiled):
    instance = dtmec_ray.instance(SCENARIOS[name], 2)
    best = dtmec_ray.solve(instance, "optimal")
    if spoiled == "route_j":
        given = {"policy": StaysAtTheStart if name == "paper" else "hover"}
    else:
        plan = wasteful(best.plan, instance) if spoiled == "allocation_j" else kept_at_home(best.plan)
        given = {"plan": plan, "route": best.route}
    explanation = dtmec_ray.explain(instance, **given)
    loss_j = explanation.summary["objective_j"] - best.summary["objective_j"]
    unproven_j = best.summary["objective_j"] - best.summary["lower_bound_j"]
    assert loss_j > 0.01 * best.summary["objective_j"]
    assert parts_of(explanation) == pytest.approx(
        dict.fromkeys(FOUR, 0) | {spoiled: loss_j, "unproven_j": unproven_j}, abs=1e-6
    )


def test_one_task_at_the_cap_costs_what_is_worked_by_hand_in_its_own_slot():
    instance = dtmec_ray.instance(slots=4)
    plan = dtmec_ray.solve(instance, "local").plan.drop(columns=["latency_s", "energy_j", "missed"])
    task = plan.index[(plan["slot"] == 2) & (plan["user"] == 1)]
    plan.loc[task, "cpu_hz"] = cap_hz = instance.constants.user_max_cpu_hz
    cycles = instance.task_bits[2, 1] * instance.task_cycles_per_bit[2, 1]
    speeds_hz = np.array([cap_hz - instance.deviation_hz["user"][2, 1], cycles / instance.task_deadline_s[2, 1]])
    fast_j, slow_j = instance.constants.user_kappa * speeds_hz**2 * cycles
    by_slot = dtmec_ray.explain(instance, plan=plan).by_slot
    assert by_slot["allocation_j"].tolist() == pytest.approx([0, 0, fast_j - slow_j, 0], abs=1e-9)


def test_a_poor_share_is_charged_to_the_allocation():
    instance = dtmec_ray.instance(SCENARIOS["fleet_shared"], 2)
    best = dtmec_ray.solve(instance, "optimal")
    plan = best.plan[[*WHERE, "uav", "share"]].assign(share=lambda plan: 0.9 * plan["share"])
    parts = parts_of(dtmec_ray.explain(instance, plan=plan, route=best.route))
    assert (parts["allocation_j"] > 0, parts["assignment_j"], parts["route_j"]) == (True, 0, 0)


@pytest.mark.parametrize("name", ["paper", "fleet"])
def test_a_wrong_twin_is_a_part_of_its_own_and_none_if_it_is_right(name):
    def parts(allocation, **error):
        instance = dtmec_ray.instance(SCENARIOS[name], twin_error=error)
        return parts_of(dtmec_ray.explain(instance, "optimal", allocation))

    robust, trusting = parts("robust", spread=0.1), parts("joint", spread=0.1)
    assert list(robust) == [*FOUR[:3], "twin_error_j", "unproven_j"]
    assert [robust[part] for part in FOUR[:3]] == [0, 0, 0]
    assert 0 < robust["twin_error_j"] == pytest.approx(trusting["twin_error_j"])
    assert trusting["allocation_j"] > 0
    assert parts("robust", spread=0, sync_j=0)["twin_error_j"] == 0
    cpus = 6 + (10 + 1 if name == "paper" else 4 + 2)
    assert parts("robust", spread=0, sync_j=0.5, sync_slots=100)["twin_error_j"] == pytest.approx(0.5 * cpus)


def test_a_route_in_metres_is_explained_at_its_own_positions():
    folder = SAMPLES / "free_flight_route"
    explanation = dtmec_ray.explain(folder / "instance.json", route=folder / "xy.csv")
    parts = parts_of(explanation)
    assert (parts["allocation_j"], parts["assignment_j"]) == (0, 0)
    assert any("in metres" in note for note in explanation.summary["notes"])


def test_the_command_prints_the_same_for_a_policy_and_for_its_files(tmp_path):
    instance, files = CASES / "fleet_small.json", [f"--plan={tmp_path}/p.csv", f"--route={tmp_path}/r.csv"]
    assert cli("solve", instance, "--policy=random", "--seed=3", *files).code == 0
    by_policy, by_files = (
        json.loads(cli("explain", instance, *given).out) for given in (["--policy=random", "--seed=3"], files)
    )
    assert "only hindsight" in by_policy["notes"][0]
    assert by_policy["route_j"] > 0
    assert [by_files[part] for part in FOUR] == pytest.approx([by_policy[part] for part in FOUR])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give either a policy, or a plan or a route"),
        (["--policy=myopic", "--plan=p.csv"], "give either"),
        (["--plan=p.csv", "--seed=1"], "seed: has no effect"),
        (["--policy=myopik"], "did you mean 'myopic'"),
        (["--policy=myopic", f"--html={CASES / 'small.json'}"], "named for two purposes"),
    ],
)
def test_bad_use_is_refused(arguments, message):
    outcome = cli("explain", CASES / "small.json", *arguments)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def test_too_large_a_replay_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match="html: slots x users is 240,000"):
        dtmec_ray.explain(dtmec_ray.instance(slots=40_000), "local", html=tmp_path / "replay.html")


def test_the_benchmark_averages_the_parts_over_its_episodes(tmp_path):
    rows = dtmec_ray.benchmark("greedy", "paper", allocation="fixed", explain=True, latex=tmp_path / "t.tex")
    own = rows[rows["own"]].iloc[0]
    each = pd.DataFrame(dtmec_ray.explain(dtmec_ray.instance(seed=n), "greedy", "fixed").summary for n in range(50))
    assert own[FOUR].tolist() == pytest.approx(each[FOUR].mean().tolist())
    assert own[FOUR].sum() == pytest.approx(own["objective_j"] - own["bound_j"])
    assert rows.loc[~rows["own"], "route_j"].isna().all()
    assert r"assignment\_j" in (tmp_path / "t.tex").read_text()
    printed = cli("benchmark", "greedy", "--scenario=paper", "--allocation=fixed", "--explain", "--cpus=1").out
    assert f"{own['allocation_j']:,.1f} ±" in printed
