import json
import subprocess
import sys

import pytest
import torch

import dtmec_ray
from dtmec_ray.learning.policy_network import PolicyNetwork
from tests.support.helpers import CASES

OTHER_LAYOUT = {"area_m": [1200, 1200], "devices": {"grid": [3, 2]}, "hover_points": {"grid": [4, 5]}}


def ratio(results):
    return results["objective_j"].mean() / results["lower_bound_j"].mean()


@pytest.mark.parametrize(
    ("keys", "limit"), [({}, 1.02), ({"users": 12}, 1.05), ({"task_mbit": 150}, 1.05), (OTHER_LAYOUT, 1.05)]
)
def test_one_set_of_weights_is_near_the_optimum_everywhere(keys, limit):
    twin, myopic = (dtmec_ray.evaluate(policy, **keys) for policy in ("twin_ddqn", "myopic"))
    assert ratio(twin) < min(limit, ratio(myopic))
    assert twin["misses"].sum() <= (myopic["misses"].sum() if keys else 0)


def test_the_battery_policy_rations_its_budgets():
    results = dtmec_ray.evaluate("twin_ddqn_battery", "battery", episodes=20)
    assert results["energy_j"].mean() < 1.08 * results["lower_bound_j"].mean()
    assert results["misses"].mean() / 600 < 0.002


@pytest.mark.parametrize("keys", [{"task_mbit": 75}, {"uav_fly_power_w": 1.1, "uav_altitude_m": 100}])
def test_twin_general_flies_where_twin_ddqn_does_not(keys):
    general, rule, twin = (
        ratio(dtmec_ray.evaluate(p, episodes=8, **keys)) for p in ("twin_general", "lookahead", "twin_ddqn")
    )
    assert general < min(rule + 0.01, twin)


@pytest.mark.parametrize(
    ("arguments", "absent"),
    [
        (["--help"], ["ray", "torch"]),
        (["solve", str(CASES / "small.json"), "--policy", "optimal", "--allocation", "alternating"], ["ray", "torch"]),
        (["solve", str(CASES / "small.json"), "--policy", "twin_ddqn"], ["ray"]),
    ],
)
def test_light_commands_import_nothing_heavy(arguments, absent):
    code = (
        f"import sys, json, pickle; sys.argv[1:] = {arguments}; pickle.loads = pickle.load = None\n"
        "from dtmec_ray.cli.main import main\n"
        "try: main()\n"
        "except SystemExit as stop: print(json.dumps([stop.code, list(sys.modules)]))"
    )
    status, modules = json.loads(subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1])
    assert not status
    assert not set(absent) & set(modules)


def test_a_saved_policy_acts_on_one_thread_and_leaves_the_callers_setting(monkeypatch):
    heads, before, seen = PolicyNetwork.heads, torch.get_num_threads(), set()
    monkeypatch.setattr(PolicyNetwork, "heads", lambda *both: seen.add(torch.get_num_threads()) or heads(*both))
    torch.set_num_threads(2)
    try:
        dtmec_ray.evaluate("twin_ddqn", episodes=1, slots=2)
        assert (seen, torch.get_num_threads()) == ({1}, 2)
    finally:
        torch.set_num_threads(before)
