"""The paper's problem: what a policy is shown of a slot, `lookahead`, and scenarios that vary."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dtmec_ray
from dtmec_ray import InputError
from dtmec_ray.core.registry import load_scenario
from dtmec_ray.problems.diten.planning.route import best_route
from dtmec_ray.problems.diten.planning.rules import Lookahead
from dtmec_ray.problems.offloading.layout import build_world
from dtmec_ray.studies.loading import load_study

BUDGETS = {"slots": 12, "user_budget_j": 3.6, "uav_budget_j": 15.6}


def test_its_values_are_those_of_the_optimums_dynamic_program():
    class Checked(Lookahead):
        def begin(self, view):
            super().begin(view)
            slots_j = np.tile(self._mean_j[0], (min(30, view.slots - 1 - view.slot), 1))
            exact_j = [best_route(slots_j, view.flight_j, point)[1] for point in range(15)]
            errors_j.append(np.abs(self.bound_j[-1, 0] - exact_j).max())

    errors_j = []
    dtmec_ray.solve(dtmec_ray.instance("dear_flight", slots=34), Checked)
    assert len(errors_j) == 34
    assert max(errors_j) < 1e-9


@pytest.mark.parametrize("policy", ["lookahead", "twin_general"])
@pytest.mark.parametrize("keys", [{"slots": 12}, BUDGETS])
def test_as_played_no_later_slot_changes_a_choice_or_a_power(policy, keys):
    first, other = (dtmec_ray.instance(keys, seed) for seed in (0, 1))
    arrays = {
        name: np.concatenate([getattr(first, name)[:6], getattr(other, name)[6:]]) for name in ("user_xy", "task_bits")
    }
    before, after = (dtmec_ray.solve(each, policy, "played").plan for each in (first, replace(first, **arrays)))
    pd.testing.assert_frame_equal(before[:36], after[:36])
    assert not before[36:].equals(after[36:])


def test_prices_keep_batteries_from_running_flat_and_refinement_only_gains():
    played, refined, myopic = (
        dtmec_ray.evaluate(policy, "battery", allocation=allocation, episodes=2)
        for policy, allocation in (("lookahead", "played"), ("lookahead", "joint"), ("myopic", "played"))
    )
    assert played["misses"].sum() == 0 < myopic["misses"].sum()
    assert (refined["objective_j"] < played["objective_j"]).all()
    assert played["objective_j"].sum() < 1.05 * played["lower_bound_j"].sum()


def test_a_users_policy_sees_the_whole_slot_and_can_shift_energy_to_helpers():
    class Relaying:
        weight = 1.0

        def weigh(self, view):
            return np.where(np.arange(len(view.budgets_left_j)) < 6, self.weight, 1.0)

        def choose(self, decision):
            view = decision.view
            assert view.prices.cost_j[decision.user] + decision.flight_j == pytest.approx(decision.cost_j)
            tasks = (view.task_bits, view.task_cycles_per_bit, view.task_deadline_s)
            assert view.imagine(view.user_xy, *tasks, self.weigh(view)).user_j[0] == pytest.approx(view.prices.user_j)
            return 28

    instance, frugal = dtmec_ray.instance(slots=2, task_mbit=40, user_budget_j=99), Relaying()
    frugal.weight = 5.0
    even, shifted = (dtmec_ray.solve(instance, policy, "played").summary for policy in (Relaying, frugal))
    assert shifted["user_energy_j"] < even["user_energy_j"]
    assert shifted["energy_j"] > even["energy_j"]
    frugal.weight = -1.0
    with pytest.raises(InputError, match="weigh: expected 17 finite weights above 0"):
        dtmec_ray.solve(instance, frugal)


def test_varied_keys_are_drawn_anew_for_each_episode_and_alike_each_time():
    vary = {"users": {"randint": [2, 9]}, "uav_fly_power_w": {"loguniform": [0.01, 1]}}
    world = build_world(load_scenario({"slots": 3, "vary": vary}))
    drawn = [[world.draw(split, n) for n in range(12)] for split in ("test", "test", "train")]
    first, again, train = ([(i.users, i.constants.uav_fly_power_w) for i in some] for some in drawn)
    assert first == again
    assert len({*first, *train}) == 24
    assert all(2 <= users < 9 and 0.01 <= power_w <= 1 for users, power_w in first)
    scores = dtmec_ray.evaluate("optimal", {"slots": 3, "vary": vary}, episodes=4)
    assert list(scores["objective_j"]) == pytest.approx(list(scores["lower_bound_j"]))
    for wrong, message in (
        ({"usres": {"randint": [1, 3]}}, "did you mean 'users'"),
        ({"task_mbit": {"uniform": [-9, 9]}}, "task_mbit"),
    ):
        with pytest.raises(InputError, match=message):
            dtmec_ray.instance(vary=wrong)


def test_a_learner_may_have_the_name_of_a_rule():
    (scheme,) = load_study({"schemes": [{"name": "lookahead", "network": "twin"}]}).parts[""].schemes
    assert (scheme.policy, scheme.observation, scheme.actions) == (None, "twin", "full")
