"""Running a study's pending work on Ray: trials in Tune, and a pool of evaluator actors beside them."""

import contextlib
import importlib
import itertools
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dtmec_ray.errors import DtmecError, Failure, StorageError, describe
from dtmec_ray.execution import nodes
from dtmec_ray.execution.console import QUIET_S, no_progress
from dtmec_ray.execution.evaluator import run_evaluation
from dtmec_ray.execution.nodes import Attempt, WorkerWatch
from dtmec_ray.runs.pending_work import EvaluationJob, PendingWork
from dtmec_ray.studies.policies import OwnRule

_ATTEMPTS = 4
_JOBS_PER_ACTOR = 2
_CORES_PER_EVALUATOR = 4
# An actor takes seconds to start and a node minutes, so each is added only for this much waiting work.
_ACTOR_WORTH_S = 5.0
_NODE_WORTH_S = 300.0
_JOB_OVERHEAD_S = 0.1
# An evaluator may be idle this long between checkpoints. After that it would only keep its node from scaling down.
_IDLE_S = 30.0
_RESIZE_S = 0.5
_SLOWER = 10  # A job counts as stalled after this multiple of its estimated time.


class Evaluator:
    """The actor that evaluates every checkpoint. It refines power and CPU for each plan."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._has_entered = False

    def ready(self, for_trials: bool) -> None:
        """Return once the actor has started. With `for_trials`, do the slow imports that checkpoints will need."""
        if for_trials:
            importlib.import_module("dtmec_ray.learning.policy_network")
            importlib.import_module("cvxpy")

    def evaluate(self, job: EvaluationJob) -> Failure | None:
        if not self._has_entered:
            try:
                self._attempt.enter()
            except StorageError:
                raise
            except (DtmecError, OSError) as error:
                return Failure(describe(error))
            self._has_entered = True
        return run_evaluation(job, self._attempt.store, ray.util.get_node_ip_address())


@dataclass(eq=False)
class _Member:
    actor: Any
    node: str | None
    starting: Any  # The pending result of `ready`; None once the actor has started.
    jobs: dict[Any, EvaluationJob] = field(default_factory=dict)
    worked_s: float = field(default_factory=time.monotonic)


class EvaluatorPool:
    """The evaluator actors. While trials run they reserve no CPU, so they never wait for one that training holds.

    Afterwards each new one reserves a CPU, which is how the autoscaler learns that workers are wanted.
    """

    def __init__(self, attempt: Attempt, pending: PendingWork, *, elastic: bool) -> None:
        self._pending = pending
        self._attempt = attempt
        self._elastic = elastic
        self._queue: deque[EvaluationJob] = deque()
        self._blocked: dict[str, list[EvaluationJob]] = {}  # By the hash of a job that they wait for.
        self._open: Counter[str] = Counter()  # The hashes of unfinished jobs.
        self._members: list[_Member] = []
        self._deaths: Counter[str] = Counter()
        self._resized_s = 0.0
        self._named: set[str] = set()

    @property
    def busy(self) -> bool:
        return bool(self._pending.evaluations) or self._open.total() > 0

    @property
    def starved(self) -> bool:
        """Whether work waits and no evaluator runs."""
        return self.busy and all(member.starting for member in self._members)

    def pump(self, *, trials: int, wait_s: float = 0.0) -> None:
        """Collect finished jobs and assign waiting ones. `trials` is the number of unfinished trials."""
        while self._pending.evaluations:
            job = self._pending.evaluations.popleft()
            self._open[job.key] += 1
            self._admit(job)
        if not any(member.jobs for member in self._members):
            time.sleep(wait_s)
        self._collect(wait_s)
        for member in self._members:
            if member.starting and ray.wait([member.starting], timeout=0)[0]:
                member.starting = None  # If it died instead, its first job will say so.
        # A long job is not queued behind another, where it would keep a later actor idle.
        for depth in range(_JOBS_PER_ACTOR):
            for member in self._members:
                free = self._queue and not member.starting and len(member.jobs) == depth
                if free and (not depth or self._queue[0].seconds < _ACTOR_WORTH_S):
                    job = self._queue.popleft()
                    member.jobs[member.actor.evaluate.remote(job)] = job
                    if not depth:
                        member.worked_s = time.monotonic()
        if time.monotonic() - self._resized_s > _RESIZE_S:
            self._resized_s = time.monotonic()
            self._resize(trials)

    def stalled(self) -> list[str]:
        """A warning for each job on a user's code that takes far longer than its estimate. Each is given once."""
        lines = []
        for member in self._members:
            job = next(iter(member.jobs.values()), None)
            quiet_s = time.monotonic() - member.worked_s
            if job is None or job.key in self._named or quiet_s < max(QUIET_S, _SLOWER * job.seconds):
                continue
            self._named.add(job.key)
            if job.scoring.world.plugins or isinstance(job.policy, OwnRule):
                lines.append(no_progress(job.label, quiet_s))
        return lines

    def close(self) -> None:
        for member in self._members:
            ray.kill(member.actor)

    def _admit(self, job: EvaluationJob) -> None:
        awaited = next((key for key in job.needs if self._open[key]), None)
        if awaited:
            self._blocked.setdefault(awaited, []).append(job)
        elif self._pending.is_pointless(job):
            self._finish(job, None)
        else:
            self._queue.append(job)

    def _resize(self, trials: int) -> None:
        waiting = [*self._queue, *itertools.chain(*self._blocked.values())]
        if not waiting and trials and not self._members and not self._elastic:
            self._start(ray.get_runtime_context().get_node_id())  # Ready by the first checkpoint.
        if not waiting:
            rest_s = _IDLE_S if trials else 0.0
            for member in list(self._members) if self._elastic else ():
                if not member.jobs and time.monotonic() - member.worked_s >= rest_s:
                    ray.kill(member.actor)
                    self._members.remove(member)
            return
        cores = {node["NodeID"]: node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]}
        total = int(sum(cores.values()))
        work_s = sum(job.seconds + _JOB_OVERHEAD_S for job in waiting)
        wanted = min(math.ceil(work_s / _ACTOR_WORTH_S), max(total, 1))
        if self._elastic and not trials:
            wanted = max(wanted, math.ceil(work_s / _NODE_WORTH_S))
        for _ in range(min(wanted, self._open.total()) - len(self._members)):
            if not trials:
                self._start(None)
                continue
            placed = Counter(m.node for m in self._members)
            cores_each = _CORES_PER_EVALUATOR if trials >= total else 1
            if room := [node for node, count in cores.items() if placed[node] < math.ceil(count / cores_each)]:
                self._start(min(room, key=placed.__getitem__))

    def _start(self, node: str | None) -> None:
        there = {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=True)} if node else {}
        actor = ray.remote(Evaluator).options(**{"num_cpus": 1} | there).remote(self._attempt)
        self._members.append(_Member(actor, node, actor.ready.remote(node is not None)))

    def _collect(self, wait_s: float) -> None:
        # An actor works in order, so its oldest job is the one that ends, or dies, first.
        oldest = {next(iter(member.jobs)): member for member in self._members if member.jobs}
        while oldest and (ready := ray.wait(list(oldest), timeout=wait_s)[0]):
            member = oldest.pop(ready[0])
            wait_s = 0.0
            job = member.jobs.pop(ready[0])
            member.worked_s = time.monotonic()
            try:
                failure = ray.get(ready[0])
            except ray.exceptions.RayError as error:
                ray.kill(member.actor)
                self._members.remove(member)
                self._queue.extendleft(member.jobs.values())
                self._deaths[job.key] += 1
                if self._deaths[job.key] < _ATTEMPTS:
                    self._queue.appendleft(job)
                    continue
                cause = getattr(error, "cause", None) or type(error).__name__
                failure = Failure(f"its evaluator failed {_ATTEMPTS} times ({cause})")
            if member.jobs and member in self._members:
                oldest[next(iter(member.jobs))] = member
            self._finish(job, failure)

    def _finish(self, job: EvaluationJob, failure: Failure | None) -> None:
        self._open[job.key] -= 1
        self._pending.note_evaluation(job, failure)
        for other in self._blocked.pop(job.key, ()):
            self._admit(other)


def run_on_ray(pending: PendingWork, attempt: Attempt, watch: WorkerWatch | None, tick: Callable[[], None]) -> None:
    """Run the pending work, and call `tick` often. Failures are recorded, and do not stop other work.

    `watch` is None for the embedded Ray, which has no workers to wait for.
    """
    if watch:
        nodes.check_nodes(attempt.store, attempt.run_id, watch, min(len(pending.trials), nodes.MOST_DEMANDED))
    pool = EvaluatorPool(attempt, pending, elastic=watch is not None)
    wants_gpus = _most_gpus(pending) > 0

    def pump(trials: int, wait_s: float = 0.0) -> None:
        pool.pump(trials=trials, wait_s=wait_s)
        pending.notices += pool.stalled()
        if watch:
            watch.look(starved=not trials and pool.starved, gpus=_most_gpus(pending) if wants_gpus else 0.0)
        tick()

    with contextlib.closing(pool):
        if pending.trials:
            pump(len(pending.trials))  # The first evaluator starts while Tune is imported.
            from dtmec_ray.execution.tune_trials import tune_trials

            most_at_once = len(pending.trials) if watch else int(ray.cluster_resources()["CPU"])
            tune_trials(pending, attempt, pump, most_at_once)
        while pool.busy:
            pump(0, 0.1)


def _most_gpus(pending: PendingWork) -> float:
    return max((task.job.gpus for name, task in pending.trials.items() if name not in pending.closed), default=0.0)
