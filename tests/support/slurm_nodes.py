"""Three jobs under a real Slurm, for test_cluster.py. Runs as the first process of new namespaces."""

import json
import os
import subprocess
import sys
from pathlib import Path

import psutil

from tests.support.helpers import ROOT, wait_for
from tests.support.namespaces import SITE, covered, shell
from tests.support.runs import TINY

FOLDER = Path("/mnt")
NODES = {"node2": "127.0.0.2", "node3": "127.0.0.3"}
TMPDIR = "scratch_" * 8  # Too long for the path of a socket.
CONFIG = f"""\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
StateSaveLocation={FOLDER}/state
SlurmdSpoolDir={FOLDER}/%n/spool
SlurmdPidFile={FOLDER}/%n/pid
SlurmctldPidFile={FOLDER}/pid
NodeName=node2 NodeAddr=127.0.0.2 Port=6822 CPUs=1 RealMemory=4000
NodeName=node3 NodeAddr=127.0.0.3 Port=6823 CPUs=1 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def start_slurm(results):
    """Each node has a /tmp of its own, which lies in FOLDER for this process to see."""
    shell(f"{covered(FOLDER, results)}; mkdir {FOLDER}/state {FOLDER}/home {FOLDER}/job")
    (FOLDER / "slurm.conf").write_text(CONFIG)
    (FOLDER / "hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{ip} {name}\n" for name, ip in NODES.items()))
    os.environ.update(SLURM_CONF=f"{FOLDER}/slurm.conf", HOME=f"{FOLDER}/home")
    shell(f"""ip link set lo up; hostname localhost
        for ip in {" ".join(NODES.values())}; do ip address add $ip/8 dev lo; done
        mount --bind {FOLDER}/hosts /etc/hosts; mount --bind /dev/null /etc/resolv.conf""")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": (results / "slurm.log").open("a")}
    subprocess.Popen(["slurmctld", "-D"], **quiet)
    for name in NODES:
        (FOLDER / name / "spool").mkdir(parents=True)
        # As on Debian, each node takes its own name for 127.0.1.1.
        hosts = FOLDER / name / "hosts"
        hosts.write_text((FOLDER / "hosts").read_text().replace(NODES[name], "127.0.1.1"))
        script = f"""hostname {name}; mount --bind {hosts} /etc/hosts;
            {covered("/tmp")}; mkdir /tmp/{TMPDIR}; echo $$ >{FOLDER}/{name}/shell
            exec slurmd -D -N {name}"""
        subprocess.Popen(["unshare", "--mount", "--uts", "bash", "-ec", script], **quiet)
    wait_for(lambda: said("sinfo", "--noheader", "--format=%t %D") == "idle 2", pause_s=1)


def said(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def temporary_folder(node):
    return Path(f"/proc/{(FOLDER / node / 'shell').read_text().strip()}/root/tmp")


def leftovers():
    files = [
        path for node in NODES for pattern in ("*", f"{TMPDIR}/*") for path in temporary_folder(node).glob(pattern)
    ]
    own = [str(path) for path in files if path.name.startswith(("dtmec-", "ray")) and not path.is_relative_to(ROOT)]
    alive = (p.info for p in psutil.process_iter(["name", "status"]) if p.info["status"] != psutil.STATUS_ZOMBIE)
    return own + [info["name"] for info in alive if info["name"].startswith(("ray", "gcs_server"))]


def job(name, results, *, cancel=False, **variables):
    """Submit the study, and say how the job ended."""
    env = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")} | variables
    env |= {"PYTHONPATH": str(SITE), "DTMEC_CHECKOUT": str(ROOT), "TMPDIR": f"/tmp/{TMPDIR}"}
    flags = ["--wait", "--nodes=2", "--cpus-per-task=1", f"--job-name={name}", f"--output={name}.log"]
    script = [ROOT / "cluster" / "slurm.sbatch", "study.yaml", "--out", name]
    submitted, used = subprocess.Popen(["sbatch", *flags, *script], cwd=FOLDER / "job", env=env), set()

    def ended():
        used.update(
            n for n in NODES if any(temporary_folder(n).glob(f"{TMPDIR}/dtmec-*/ray/session_2*/logs/raylet.out"))
        )
        if cancel and (FOLDER / "job" / name / "config.yaml").exists():
            said("scancel", f"--name={name}")
        return submitted.poll() is not None

    wait_for(ended, timeout_s=600, pause_s=1)
    wait_for(lambda: not said("squeue", "--noheader"), pause_s=1)
    shell(f"[ ! -d {FOLDER}/job/{name} ] || cp -r {FOLDER}/job/{name} {results}")
    output = (FOLDER / "job" / f"{name}.log").read_text()
    return {"code": submitted.returncode, "output": output, "used_tmpdir": sorted(used), "left": leftovers()}


def main(results):
    assert os.getpid() == 1, "start this through tests/project/test_cluster.py"
    start_slurm(results)
    (FOLDER / "job" / "study.yaml").write_text(TINY.replace("[0, 1]", "[0, 1, 2, 3]"))
    jobs = {
        "good": job("good", results),
        # Ray refuses a second node when it is held to loopback.
        "no_worker": job("no_worker", results, RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0"),
        "cancelled": job("cancelled", results, cancel=True),
    }
    (results / "jobs.json").write_text(json.dumps(jobs))


main(Path(sys.argv[1]))
