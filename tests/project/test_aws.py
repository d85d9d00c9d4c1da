"""cluster.yaml and its stack, against moto on loopback."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import boto3
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.version import Version
from ray.autoscaler._private.aws.config import bootstrap_aws
from ray.autoscaler._private.util import prepare_config, validate_config

from tests.support.aws_stack import deploy_stack
from tests.support.helpers import ROOT
from tests.support.newcomer import required_distributions


def load(name):
    return yaml.safe_load((ROOT / name).read_text())


@pytest.mark.parametrize("name", ["cluster.yaml", "cluster-local.yaml"])
def test_rays_schema_passes_and_none_of_its_default_commands_slip_in(name):
    config = prepare_config(load(name))
    validate_config(config)
    commands = [command for key, value in config.items() if key.endswith("_commands") for command in value]
    assert all("cluster/node.sh" in command for command in commands)
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][0]
    assert config["auth_mode"] == "token"
    assert all((ROOT / source).exists() for source in config["file_mounts"].values())


def test_both_files_set_up_and_start_nodes_alike():
    aws, local = load("cluster.yaml"), load("cluster-local.yaml")
    shared = [key for key in aws if key.endswith(("_commands", "_mounts"))]
    assert [aws[key] for key in shared] == [local[key] for key in shared]


def test_a_node_gets_every_file_that_the_package_is_built_from(tmp_path):
    for target, source in load("cluster.yaml")["file_mounts"].items():
        copy = tmp_path / Path(target).relative_to("~/dtmec")
        copy.parent.mkdir(exist_ok=True)
        (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, copy)
    subprocess.run([sys.executable, "-m", "hatchling", "build", "--target", "wheel"], cwd=tmp_path, check=True)


def test_bootstrap_keeps_ssh_to_the_given_range_and_gives_workers_the_bucket(mock_aws, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    outputs, text = deploy_stack()
    nodes = bootstrap_aws(prepare_config(yaml.safe_load(text)))["available_node_types"]

    for node in nodes.values():
        assert node["node_config"]["SubnetIds"]
        (group,) = boto3.client("ec2").describe_security_groups(GroupIds=node["node_config"]["SecurityGroupIds"])[
            "SecurityGroups"
        ]
        assert [r["CidrIp"] for rule in group["IpPermissions"] for r in rule["IpRanges"]] == ["203.0.113.7/32"]
        profile = boto3.client("iam").get_instance_profile(
            InstanceProfileName=node["node_config"]["IamInstanceProfile"]["Name"]
        )
        assert len(profile["InstanceProfile"]["Roles"]) == 1
    iam = boto3.resource("iam")
    (policy,) = iam.policies.filter(Scope="Local")
    assert f"{outputs['Bucket']}/*" in str(policy.default_version.document)
    assert load("cluster/aws-stack.yaml")["Resources"]["WorkerRole"]["Properties"]["ManagedPolicyArns"] == [
        {"Ref": "ResultsAccess"}
    ]
    assert (nodes["worker"]["min_workers"], nodes["worker"]["node_config"]["InstanceMarketOptions"]) == (
        0,
        {"MarketType": "spot"},
    )


def test_a_plain_install_has_what_ray_up_needs_on_aws():
    assert "boto3" in {distribution.name for distribution in required_distributions()}


def test_a_node_waits_for_apts_lock_and_takes_torchs_cpu_build_first(tmp_path):
    shutil.copytree(ROOT / "cluster", tmp_path / "cluster")
    programs = {
        "bin/python3": "exit 1",
        "bin/sleep": "",
        "bin/sudo": f'echo "$@" >>{tmp_path}/apt; [ $(wc -l <{tmp_path}/apt) -gt 2 ] || exit 100',
        ".venv/bin/pip": f'echo "$@" >>{tmp_path}/pip',
    }
    for name, text in programs.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    variables = {"HOME": str(tmp_path), "PATH": f"{tmp_path}/bin:/usr/bin:/bin"}
    subprocess.run(["bash", tmp_path / "cluster" / "node.sh", "setup"], env=variables, check=True)
    last_words = [line.split()[-1] for line in (tmp_path / "apt").read_text().splitlines()]
    assert last_words == ["update", "update", "update", "python3-venv"]
    torch, package = (tmp_path / "pip").read_text().splitlines()
    assert torch.endswith("/whl/cpu torch")
    assert package.endswith(str(tmp_path))


def test_the_tests_need_no_pygame_on_python_3_14_and_the_lowest_torch_is_the_tested_one():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = [*project["dependencies"], *project["optional-dependencies"]["dev"]]
    wanted = {each.name: each for each in map(Requirement, declared)}
    assert not wanted["mobile-env"].marker.evaluate({"python_version": "3.14"})
    pinned = Version(re.search(r"^torch==(\S+)", (ROOT / "constraints.txt").read_text(), re.M)[1])
    assert f"{pinned.major}.{pinned.minor - 1}" not in wanted["torch"].specifier
