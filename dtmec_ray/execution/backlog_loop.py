"""Running a study's outstanding work: trials in Tune, and evaluations beside them."""

import contextlib
from collections.abc import Callable

import ray

from dtmec_ray.execution import nodes
from dtmec_ray.execution.nodes import Attempt, WorkerWatch
from dtmec_ray.execution.pool import EvaluatorPool
from dtmec_ray.runs.backlog import Backlog


def run_backlog(backlog: Backlog, attempt: Attempt, watch: WorkerWatch | None, tick: Callable[[], None]) -> None:
    """Run the pending work, and call `tick` often. Failures are recorded, and do not stop other work.

    `watch` is None for the embedded Ray, which has no workers to wait for.
    """
    if watch:
        nodes.check_nodes(attempt.store, attempt.run_id, watch, min(len(backlog.trials), nodes.MOST_DEMANDED))
    pool = EvaluatorPool(attempt, backlog, elastic=watch is not None)
    wants_gpus = _most_gpus(backlog) > 0

    def pump(trials: int, wait_s: float = 0.0) -> None:
        pool.pump(trials=trials, wait_s=wait_s)
        backlog.notices += pool.stalled()
        if watch:
            watch.look(starved=not trials and pool.starved, gpus=_most_gpus(backlog) if wants_gpus else 0.0)
        tick()

    with contextlib.closing(pool):
        if backlog.trials:
            pump(len(backlog.trials))  # The first evaluator starts while Tune is imported.
            from dtmec_ray.execution.tuning import tune_trials

            most_at_once = len(backlog.trials) if watch else int(ray.cluster_resources()["CPU"])
            tune_trials(backlog, attempt, pump, most_at_once)
        while pool.busy:
            pump(0, 0.1)


def _most_gpus(backlog: Backlog) -> float:
    return max((task.job.gpus for name, task in backlog.trials.items() if name not in backlog.closed), default=0.0)
