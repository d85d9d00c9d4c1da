"""Whether a study's trials fit into this machine's memory."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

import psutil

from dtmec_ray.errors import InputError
from dtmec_ray.studies.estimate import memory_bytes
from dtmec_ray.studies.jobs import TrialJob

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def gigabytes(size_bytes: float) -> str:
    return f"{size_bytes / 1e9:,.1f} GB"


def machine_bytes() -> int:
    """The machine's memory, or the container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def trials_at_once(jobs: Iterable[TrialJob]) -> int:
    """How many copies of the largest trial fit into memory. Raises `InputError` if not even one does."""
    largest = max(jobs, key=memory_bytes)
    count = int(machine_bytes() // memory_bytes(largest))
    if not count:
        raise InputError(
            f"the trial {largest.label} needs about {gigabytes(memory_bytes(largest))} of memory, and this machine has "
            f"{gigabytes(machine_bytes())}; lower training.replay_size, parallel_episodes, batch_size or hidden"
        )
    return count
