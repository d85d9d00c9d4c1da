"""Where a study's work runs: in this process, on an embedded Ray, or on a cluster."""

import contextlib
import logging
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rich.console import Console
from threadpoolctl import threadpool_limits

from dtmec_ray.errors import InputError, RunError, describe
from dtmec_ray.execution.console import LOG, output_to_log, progress_display
from dtmec_ray.execution.evaluator import run_evaluation
from dtmec_ray.execution.preflight import trials_at_once
from dtmec_ray.execution.ray_start import embedded_ray, joined_ray, token_path
from dtmec_ray.execution.trial import TrialRun, note_result, step_s
from dtmec_ray.runs.pending_work import PendingWork
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import Work
from dtmec_ray.user_code.data_files import import_again
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.reads import watch_reads

WorkOff = Callable[[PendingWork], None]
DEFAULT_WAIT_S = 900.0
_NODE = "127.0.0.1"


@dataclass(frozen=True)
class Cluster:
    """Where to run: a cluster's address, this very process, or else an embedded Ray with these settings."""

    address: str | None = None
    cpus: int | None = None
    dashboard: bool = False
    wait_s: float | None = None  # How long to wait for a cluster's workers.
    in_process: bool = False

    def __post_init__(self) -> None:
        for_ray = {"address": self.address, "cpus": self.cpus, "dashboard": self.dashboard, "wait": self.wait_s}
        given = [name for name, value in for_ray.items() if value is not None and value is not False]
        if self.in_process and given:
            also = ", and no RAY_ADDRESS" if given[0] == "address" else ""
            raise InputError(f"--in-process starts no Ray, so it takes no --{given[0]}{also}")
        if self.wait_s is not None and not self.address:
            raise InputError("--wait is for a cluster given by --address or RAY_ADDRESS")
        if self.address and (self.cpus or self.dashboard):
            raise InputError(
                "--cpus and --dashboard are for the embedded Ray, not for a cluster given by --address or RAY_ADDRESS"
            )


@dataclass(frozen=True)
class Run:
    """What all rounds of one `dtmec run` share."""

    work: Work
    store: Store
    cluster: Cluster
    expected: Mapping[Path, str]  # The hashes of the user's data files.
    require_held: Callable[[], None]


@contextlib.contextmanager
def workers(run: Run) -> Iterator[WorkOff]:
    """Yield the function that runs pending work. Ray starts at its first call, and serves the later calls too."""
    with contextlib.ExitStack() as stack:
        started: list[WorkOff] = []

        def work_off(pending: PendingWork) -> None:
            if pending.trials and not run.cluster.address:
                pending.most_at_once = trials_at_once(task.job for task in pending.trials.values())
            if not started:
                start = _in_process if run.cluster.in_process else _on_ray
                started.append(stack.enter_context(start(run, {f"warning: {each}" for each in run.work.warnings})))
            started[0](pending)

        yield work_off


@contextlib.contextmanager
def _in_process(run: Run, told: set[str]) -> Iterator[WorkOff]:
    # Plain lines, since a live bar would draw over a debugger's prompt.
    plain = Console(stderr=True, force_terminal=False, highlight=False, markup=False, soft_wrap=True)

    def work_off(pending: PendingWork) -> None:
        with progress_display(pending, plain, 1, told) as show:
            run_in_process(pending, run.store, dict(run.expected), partial(_tick, run, show))

    yield work_off


@contextlib.contextmanager
def _on_ray(run: Run, told: set[str]) -> Iterator[WorkOff]:
    cluster = run.cluster
    wants_gpus = any(scheme.gpus for part in run.work.study.parts.values() for scheme in part.schemes)
    with output_to_log(run.store) as console, contextlib.ExitStack() as stack:
        if cluster.address:
            stack.enter_context(joined_ray(cluster.address))
        elif url := stack.enter_context(embedded_ray(cluster.cpus, dashboard=cluster.dashboard, gpus=wants_gpus)):
            token = "RAY_AUTH_TOKEN" if "RAY_AUTH_TOKEN" in os.environ else token_path()
            console.print(f"Ray's dashboard: http://{url} (its token is in {token})")
        import ray

        from dtmec_ray.execution.nodes import Attempt, WorkerWatch
        from dtmec_ray.execution.pool import run_on_ray

        limit_s = DEFAULT_WAIT_S if cluster.wait_s is None else cluster.wait_s

        def work_off(pending: PendingWork) -> None:
            if not cluster.address:
                _require_gpus(pending, ray.cluster_resources().get("GPU", 0.0))
            watch = WorkerWatch(limit_s, console.print) if cluster.address else None
            with progress_display(pending, console, ray.cluster_resources().get("CPU", 1.0), told) as show:
                run_on_ray(pending, attempt, watch, partial(_tick, run, show))

        try:
            attempt = Attempt.begin(run.store, run.work.locations, dict(run.expected), upload=bool(cluster.address))
            yield work_off
        except ray.exceptions.RayError as error:
            raise RunError(f"Ray failed ({describe(error)}); see {LOG}, and run the same command to resume") from error


def _require_gpus(pending: PendingWork, present: float) -> None:
    """Ray would let such a trial wait for ever."""
    for name, task in pending.trials.items():
        if task.job.gpus > present:
            raise InputError(f"gpus: the trial {name} asks for {task.job.gpus:g}, and this machine has {present:g}")


def _tick(run: Run, show: Callable[[], None]) -> None:
    run.require_held()
    show()


def run_in_process(pending: PendingWork, store: Store, expected: Mapping[Path, str], tick: Callable[[], None]) -> None:
    """Run the pending work without Ray, and call `tick` often. Failures are recorded, and do not stop other work."""

    def evaluate_what_is_ready() -> None:
        while pending.evaluations:
            job = pending.evaluations.popleft()
            pending.note_evaluation(job, None if pending.is_pointless(job) else run_evaluation(job, store, _NODE))
            tick()

    with as_in_a_worker(expected):
        evaluate_what_is_ready()
        for name, task in pending.trials.items():
            with contextlib.closing(TrialRun(task, store, _NODE, step_s(1))) as run:
                while name not in pending.closed:
                    note_result(pending, store, name, run.step())
                    tick()
            evaluate_what_is_ready()


@contextlib.contextmanager
def as_in_a_worker(expected: Mapping[Path, str]) -> Iterator[None]:
    """Use one thread and separate random generators, as a worker does. The caller's settings are restored."""
    import_again(())  # The first job must import the user's modules itself, and not use the caller's.
    torch = sys.modules.get("torch")
    with contextlib.ExitStack() as stack:
        stack.enter_context(GlobalGenerators(0, with_torch=torch is not None))
        if torch:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        # RLlib's notices would go to the run's log under Ray.
        for logger in map(logging.getLogger, ("ray", "ray.rllib")):
            for handler in logger.handlers:
                stack.callback(handler.setLevel, handler.level)
                handler.setLevel(logging.ERROR)
        watch_reads(expected)
        stack.callback(watch_reads)
        yield
