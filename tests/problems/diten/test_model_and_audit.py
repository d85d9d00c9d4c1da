import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest

import dtmec_ray
from dtmec_ray.core.registry import load_scenario
from dtmec_ray.core.world import SPLITS
from dtmec_ray.errors import AuditError
from dtmec_ray.problems.diten.audit import audit
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.problems.offloading.instance_file import load_instance, save_instance
from dtmec_ray.problems.offloading.layout import build_world
from tests.support.helpers import CASES, ROOT, cli, solved

EXPECTED = json.loads((CASES / "expected_objective_j.json").read_text())


@pytest.mark.parametrize(
    ("case", "policy", "allocation", "objective_j"),
    [(c, p, a, j) for c, policies in EXPECTED.items() for p, values in policies.items() for a, j in values.items()],
)
def test_solve_gives_the_reference_objectives(case, policy, allocation, objective_j):
    summary = json.loads(cli("solve", CASES / f"{case}.json", "--policy", policy, "--allocation", allocation).out)
    assert summary["objective_j"] == pytest.approx(objective_j, rel=1e-6)
    assert summary["lower_bound_j"] == pytest.approx(EXPECTED[case]["optimal"]["joint"], rel=1e-6)
    assert summary["objective_j"] == pytest.approx(summary["energy_j"] + 100 * summary["misses"])


def one_task(**keys):
    """100 Mbit of 20 cycles a bit due in 2 s, from a user 1000 m from the device: the SNR is 1 per watt."""
    scenario = {"users": 1, "slots": 1, "task_spread": 0, "task_cycles_per_bit": 20, "task_deadline_s": 2}
    scenario |= {"devices": [[1000, 0]], "hover_points": [[0, 0]], "uav_altitude_m": 1000, "base_station_xy": [0, 0]}
    return replace(dtmec_ray.instance(scenario | keys), user_xy=np.zeros((1, 1, 2)))


@pytest.mark.parametrize(
    ("keys", "policy", "allocation", "energy_j", "misses"),
    [
        ({}, "local", "fixed", 1e-28 * 3e9**2 * 2e9, 0),
        ({}, "local", "joint", 1e-28 * 1e9**2 * 2e9, 0),
        ({"deviation_hz": 1e9}, "local", "fixed", 1e-28 * 2e9**2 * 2e9, 0),
        ({"user_max_cpu_hz": 5e8}, "local", "joint", 1e-28 * 5e8**2 * 2e9, 1),
        ({}, "greedy", "fixed", 1 + 5e-29 * 4e9**2 * 2e9, 0),
        ({}, "greedy", "power", 1.5 * (2 ** (1 / 1.5) - 1) + 5e-29 * 4e9**2 * 2e9, 0),
        # Polling the device and the UAV takes 0.1 s each, at 1 W, which leaves 1.8 s.
        ({"poll_bits": 1e7}, "local", "joint", 0.2 + 1e-28 * (2e9 / 1.8) ** 2 * 2e9, 0),
        # Relay: 1 s up at 1 W, then 1 / log2(3) s at 2 W, hovering throughout.
        ({"user_kappa": 1, "device_kappa": 1}, "myopic", "fixed", 1.08 + 2.08 / math.log2(3), 0),
        ({"user_budget_j": 0.1}, "myopic", "joint", 0, 1),
    ],
)
def test_hand_worked_energies(keys, policy, allocation, energy_j, misses):
    summary = solved(one_task(**keys), policy, allocation).summary
    assert (summary["energy_j"], summary["misses"]) == (pytest.approx(energy_j, rel=1e-7), misses)


def changed(plan, field, task, value):
    column = getattr(plan, field).copy()
    column[task] = value(column[task]) if callable(value) else value
    return replace(plan, **{field: column})


@pytest.mark.parametrize(
    ("mode", "field", "value", "fault"),
    [
        (Mode.DEVICE, "tx_power_w", 1.01, "power outside"),
        (Mode.RELAY, "relay_power_w", np.nan, "power outside"),
        (Mode.LOCAL, "cpu_hz", 6.1e9, "frequency outside"),
        (Mode.LOCAL, "cpu_hz", lambda hz: 0.99 * hz, "late but not counted"),
        (Mode.LOCAL, "energy_j", lambda j: 0.99 * j, "misstates its energy"),
        (Mode.LOCAL, "latency_s", lambda s: 0.99 * s, "misstates its latency"),
        (Mode.LOCAL, "missed", True, "without running at full"),
        (Mode.LOCAL, "mode", Mode.DROPPED, "dropped, though it could run locally"),
        (Mode.DEVICE, "device", 10, "names no device"),
    ],
)
def test_the_audit_catches_a_wrong_plan(mode, field, value, fault):
    solution = solved(dtmec_ray.instance(slots=20), "optimal", "joint")
    task = np.flatnonzero(solution.plan.mode == mode)[0]
    with pytest.raises(AuditError, match=fault):
        audit(solution.instance, changed(solution.plan, field, task, value))


def test_the_audit_catches_a_second_hover_point_in_a_slot():
    solution = solved(dtmec_ray.instance(slots=2, devices=[], user_kappa=1), "myopic", "fixed")
    assert solution.plan.hover_point[0] == solution.plan.hover_point[1] >= 0
    with pytest.raises(AuditError, match="moves the UAV"):
        audit(solution.instance, changed(solution.plan, "hover_point", 1, lambda point: (point + 1) % 15))


@pytest.mark.parametrize(("key", "budget_j"), [("user_budget_j", 1), ("device_budget_j", 1), ("uav_budget_j", 19.3)])
def test_the_audit_catches_an_overspent_budget(key, budget_j):
    plan = solved(dtmec_ray.instance(slots=20), "optimal", "joint").plan
    with pytest.raises(AuditError, match="of a budget of"):
        audit(dtmec_ray.instance(slots=20, **{key: budget_j}), plan)


def test_without_noise_users_walk_straight_at_the_mean_speed_for_a_whole_slot():
    xy = dtmec_ray.instance(area_m=[1e7, 1e7], speed_noise_mps=0, heading_noise_rad=0).user_xy
    steps = np.diff(xy, axis=0)
    assert np.linalg.norm(steps, axis=2) == pytest.approx(1.5 * 12)
    assert steps == pytest.approx(np.broadcast_to(steps[0], steps.shape), abs=1e-6)


def test_the_heading_has_the_memory_and_spread_of_its_own_process():
    xy = dtmec_ray.instance(area_m=[1e8, 1e8], slots=20_000, speed_noise_mps=0).user_xy
    heading = np.unwrap(np.angle(np.diff(xy[:, 0] @ [1, 1j])))
    assert np.corrcoef(heading[1:], heading[:-1])[0, 1] == pytest.approx(0.95, abs=0.01)
    assert heading.std() == pytest.approx(0.5, rel=0.1)


def test_users_reflect_at_the_edges():
    xy = dtmec_ray.instance(area_m=[100, 50], speed_noise_mps=0).user_xy
    assert (xy >= 0).all()
    assert (xy <= [100, 50]).all()
    assert np.linalg.norm(np.diff(xy, axis=0), axis=2).max() == pytest.approx(18)


def test_splits_and_seeds_never_share_an_instance():
    world = build_world(load_scenario("paper", slots=2))
    drawn = [world.draw(split, number) for split in SPLITS for number in range(30)]
    drawn += [world.draw("train", seed, number) for seed in range(3) for number in range(1, 30)]
    assert len({instance.task_bits.tobytes() for instance in drawn}) == len(drawn)
    assert len({instance.user_xy.tobytes() for instance in drawn}) == len(drawn)


def test_a_sweep_over_task_size_keeps_the_paths():
    small, large = dtmec_ray.instance(task_mbit=50), dtmec_ray.instance(task_mbit=150)
    assert (small.user_xy == large.user_xy).all()
    assert large.task_bits == pytest.approx(3 * small.task_bits)


def test_the_default_scenario_is_that_of_the_reference_cases():
    ours, theirs = dtmec_ray.instance(users=3), load_instance(CASES / "small.json")
    assert ours.constants == theirs.constants
    for name in ("device_xy", "hover_xy", "base_station_xy"):
        assert (getattr(ours, name) == getattr(theirs, name)).all()


def test_an_instance_survives_its_file(tmp_path):
    instance = dtmec_ray.instance("battery", slots=5)
    instance.deviation_hz["device"][2, 3] = 1e8
    save_instance(instance, tmp_path / "a.json")
    loaded = load_instance(tmp_path / "a.json")
    assert loaded.deviation_hz["device"][2, 3] == 1e8
    assert solved(loaded, "myopic", "fixed").summary == solved(instance, "myopic", "fixed").summary


def test_an_instance_has_the_bytes_that_the_first_release_wrote(tmp_path):
    stored = ROOT / "tests" / "formats" / "instance_v1.json"
    dtmec_ray.instance(users=2, slots=2, out=tmp_path / "i.json")
    ours, theirs = (re.sub(r"(\.\d{6})\d+", r"\1", path.read_text()) for path in (tmp_path / "i.json", stored))
    assert ours == theirs  # To the last digits, which depend on the machine's sine.
