"""A study's work in the calling process, one piece after another, so that a debugger reaches the user's code."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from threadpoolctl import threadpool_limits

from dtmec_ray.execution.evaluator import run_evaluation
from dtmec_ray.execution.trial import TrialRun
from dtmec_ray.execution.trial_results import note_result, step_s
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.store import Store
from dtmec_ray.user_code.data_files import import_again
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.reads import watch_reads

_NODE = "127.0.0.1"


def run_in_process(backlog: Backlog, store: Store, expected: Mapping[Path, str], tick: Callable[[], None]) -> None:
    """Run the pending work without Ray, and call `tick` often. Failures are recorded, and do not stop other work."""

    def evaluate_what_is_ready() -> None:
        while backlog.evaluations:
            job = backlog.evaluations.popleft()
            backlog.note_evaluation(job, None if backlog.is_pointless(job) else run_evaluation(job, store, _NODE))
            tick()

    with as_in_a_worker(expected):
        evaluate_what_is_ready()
        for name, task in backlog.trials.items():
            with contextlib.closing(TrialRun(task, store, _NODE, step_s(1))) as run:
                while name not in backlog.closed:
                    note_result(backlog, store, name, run.step())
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
