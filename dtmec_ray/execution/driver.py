"""One attempt at a study: lock the folder, do what it lacks, and bring its tables up to date."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass

from dtmec_ray.errors import RunError
from dtmec_ray.execution.console import LOG, output_to_log, progress_display
from dtmec_ray.execution.failures import describe
from dtmec_ray.execution.ray_start import embedded_ray, joined_ray, token_path
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.folder import fit_into, record_study, trial_names
from dtmec_ray.runs.lock import locked
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import gather
from dtmec_ray.studies.jobs import Work


@dataclass(frozen=True)
class Cluster:
    """Where to run: a cluster's address, or else an embedded Ray with these settings."""

    address: str | None = None
    cpus: int | None = None
    dashboard: bool = False


def run_study(work: Work, store: Store, cluster: Cluster, present: Callable[[], None]) -> None:
    """Run, then call `present` while the folder is still held. Failures are raised after that, in one `RunError`."""
    fit_into(work, store)  # A folder that is refused must not even get a lock file.
    with locked(store):
        work = fit_into(work, store)
        names = trial_names(work, store)
        record_study(work, names, store, {})
        backlog = Backlog(work, names, store)
        for record in backlog.damaged:
            record.save(store)
        try:
            if backlog.trials or backlog.refinements:
                _work_off(backlog, store, cluster)
        except BaseException:
            with contextlib.suppress(OSError):
                _save_tables(store)
            raise
        try:
            if backlog.failures:
                record_study(work, names, store, backlog.failures)
            _save_tables(store)
            present()
        except OSError as error:
            backlog.failures["tables"] = describe(error)
    if failures := list(backlog.failures.values()):
        more = [f"and {len(failures) - 10} more; `dtmec status` lists them"] if len(failures) > 10 else []
        listed = "".join(f"\n  {line}" for line in failures[:10] + more)
        raise RunError(f"part of the study failed; the rest is kept in {store.shown} (details in {LOG}):{listed}")


def _save_tables(store: Store) -> None:
    if tables := gather(store):
        tables.save(store)


def _work_off(backlog: Backlog, store: Store, cluster: Cluster) -> None:
    with output_to_log(store) as console, contextlib.ExitStack() as stack:
        if cluster.address:
            stack.enter_context(joined_ray(cluster.address))
        elif url := stack.enter_context(embedded_ray(cluster.cpus, dashboard=cluster.dashboard)):
            token = "RAY_AUTH_TOKEN" if "RAY_AUTH_TOKEN" in os.environ else token_path()
            console.print(f"Ray's dashboard: http://{url} (its token is in {token})")
        import ray

        from dtmec_ray.execution.sweep import run_backlog

        cores = ray.cluster_resources().get("CPU", 1.0)
        with progress_display(backlog, console, cores) as show:
            try:
                run_backlog(backlog, store, embedded=not cluster.address, show=show)
            except (ray.exceptions.RayError, ray.tune.TuneError) as error:
                raise RunError(
                    f"Ray failed ({describe(error)}); see {LOG}, and run the same command to resume"
                ) from error
