"""Test hosts in namespaces of their own."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.helpers import ROOT

# Everything lives in these namespaces, so it all ends with their first process, and `ray stop` sees nothing else.
_SANDBOX = ["unshare", "--net", "--pid", "--mount", "--uts", "--mount-proc", "--fork", "--kill-child"]
SITE = Path(__file__).with_name("site")  # For the PYTHONPATH of nodes.


def run_sealed(module, results, tools):
    """Run a module of the tests in new namespaces. Returns every address that any process there connected to."""
    missing = [tool for tool in ("unshare", "ip", "strace", *tools) if not shutil.which(tool)]
    assert not missing, "install the packages that docs/cluster.md names"
    log = results / "connections.log"
    # -D leaves the module as the first process, whose end is the end of all others.
    trace = ["strace", "-D", "-f", "-qq", "--seccomp-bpf", "-e", "trace=connect", "-e", "signal=none", "-o", log]
    subprocess.run([*_SANDBOX, *trace, sys.executable, "-m", module, results], cwd=ROOT, check=True, timeout=1500)
    named = re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', log.read_text())
    return {address.removeprefix("::ffff:") for address in named}


def shell(script, **options):
    print("+", script.splitlines()[0], flush=True)
    return subprocess.run(["bash", "-ec", script], check=True, stdin=subprocess.DEVNULL, **options)


def covered(folder, *also):
    """Commands that put an empty folder over `folder`, and keep the checkout and its Python if they lie in it."""
    kept = [
        path
        for path in dict.fromkeys((ROOT, Path(sys.prefix), Path(sys.base_prefix), *also))
        if path.is_relative_to(folder)
    ]
    quoted = list(enumerate(map(shlex.quote, map(str, kept)), start=5))
    return "; ".join(
        [
            *(f"exec {number}<{path}" for number, path in quoted),
            f"mount -t tmpfs none {folder}",
            *(
                f"mkdir -p {path}; mount --no-canonicalize --bind /proc/self/fd/{number} {path}"
                for number, path in quoted
            ),
        ]
    )
