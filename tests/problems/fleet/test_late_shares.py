"""Under `offloading: partial` the bound covers every share, those that make a task late too."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dtmec_ray
from dtmec_ray.problems.fleet.audit import audit
from dtmec_ray.problems.fleet.plans import plan_for
from tests.problems.fleet.tiny import COMBINATIONS, SHARED, tiny_fleets

WITH_SPLIT_TASKS = [options for options in COMBINATIONS if "offloading" in options]
SHARES = st.sampled_from([0.0, 1.0]) | st.floats(0, 1)


def test_a_plan_that_sends_its_late_tasks_whole_is_not_below_the_bound():
    keys = {"users": 4, "uavs": 1, "slots": 2, "hover_points": {"step_m": 50}, "area_m": [200, 200]}
    instance = dtmec_ray.instance("fleet", offloading="partial", task_mbit=24, **keys)
    best = dtmec_ray.solve(instance, "optimal")
    plan = best.plan[["slot", "user", "mode", "device", "uav", "share"]].copy()
    plan.loc[best.plan["missed"] & (plan["mode"] != "local"), "share"] = 1.0
    own = dtmec_ray.score(instance, plan, best.route).summary
    assert (best.summary["objective_j"], own["objective_j"]) == pytest.approx((102.56, 59.17), abs=0.01)
    assert 0.999 * own["objective_j"] < own["lower_bound_j"] <= own["objective_j"]


@pytest.mark.parametrize("options", WITH_SPLIT_TASKS, ids="+".join)
@settings(max_examples=15)
@given(data=st.data(), task_mbit=st.sampled_from([7, 12, 24]), penalty_j=st.sampled_from([0, 0.5, 5]))
def test_no_accepted_plan_is_below_the_bound(options, data, task_mbit, penalty_j):
    """From arbitrary choices, each task in turn takes whichever lowers the audited objective."""
    instance = data.draw(tiny_fleets(**options, task_mbit=task_mbit, miss_penalty_j=penalty_j, slots=1))
    best = dtmec_ray.solve(instance, "optimal")
    route = best.route["hover_point"].to_numpy().reshape(1, -1)
    shares_to_try = [*data.draw(st.lists(SHARES, min_size=3, max_size=3)), 1.0]
    choices = list(itertools.product(range(1 + instance.devices + 2 * instance.uavs), shares_to_try))

    def objective_j(chosen):
        option, share = np.array(chosen).T[:, None]
        try:
            return audit(instance, plan_for(instance, route, option.astype(int), shares=share.copy())).objective_j
        except dtmec_ray.DtmecError:
            return np.inf

    chosen = data.draw(st.lists(st.sampled_from(choices), min_size=3, max_size=3))
    if np.isinf(objective_j(chosen)):
        chosen = [choices[0]] * 3
    for task in range(3):
        chosen = min(([*chosen[:task], choice, *chosen[task + 1 :]] for choice in choices), key=objective_j)
    assert best.summary["lower_bound_j"] * (1 - 1e-9) <= objective_j(chosen) < np.inf


def test_kmeans_shares_sends_a_fixed_share_to_the_nearest_uav_while_that_has_a_channel():
    instance = dtmec_ray.instance(SHARED | {"uavs": 2, "uav_channels": 2})
    result = dtmec_ray.solve(instance, "kmeans_shares")
    pd.testing.assert_frame_equal(result.route, dtmec_ray.solve(instance, "kmeans").route)
    uav_xy = result.route[["x", "y"]].to_numpy().reshape(instance.slots, 1, -1, 2)
    nearest = np.linalg.norm(instance.user_xy[:, :, None] - uav_xy, axis=3).argmin(axis=2)
    plan = result.plan.assign(nearest=nearest.ravel())
    served = plan.groupby(["slot", "nearest"]).cumcount() < 2
    assert plan["mode"].tolist() == np.where(served, "uav", "local").tolist()
    assert (plan["uav"] == plan["nearest"])[served].all()
    assert plan.loc[served, "share"].nunique() == 1
