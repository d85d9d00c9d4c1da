"""reaper.py FOLDER PID...: once standard input closes, end those processes and their children, and delete FOLDER.

The driver holds the other end of the pipe, so this happens however it ends. After `kill -9`,
Ray's own agents and workers would linger for a minute or more.
"""

import contextlib
import select
import shutil
import sys

import psutil


def reap(folder: str, pids: list[int]) -> None:
    known: set[psutil.Process] = set()  # psutil tells a process from a later one with the same id.
    for pid in pids:
        with contextlib.suppress(psutil.NoSuchProcess):
            known.add(psutil.Process(pid))
    ended = False
    while not ended:
        parents = {process.pid for process in known if process.is_running()}
        known = {p for p in psutil.process_iter(["ppid"]) if p.pid in parents or p.info["ppid"] in parents}
        ended = bool(select.select([sys.stdin], [], [], 1.0)[0])
    for process in known:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    reap(sys.argv[1], [int(pid) for pid in sys.argv[2:]])
