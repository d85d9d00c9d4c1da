"""A tiny study, and ways to watch it run."""

import json
import subprocess

import psutil

from tests.support.helpers import DTMEC, wait_for

# Trials last a few seconds, so that there is time to disturb them between checkpoints.
TINY = """\
name: "<script>window.hacked = 1</script>"
scenario: {users: 3, slots: 20}
schemes: [paper_ddqn, {name: "=cheap $x^$ & <b>", policy: myopic}, optimal]
seeds: [0, 1]
training: {episodes: 60, checkpoints: 4, batch_size: 32, hidden: [16], learning_starts: 60, parallel_episodes: 5}
evaluation: {test_episodes: 4, validation_episodes: 2}
"""
SHORT_YAML = """\
scenario: {users: 2, slots: 10}
schemes: [paper_ddqn, local]
training: {episodes: 12, checkpoints: 4, batch_size: 16, hidden: [8], learning_starts: 0, parallel_episodes: 1}
evaluation: {test_episodes: 2, validation_episodes: 2}
"""


def records(out):
    return [json.loads(path.read_text()) for path in sorted(out.glob("state/trials/*/record.json"))]


def start(study, out, *flags, **options):
    arguments = [*DTMEC, "run", str(study), "--out", str(out), *flags]
    return psutil.Popen(
        arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True, **options
    )


def wait_until_mid_trial(run, out):
    """Returns once a trial has two archives and is not finished."""

    def mid_trial():
        assert run.poll() is None, run.stderr.read()
        return any(3 <= len(r["checkpoints"]) < 5 for r in records(out))

    wait_for(mid_trial)


def all_gone(processes):
    def gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return wait_for(lambda: all(map(gone, processes)), timeout_s=60)


def actor(run, title):
    """A Ray worker of this run, by its process title."""
    for process in run.children(recursive=True):
        try:
            if title in " ".join(process.cmdline()[:1]):
                return process
        except psutil.NoSuchProcess:
            continue
    return None
