"""A real `ray up` of cluster-local.yaml and a real Slurm, each on two nodes in namespaces."""

import json
import os

import pytest

import dtmec_ray
from tests.support.namespaces import run_sealed

pytestmark = pytest.mark.cluster
LOOPBACK = {"127.0.0.1", "::1", "0.0.0.0", "::"}  # The last two mean this host as well.


@pytest.fixture(scope="module", autouse=True)
def _as_root():
    assert os.geteuid() == 0, "namespaces need root"


def test_a_study_survives_the_loss_of_a_worker_node(tmp_path):
    addresses = run_sealed("tests.support.two_nodes", tmp_path, ["ssh", "sshd", "rsync"])
    assert (tmp_path / "cluster.csv").read_bytes() == (tmp_path / "alone" / "results.csv").read_bytes()
    assert addresses - LOOPBACK == {"10.77.0.1", "10.77.0.2", "10.77.0.3"}


def test_the_readmes_commands_start_and_end_a_head_on_a_mock_of_aws(tmp_path):
    assert run_sealed("tests.support.mock_cloud", tmp_path, []) <= LOOPBACK
    after_up, after_down = json.loads((tmp_path / "instances.json").read_text())
    assert (after_up, after_down) == ([["m7i.xlarge", "running"]], [["m7i.xlarge", "terminated"]])
    asked = (tmp_path / "asked.log").read_text()
    assert asked.index("constraints.txt") < asked.index("node.sh setup") < asked.index("ray start --head")


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm")
    addresses = run_sealed("tests.support.slurm_nodes", folder, ["slurmctld", "slurmd", "sbatch"])
    return folder, addresses, json.loads((folder / "jobs.json").read_text())


def test_a_slurm_job_runs_its_study_on_both_nodes_and_ends_without_an_error(slurm):
    folder, addresses, jobs = slurm
    assert jobs["good"]["code"] == 0, jobs["good"]["output"]
    assert "error" not in jobs["good"]["output"].lower()
    status = dtmec_ray.status(folder / "good")
    assert set(status["status"]) == {"done"}
    assert {"127.0.0.2", "127.0.0.3"} <= set(status["nodes"])
    assert addresses - LOOPBACK == {"127.0.0.2", "127.0.0.3"}


def test_every_slurm_node_keeps_rays_files_in_its_tmpdir(slurm):
    assert slurm[2]["good"]["used_tmpdir"] == ["node2", "node3"]


def test_a_slurm_job_fails_if_a_worker_does_not_start(slurm):
    folder, _, jobs = slurm
    assert (jobs["no_worker"]["code"], "Ray did not start on node3" in jobs["no_worker"]["output"]) == (1, True)
    assert not (folder / "no_worker").exists()


@pytest.mark.parametrize("job", ["good", "no_worker", "cancelled"])
def test_a_slurm_job_leaves_nothing_on_its_nodes(slurm, job):
    assert slurm[2][job]["left"] == []
