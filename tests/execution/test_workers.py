"""Waiting for workers, asking for them, and letting them go."""

import json
import subprocess
import time
from dataclasses import asdict
from unittest import mock

import psutil
import pytest
import ray
import yaml
from ray.autoscaler._private.node_provider_availability_tracker import NodeProviderAvailabilityTracker
from ray.autoscaler._private.resource_demand_scheduler import ResourceDemandScheduler
from ray.autoscaler.node_launch_exception import NodeLaunchException
from ray.autoscaler.v2.sdk import get_cluster_status
from ray.experimental.internal_kv import _internal_kv_put

from dtmec_ray.execution import nodes
from dtmec_ray.execution.pool import EvaluatorPool
from dtmec_ray.execution.ray_start import embedded_ray, usable_cpus
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.pending_work import Failures, PendingWork
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.loading import load_study
from dtmec_ray.studies.planning import plan_work
from tests.support.helpers import DTMEC, ROOT, command, wait_for


def pool_with(tmp_path, study):
    store, work = Store(tmp_path), plan_work(load_study(study))
    pending = PendingWork(work.cells, Inventory(store, bool), Failures())
    return EvaluatorPool(nodes.Attempt.begin(store, [], {}, upload=False), pending, elastic=True), pending


def cluster():
    return get_cluster_status(ray.get_runtime_context().gcs_address)


@pytest.mark.ray
def test_a_head_without_workers_says_why_gives_up_and_asks_for_some(tmp_path):
    (tmp_path / "s.yaml").write_text("schemes: [local]")
    with embedded_ray(cpus=0):
        # In place of an autoscaler, its own record of a launch that AWS refused.
        (monitor,) = (p for p in psutil.Process().children() if "autoscaler" in " ".join(p.cmdline()[:3]))
        monitor.kill()
        tracker = NodeProviderAvailabilityTracker()
        refusal = NodeLaunchException("MaxSpotInstanceCountExceeded", "Max spot instance count exceeded", None)
        tracker.update_node_availability("worker", int(time.time()), refusal)
        report = {"node_availability_summary": asdict(tracker.summary())}
        _internal_kv_put("__autoscaling_status", json.dumps({"autoscaler_report": report}))
        flags = ["--out", tmp_path / "out", "--address", ray.get_runtime_context().gcs_address, "--wait", "3 s"]
        waiting, *_, gave_up = command("run", tmp_path / "s.yaml", *flags, expect=1).err.splitlines()
        assert waiting.startswith("Waiting for a worker node")
        assert gave_up.startswith("error: gave up after 3 s")
        assert all("MaxSpotInstanceCountExceeded" in line for line in (waiting, gave_up))

        # With only evaluations left, and hours of them, several CPUs are asked for.
        study = {
            "schemes": ["local"],
            "sweep": {"scenario.task_mbit": [50, 60, 70]},
            "evaluation": {"test_episodes": 20_000},
        }
        pool, _ = pool_with(tmp_path, study)
        pool.pump(trials=0)

        def wanted():
            demands = cluster().resource_demands.ray_task_actor_demand
            return sum(each.count * each.bundle["CPU"] for demand in demands for each in demand.bundles_by_count)

        wait_for(lambda: wanted() > 3, timeout_s=60, pause_s=0.5)
        pool.close()


@pytest.mark.ray
def test_a_node_goes_idle_once_its_evaluations_are_done(tmp_path, monkeypatch):
    monkeypatch.setattr("dtmec_ray.execution.pool._IDLE_S", 2.0)
    with embedded_ray(cpus=1):
        pool, pending = pool_with(
            tmp_path, {"schemes": ["myopic"], "scenario": {"slots": 2}, "evaluation": {"test_episodes": 1}}
        )
        while pool.busy:
            pool.pump(trials=5, wait_s=0.1)  # Trials go on elsewhere.
        assert (pending.evaluated, pending.failures.causes) == (2, {})
        time.sleep(1)
        assert not cluster().idle_nodes
        wait_for(lambda: pool.pump(trials=5) or cluster().idle_nodes, timeout_s=60, pause_s=0.3)


@pytest.mark.ray
def test_a_large_study_asks_for_all_its_nodes_before_the_first_joins_and_for_none_once_it_is_killed(tmp_path):
    study = {"scenario": {"users": 2, "slots": 5}, "schemes": ["paper_ddqn"], "seeds": list(range(365))}
    (tmp_path / "s.yaml").write_text(json.dumps(study))
    config = yaml.safe_load((ROOT / "cluster.yaml").read_text())
    types = config["available_node_types"]
    # Ray's own rule for what to launch, with a cloud that never delivers.
    autoscaler = ResourceDemandScheduler(mock.Mock(), types, config["max_workers"], "head", config["upscaling_speed"])

    def to_launch():
        groups = [group for group in ray.util.placement_group_table().values() if group["state"] == "PENDING"]
        demands = [bundle for group in groups for bundle in group["bundles"].values()]
        return autoscaler.get_nodes_to_launch([], {}, demands, {}, [], {}, [], mock.Mock(node_availabilities={}))[0]

    with embedded_ray(cpus=0):
        flags = ["--out", tmp_path / "out", "--address", ray.get_runtime_context().gcs_address]
        driver = subprocess.Popen([*DTMEC, "run", tmp_path / "s.yaml", *flags])
        try:
            wait_for(lambda: to_launch().get("worker"), timeout_s=90, pause_s=0.5)
            assert to_launch()["worker"] == 12  # Of 32 cores each.
        finally:
            driver.kill()
            driver.wait()
        wait_for(lambda: not to_launch().get("worker"), timeout_s=60, pause_s=0.5)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000\n"}, 2),
        ({"cpu.max": "50000 100000\n"}, 1),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr("dtmec_ray.execution.ray_start._CGROUP", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: range(64), raising=False)
    assert usable_cpus() == cores
