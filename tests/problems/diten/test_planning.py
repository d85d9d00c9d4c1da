import itertools

import numpy as np
import pytest
from hypothesis import given, settings

import dtmec_ray
from dtmec_ray.problems.diten.costs import option_costs
from dtmec_ray.problems.diten.episodes import Episodes
from dtmec_ray.problems.diten.refinement.refine import ALLOCATIONS, joint_schedule
from dtmec_ray.problems.diten.solve import POLICIES, DitenCase
from dtmec_ray.problems.offloading.instance import Mode
from tests.support.helpers import solved, tiny_instances


def legal_plans(instance):
    """Every choice of options with at most one hover point in a slot, and its flight energy."""
    c = instance.constants
    for options in itertools.product(range(instance.options), repeat=instance.tasks):
        here, flight_j = instance.uav_start, 0.0
        for slot in np.reshape(options, (instance.slots, -1)):
            points = {instance.option_point[option] for option in slot} - {-1}
            if len(points) > 1:
                break
            for point in points:
                flight_j += (
                    c.uav_fly_power_w
                    * np.hypot(*(instance.hover_xy[point] - instance.hover_xy[here]))
                    / c.uav_speed_mps
                )
                here = point
        else:
            yield np.array(options), flight_j


@given(tiny_instances(slots=2))
def test_optimal_agrees_with_enumeration(instance):
    plans = list(legal_plans(instance))
    for allocation in ("fixed", "joint"):
        cost_j = option_costs(instance, allocation).cost_j
        best_j = min(cost_j[np.arange(4), options].sum() + flight_j for options, flight_j in plans)
        assert solved(instance, "optimal", allocation).audit.objective_j == pytest.approx(best_j)
    assert DitenCase(instance).bounds["lower_bound_j"] == pytest.approx(best_j)


@settings(max_examples=10)
@given(tiny_instances(budgets=True, slots=2, users=1))
def test_the_bound_is_below_the_enumerated_optimum_under_budgets(instance):
    schedules = filter(None, (joint_schedule(instance, options) for options, _ in legal_plans(instance)))
    best_j = min((schedule.objective_j() for schedule in schedules), default=200.0)
    assert DitenCase(instance).bounds["lower_bound_j"] <= best_j * (1 + 1e-6)


@given(tiny_instances() | tiny_instances(budgets=True))
def test_nothing_falls_below_the_bound_and_every_plan_passes_the_audit(instance):
    case = DitenCase(instance)
    objective_j = {(p, a): solved(case, p, a).audit.objective_j for p in POLICIES for a in ALLOCATIONS}
    assert min(objective_j.values()) >= case.bounds["lower_bound_j"] * (1 - 1e-6)
    assert objective_j["optimal", "joint"] <= objective_j["myopic", "joint"] * (1 + 2.1e-3)


def test_optimal_is_near_its_bound_where_myopic_runs_batteries_flat():
    optimal, myopic = (dtmec_ray.evaluate(policy, "battery", episodes=6).mean() for policy in ("optimal", "myopic"))
    assert optimal["objective_j"] < 1.01 * optimal["lower_bound_j"]
    assert (optimal["misses"], myopic["dropped_share"] > 0) == (0, True)


def test_the_first_airborne_task_fixes_the_point_and_pays_the_flight():
    instance = dtmec_ray.instance(users=2, slots=2)
    costs = option_costs(instance, "fixed")
    episodes, relay = Episodes([costs]), instance.columns(Mode.RELAY).start + 1
    assert episodes.step(np.array([relay]))[0] == pytest.approx(costs.cost_j[0, relay] + 0.11 * 300 / 20)
    assert set(instance.option_point[:-1][episodes.allowed[0]]) == {-1, 1}
    assert episodes.step(np.array([relay]))[0] == pytest.approx(costs.cost_j[1, relay])
    assert episodes.allowed.all()


def test_the_uav_keeps_back_idle_hover_for_the_remaining_tasks():
    idle_j = 0.08 * 2 * 60
    assert solved(dtmec_ray.instance(slots=10, uav_budget_j=idle_j), "myopic", "joint").audit.mode_share["relay"] == 0
    with pytest.raises(dtmec_ray.InputError, match="idle hover"):
        dtmec_ray.instance(slots=10, uav_budget_j=idle_j - 0.01)


def test_random_is_uniform_over_the_allowed_options():
    share = solved(dtmec_ray.instance(users=1, slots=4000), "random", "fixed").audit.mode_share
    assert [share[mode] for mode in ("local", "device", "uav", "relay")] == pytest.approx(
        np.array([1, 10, 15, 15]) / 41, abs=0.02
    )


class Cheapest:
    def choose(self, decision):
        option = np.where(decision.allowed, decision.cost_j, np.inf).argmin()
        decision.cost_j[:] = decision.user_xy[:] = 0  # Scribbling on a decision changes nothing.
        return option


@pytest.mark.parametrize("policy", [Cheapest, Cheapest()])
def test_a_users_policy_meets_the_same_episodes(policy):
    keys = {"episodes": 2, "slots": 8, "user_budget_j": 2}
    assert dtmec_ray.evaluate(policy, **keys).equals(dtmec_ray.evaluate("myopic", **keys))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: 999, "not an allowed option"),
        (lambda: -1, "not an allowed"),
        (lambda: None, "chose None"),
        (lambda: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_policy_is_named(answer, message):
    class Faulty:
        def choose(self, decision):
            return answer()

    with pytest.raises(dtmec_ray.InputError, match=f"Faulty.*{message}"):
        dtmec_ray.evaluate(Faulty, episodes=1, slots=1)
