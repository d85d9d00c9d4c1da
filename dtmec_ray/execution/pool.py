"""The driver's pool of refiner actors."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dtmec_ray.execution.refiner import Refiner
from dtmec_ray.runs.refine_job import RefineJob
from dtmec_ray.runs.store import Store

_ATTEMPTS = 4
_JOBS_PER_ACTOR = 2
_CORES_PER_REFINER = 4
# A new actor takes seconds to start, so one is added only for a backlog of this many jobs.
_BACKLOG_PER_ACTOR = 6


@dataclass(eq=False)
class _Member:
    actor: Any
    node: str
    jobs: dict[Any, RefineJob] = field(default_factory=dict)


class RefinerPool:
    """Refiners reserve no CPU and belong to no trial, so they can never wait for one that training holds."""

    def __init__(self, store: Store, run_id: str) -> None:
        self._store, self._run_id = store, run_id
        self._queue: deque[RefineJob] = deque()
        self._members: list[_Member] = []
        self._deaths: Counter[str] = Counter()
        self.finished = 0
        self.failures: dict[str, str] = {}

    @property
    def busy(self) -> bool:
        return bool(self._queue) or any(member.jobs for member in self._members)

    def add(self, job: RefineJob) -> None:
        self._queue.append(job)

    def pump(self, *, training: bool, wait_s: float = 0.0) -> None:
        """Collect what has finished and hand out what waits. While trials run, most cores stay theirs."""
        self._collect(wait_s)
        if len(self._queue) > _BACKLOG_PER_ACTOR * len(self._members):
            self._grow(_CORES_PER_REFINER if training else 1)
        for member in self._members:
            while self._queue and len(member.jobs) < _JOBS_PER_ACTOR:
                job = self._queue.popleft()
                member.jobs[member.actor.refine.remote(job)] = job

    def close(self) -> None:
        for member in self._members:
            ray.kill(member.actor)

    def _grow(self, cores_each: int) -> None:
        placed = Counter(member.node for member in self._members)
        cores = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]}
        room = [node for node, count in cores.items() if placed[node] < math.ceil(count / cores_each)]
        if room or not self._members:
            node = min(room or cores, key=placed.__getitem__)
            there = NodeAffinitySchedulingStrategy(node, soft=True)
            actor = ray.remote(Refiner).options(num_cpus=0, scheduling_strategy=there).remote(self._store, self._run_id)
            self._members.append(_Member(actor, node))

    def _collect(self, wait_s: float) -> None:
        # An actor works in order, so its oldest job is the one that ends, or dies, first.
        oldest = {next(iter(member.jobs)): member for member in self._members if member.jobs}
        while oldest and (ready := ray.wait(list(oldest), timeout=wait_s)[0]):
            member, wait_s = oldest.pop(ready[0]), 0.0
            job = member.jobs.pop(ready[0])
            try:
                fault = ray.get(ready[0])
            except ray.exceptions.RayError as error:
                self._members.remove(member)
                self._queue.extendleft(member.jobs.values())
                self._deaths[job.file] += 1
                if self._deaths[job.file] < _ATTEMPTS:
                    self._queue.appendleft(job)
                    continue
                fault = f"its refiner died {_ATTEMPTS} times ({type(error).__name__})"
            if member.jobs and member in self._members:
                oldest[next(iter(member.jobs))] = member
            self.finished += 1
            if fault:
                self.failures[job.file] = f"{job.label}: {fault}"
