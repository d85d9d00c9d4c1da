"""A real `ray up` of cluster-local.yaml on two nodes in namespaces, and the Slurm script against stand-ins."""

import os
import shutil
import subprocess
import sys

import pytest

import dtmec_ray
from tests.helpers import ROOT
from tests.studies import SHORT_YAML

pytestmark = pytest.mark.cluster
# Everything lives in these namespaces, so it all ends with their first process, and `ray stop` sees nothing else.
SANDBOX = ["unshare", "--net", "--pid", "--mount", "--mount-proc", "--fork", "--kill-child"]


def test_a_study_survives_the_loss_of_a_worker_node(tmp_path):
    missing = [tool for tool in ("unshare", "ip", "ssh", "sshd", "rsync") if not shutil.which(tool)]
    assert os.geteuid() == 0, "namespaces need root"
    assert not missing, "install util-linux, iproute2, openssh-server and rsync"
    subprocess.run([*SANDBOX, sys.executable, "-m", "tests.two_nodes", tmp_path], cwd=ROOT, check=True, timeout=1500)
    assert (tmp_path / "cluster.csv").read_bytes() == (tmp_path / "alone" / "results.csv").read_bytes()


def test_the_slurm_script_starts_ray_on_each_node_runs_the_study_and_cleans_up(tmp_path):
    stand_ins = {
        "scontrol": "echo 127.0.0.2; echo 127.0.0.3",
        "srun": 'echo "$*" >>steps; while [[ $1 = --* ]]; do shift; done; exec "$@"',
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "study.yaml").write_text(SHORT_YAML)
    (deep := tmp_path / ("scratch_" * 6)).mkdir()
    env = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")} | {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "TMPDIR": str(deep),
        "SLURM_SUBMIT_DIR": str(ROOT),
        "SLURM_JOB_NODELIST": "two",
        "SLURM_JOB_ID": "7",
        "SLURM_CPUS_PER_TASK": "1",
    }
    script = 'ip link set lo up; bash "$@"; for _ in $(seq 60); do pgrep -x raylet || exit 0; sleep 1; done; exit 9'
    job = [ROOT / "cluster" / "slurm.sbatch", "study.yaml", "--out", "out"]
    subprocess.run([*SANDBOX, "bash", "-ec", script, "job", *job], cwd=tmp_path, env=env, check=True, timeout=600)
    assert set(dtmec_ray.status(tmp_path / "out")["status"]) == {"done"}
    assert "--nodelist=127.0.0.3" in (tmp_path / "steps").read_text()
    joined = "".join(path.read_text() for path in deep.glob("ray/session_2*/logs/gcs_server.out"))
    assert "127.0.0.3" in joined
