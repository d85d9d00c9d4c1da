"""The steps of test_cluster.py. Runs as the first process of new network, PID and mount namespaces."""

import contextlib
import json
import logging
import os
import shlex
import shutil
import signal
import site
import subprocess
import sys
from pathlib import Path

import boto3
import psutil
from moto.server import ThreadedMotoServer

import dtmec_ray
from tests.support.helpers import DTMEC, ROOT, wait_for
from tests.support.namespaces import SITE, covered, shell
from tests.support.newcomer import Terminal, cluster_commands, make_venv
from tests.support.runs import TINY

BRIDGE, HEAD, WORKER = "10.77.0.1", "10.77.0.2", "10.77.0.3"
AWS = {
    "AWS_ENDPOINT_URL": f"http://{BRIDGE}:5000",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
OUT = "s3://runs/study"


def start_node(folder, address):
    """A machine with its own address, processes, home, temporary folder and sshd, and one core for Ray."""
    home = folder / address
    home.mkdir()
    # No index is reachable, so the node's environment borrows the dependencies; set-up installs the checkout itself.
    venv = home / "dtmec" / ".venv"
    shell(f"{sys.executable} -m venv {venv}; rm -r {venv}/lib/*/site-packages/setuptools*")
    next(venv.glob("lib/*/site-packages")).joinpath("borrowed.pth").write_text(site.getsitepackages()[0])
    (venv / "bin" / "ray").write_text(f"#!{venv}/bin/python\nfrom ray.scripts.scripts import main\nmain()\n")
    (venv / "bin" / "ray").chmod(0o755)
    settings = AWS | {
        "HOME": home,
        "PYTHONPATH": SITE,
        "TEST_ROUTE_TO": BRIDGE,
        "PIP_NO_INDEX": 1,
        "PIP_NO_BUILD_ISOLATION": 0,
        "RAY_OVERRIDE_RESOURCES": '{"CPU":1}',
    }
    (home / "passwd").write_text(f"root:x:0:0::{home}:/bin/bash\nsshd:x:99:99::/run/sshd:/bin/false\n")
    (home / ".bash_profile").write_text(
        "".join(f"export {k}={shlex.quote(str(v))}\n" for k, v in settings.items()) + ". ~/.profile\n"
    )
    (home / ".profile").touch()
    (home / ".bashrc").touch()
    link = f"n{address[-1]}"
    node = psutil.Popen(
        ["unshare", "--net", "--pid", "--mount", "--mount-proc", "--fork", "--kill-child", "bash", "-ec",
         f"""until ip link set {link} up 2>/dev/null; do sleep 0.1; done
         ip link set lo up; ip address add {address}/24 dev {link}; ip route add default via {BRIDGE}
         {covered("/tmp")}
         mount -t tmpfs none /dev/shm; mount -t tmpfs none /run; mkdir /run/sshd
         mount --bind {home}/passwd /etc/passwd
         {shutil.which("sshd")} -D -e -f /dev/null -h {folder}/key -o AuthorizedKeysFile={folder}/key.pub \\
           -o StrictModes=no -o LogLevel=ERROR & wait"""]
    )  # fmt: skip
    wait_for(node.children)
    shell(f"ip link add b{link} type veth peer name {link} netns {node.pid}; ip link set b{link} master bridge up")
    return node


def trials():
    s3 = boto3.client("s3")
    keys = [
        entry["Key"] for entry in s3.list_objects_v2(Bucket="runs", Prefix="study/state/trials").get("Contents", [])
    ]
    return [json.load(s3.get_object(Bucket="runs", Key=key)["Body"]) for key in keys if key.endswith("record.json")]


def is_trial(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return "ray::Trial" in " ".join(process.cmdline())
    return False


def main(results):
    assert os.getpid() == 1, "start this through tests/project/test_cluster.py"
    # A folder that the nodes' own /tmp does not hide, in memory that goes with the namespace.
    folder = Path("/mnt")
    shell(f"""{covered(folder, results)}
        mkdir {folder}/home {folder}/job {folder}/tmp
        mount --bind /dev/null /etc/resolv.conf
        ip link set lo up; ip link add bridge type bridge; ip address add {BRIDGE}/24 dev bridge; ip link set bridge up
        ssh-keygen -q -t ed25519 -N '' -f {folder}/key""")
    # This machine only talks to the cluster, so it keeps the variables that hold Ray to loopback.
    for key in [key for key in os.environ if key == "RAY_AUTH_MODE" or key.lower().endswith("_proxy")]:
        del os.environ[key]
    os.environ.update(
        AWS, HOME=f"{folder}/home", RAY_TMPDIR=f"{folder}/tmp", TMPDIR=f"{folder}/tmp", RAY_USAGE_STATS_ENABLED="0"
    )
    ThreadedMotoServer(BRIDGE, 5000, verbose=False).start()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    boto3.client("s3").create_bucket(Bucket="runs")
    _, worker = (start_node(folder, address) for address in (HEAD, WORKER))

    text = (ROOT / "cluster-local.yaml").read_text()
    for blank, value in {
        "HEAD_ADDRESS": HEAD,
        "WORKER_ADDRESS": WORKER,
        "USER_NAME": "root",
        "KEY_FILE": f"{folder}/key",
    }.items():
        text = text.replace(blank, value)
    config, study = folder / "cluster.yaml", folder / "job" / "study.yaml"
    config.write_text(text)
    # A user's policy beside the study must reach the other node too.
    with_own = TINY.replace("optimal]", "optimal, {policy: 'patient:Patient', name: own, allocation: joint}]")
    study.write_text(with_own.replace("episodes: 60", "episodes: 600"))
    shutil.copy(ROOT / "examples" / "own_policy" / "patient.py", study.parent)

    terminal = Terminal([make_venv(folder / "venv")], results / "terminal.log")
    up, *forward, submit, down = (line.replace("cluster.yaml", str(config)) for line in cluster_commands())
    terminal.run(up)
    ssh = f"ssh -q -i {folder}/key -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null root@{HEAD}"

    def on_head(command):
        return subprocess.run([*ssh.split(), f"bash --login -c {shlex.quote(command)}"], capture_output=True, text=True)

    wait_for(lambda: "/2.0 CPU" in on_head("ray status").stdout, timeout_s=600, pause_s=8)
    refused = on_head("dtmec run quick --address auto --out /tmp/unshared")
    assert (refused.returncode, f"node {WORKER} does not see" in refused.stderr) == (2, True), refused.stderr

    # The head's /tmp is its own. The study keeps both nodes busy, and its env needs a package and a data file.
    own = "/tmp/own_code"
    samples = ROOT / "tests" / "samples" / "user_code"
    copied = on_head(f"""cp -r {samples}/relative_path {own} && cp -r {samples}/package_beside_study/phy {own} &&
        sed -i 's/self.gain = /from phy.channel import GAIN; self.gain = GAIN * /' {own}/link.py &&
        dtmec run {own}/study.yaml --address auto --out s3://runs/own_code --set 'seeds=[0, 1, 2, 3]'""")
    assert copied.returncode == 0, copied.stderr
    assert any(WORKER in nodes for nodes in dtmec_ray.status("s3://runs/own_code")["nodes"])
    assert dtmec_ray.load_results("s3://runs/own_code")["episode_return"].between(10, 11).all()

    for line in forward:
        terminal.run(line)
    assert "Running" in terminal.run("jobs")
    own_study = f"--working-dir {study.parent} -- dtmec run study.yaml --out {OUT}"
    terminal.type(submit.replace("-- dtmec run paper --out s3://BUCKET/paper", own_study))

    def mid_trial_on_both_nodes():
        assert not terminal.has_ended(), "the job ended too early"
        found = {t["nodes"][0]: t for t in trials()}
        return set(found) == {HEAD, WORKER} and len(found[WORKER]["checkpoints"]) > 1 and found[WORKER]["latest_points"]

    wait_for(mid_trial_on_both_nodes, timeout_s=600, pause_s=0.5)
    loaded = (Path(f"/proc/{each.pid}/maps").read_text() for each in worker.children(recursive=True) if is_trial(each))
    assert any("onnxruntime" in libraries for libraries in loaded), "no traced process uses ONNX Runtime"
    print("+ killing the worker node", flush=True)
    worker.send_signal(signal.SIGKILL)
    terminal.finish()
    assert sorted(trial["nodes"] for trial in trials()) == [[HEAD], [HEAD, WORKER]]
    assert set(dtmec_ray.status(OUT)["status"]) == {"done"}
    boto3.client("s3").download_file("runs", "study/results.csv", str(results / "cluster.csv"))

    terminal.run(down)
    assert "raylet" not in on_head("ps -e -o stat,comm | grep -v ^Z").stdout
    subprocess.run([*DTMEC, "run", study, "--out", results / "alone"], check=True)


main(Path(sys.argv[1]))
