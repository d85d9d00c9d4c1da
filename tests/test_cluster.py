"""A real `ray up` of cluster-local.yaml on two nodes, each in namespaces of its own."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.cluster


def test_a_study_survives_the_loss_of_a_worker_node(tmp_path):
    missing = [tool for tool in ("unshare", "ip", "ssh", "sshd", "rsync") if not shutil.which(tool)]
    assert os.geteuid() == 0, "namespaces need root"
    assert not missing, "install util-linux, iproute2, openssh-server and rsync"
    # Everything lives in these namespaces, so it all ends with their first process, and `ray stop` sees nothing else.
    sandbox = ["unshare", "--net", "--pid", "--mount", "--mount-proc", "--fork", "--kill-child"]
    subprocess.run([*sandbox, sys.executable, "-m", "tests.two_nodes", tmp_path], cwd=ROOT, check=True, timeout=1500)
    assert (tmp_path / "cluster.csv").read_bytes() == (tmp_path / "alone" / "results.csv").read_bytes()
