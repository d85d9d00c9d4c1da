"""What a reader of the README has: the packages of `make install`, a terminal, and the README's own commands."""

import os
import pty
import re
import select
import subprocess
import sys
import time
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

from tests.support.helpers import ROOT

PROMPT = re.compile(r"\[status (\d+)\]\$ ")
SCRIPTS = {"ray": "ray.scripts.scripts", "dtmec": "dtmec_ray.cli.main"}


def cluster_commands():
    return re.search(r"```sh\n(ray up .*?)```", (ROOT / "README.md").read_text(), re.S)[1].splitlines()


def required_distributions():
    """Those that pip installs for the package without any extra."""
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    waiting = [Requirement(text) for text in declared]
    seen = set()
    while waiting:
        wanted = waiting.pop()
        for extra in ("", *wanted.extras):
            if (wanted.name, extra) not in seen:
                seen.add((wanted.name, extra))
                needs = map(Requirement, metadata.requires(wanted.name) or ())
                waiting += [need for need in needs if not need.marker or need.marker.evaluate({"extra": extra})]
    return [metadata.distribution(name) for name in {name for name, _ in seen}]


def make_venv(venv):
    """No index is reachable, so it links to those packages in this environment. Returns its folder of programs."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    (packages,) = venv.glob("lib/*/site-packages")
    for distribution in required_distributions():
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (packages / top).exists():
                (packages / top).symlink_to(distribution.locate_file(top))
    (packages / "dtmec_ray").symlink_to(ROOT / "dtmec_ray")
    for name, module in SCRIPTS.items():
        (venv / "bin" / name).write_text(f"#!{venv}/bin/python\nfrom {module} import main\nmain()\n")
        (venv / "bin" / name).chmod(0o755)
    return venv / "bin"


class Terminal:
    """An interactive bash with job control, in the checkout. All that it shows goes to `log`."""

    def __init__(self, programs, log):
        self._log = Path(log).open("ab", buffering=0)  # noqa: SIM115
        self._shown = ""
        path = ":".join([*map(str, programs), "/usr/bin", "/bin"])
        variables = os.environ | {"PATH": path, "PS1": "[status $?]$ ", "TERM": "dumb", "PYTHONPATH": ""}
        pid, self._keys = pty.fork()
        if not pid:
            os.chdir(ROOT)
            os.execve("/bin/bash", ["bash", "--norc", "--noediting", "-i"], variables)
        self.finish()

    def type(self, line):
        self._shown = ""
        os.write(self._keys, f"{line}\n".encode())

    def has_ended(self, wait_s=0.0):
        while select.select([self._keys], [], [], wait_s)[0]:
            self._log.write(data := os.read(self._keys, 65536))
            self._shown += data.decode(errors="replace")
            wait_s = 0.0
        return bool(PROMPT.search(self._shown))

    def finish(self, timeout_s=600):
        """What the last command showed, which must end with 0."""
        deadline_s = time.monotonic() + timeout_s
        while not self.has_ended(1.0):
            assert time.monotonic() < deadline_s, self._shown[-3000:]
        assert PROMPT.search(self._shown)[1] == "0", self._shown[-3000:]
        return self._shown

    def run(self, line):
        self.type(line)
        return self.finish()
