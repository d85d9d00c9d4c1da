"""A study's work in the calling process, one piece after another, so that a debugger reaches the user's code."""

import contextlib
import logging
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from dtmec_ray.execution.refiner import Refiner
from dtmec_ray.execution.trial import TrialRun
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.refine_job import BoundsJob, DetailsJob, RefineJob
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.user_files import LaterReads
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.home import Home
from dtmec_ray.user_code.importing import forget_modules
from dtmec_ray.user_code.reads import watch_reads

_NODE = "127.0.0.1"


def run_in_process(
    backlog: Backlog, store: Store, homes: Sequence[Home], expected: Mapping[Path, str], tick: Callable[[], None]
) -> None:
    """Work the backlog off without Ray, calling `tick` often. Failures are noted in it and stop nothing else."""
    reads = LaterReads(store, expected)
    refiner = Refiner(store, reads, _NODE)

    def refine_what_is_ready() -> None:
        while backlog.refinements:
            job = backlog.refinements.popleft()
            if isinstance(job, DetailsJob) and not backlog.failures.keys().isdisjoint(job.needs):
                continue  # Its policy has failed already.
            fault = refiner.refine(job)
            if fault and not isinstance(job, BoundsJob):
                backlog.failures[job.file] = f"{job.label}: {fault}"
            backlog.refined += isinstance(job, RefineJob)
            tick()

    with as_in_a_worker(homes, expected):
        refine_what_is_ready()
        for _ in _trained(backlog, store, reads, tick):
            refine_what_is_ready()


def _trained(backlog: Backlog, store: Store, reads: LaterReads, tick: Callable[[], None]) -> Iterator[None]:
    """Yields after each trial. Tune's scheduler and loggers do for it what they do under Ray."""
    if not backlog.trials:
        return
    from dtmec_ray.execution.tune_logs import LocalTrial, TuneLogs
    from dtmec_ray.execution.tuning import AshaByGroup, Watcher, step_s

    logs = TuneLogs(store)
    watcher = Watcher(backlog, store, logs, lambda open_trials: None)
    scheduler = AshaByGroup(backlog.trials)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for name, job in backlog.trials.items():
            trial = LocalTrial({"trial": name} | backlog.hyperparameters[name], Path(scratch))
            scheduler.on_trial_add(None, trial)
            with contextlib.closing(TrialRun(name, job, store, reads, _NODE, step_s(1))) as run:
                ended = False
                while not ended:
                    result = run.step()
                    watcher.on_trial_result(0, [], trial, result)
                    ended = result["done"] or scheduler.on_trial_result(None, trial, result) == scheduler.STOP
                    tick()
                    logs.copy()
            watcher.on_trial_complete(0, [], trial)
            trial.add_to_snapshot(result)
            logs.copy()
            yield


@contextlib.contextmanager
def as_in_a_worker(homes: Sequence[Home], expected: Mapping[Path, str]) -> Iterator[None]:
    """One thread, and the user's modules as a new process has them. The caller's own settings come back afterwards."""
    for home in homes:
        forget_modules(home)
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
