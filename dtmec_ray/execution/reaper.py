"""reaper.py FOLDER PID...: once standard input closes, end those processes and their children, and delete FOLDER.

The driver holds the other end of the pipe, so this happens however it ends. After `kill -9`,
Ray's own agents and workers would linger for a minute or more.
"""

import contextlib
import shutil
import signal
import sys
import threading

import psutil


def reap(folder: str, pids: list[int]) -> None:
    known: set[psutil.Process] = set()  # psutil tells a process from a later one with the same id.
    for pid in pids:
        with contextlib.suppress(psutil.NoSuchProcess):
            known.add(psutil.Process(pid))
    waiting = threading.Thread(target=sys.stdin.read)
    waiting.start()
    ended = False
    while not ended:
        parents = {process.pid for process in known if process.is_running()}
        known = {p for p in psutil.process_iter(["ppid"]) if p.pid in parents or p.info["ppid"] in parents}
        waiting.join(1.0)
        ended = not waiting.is_alive()
    for process in known:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Windows, Ctrl-C reaches every process of the console.
    reap(sys.argv[1], [int(pid) for pid in sys.argv[2:]])
