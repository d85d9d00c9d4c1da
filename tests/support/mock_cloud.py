"""The README's `ray up` and `ray down` against moto, for test_cluster.py. Runs as the first process of new namespaces.

Its instances are no machines, so `ssh` and `rsync` here only note what they are asked for.
"""

import json
import logging
import os
import sys
from pathlib import Path

import boto3
from moto.server import ThreadedMotoServer

from tests.support.aws_stack import deploy_stack
from tests.support.namespaces import covered, shell
from tests.support.newcomer import Terminal, cluster_commands, make_venv

FOLDER = Path("/mnt")
AWS = {
    "AWS_ENDPOINT_URL": "http://127.0.0.1:5000",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-west-2",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def instances():
    found = boto3.resource("ec2").instances.all()
    return [[each.instance_type, each.state["Name"]] for each in found]


def main(results):
    assert os.getpid() == 1, "start this through tests/project/test_cluster.py"
    shell(f"{covered(FOLDER, results)}; mkdir {FOLDER}/home {FOLDER}/tmp {FOLDER}/bin; ip link set lo up")
    for key in [key for key in os.environ if key.lower().endswith("_proxy")]:
        del os.environ[key]
    os.environ.update(AWS, HOME=f"{FOLDER}/home", TMPDIR=f"{FOLDER}/tmp", RAY_USAGE_STATS_ENABLED="0")
    ThreadedMotoServer("127.0.0.1", 5000, verbose=False).start()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    for name in ("ssh", "rsync"):
        (FOLDER / "bin" / name).write_text(f'#!/bin/sh\necho {name} "$@" >>{results}/asked.log\n')
        (FOLDER / "bin" / name).chmod(0o755)

    _, text = deploy_stack()
    config = FOLDER / "cluster.yaml"
    config.write_text(text)

    terminal = Terminal([FOLDER / "bin", make_venv(FOLDER / "venv")], results / "terminal.log")
    up, *_, down = (line.replace("cluster.yaml", str(config)) for line in cluster_commands())
    terminal.run(up)
    after_up = instances()
    terminal.run(down)
    (results / "instances.json").write_text(json.dumps([after_up, instances()]))


main(Path(sys.argv[1]))
