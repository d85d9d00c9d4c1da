"""One attempt at a study: lock the folder, do what it lacks, and bring its tables up to date."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from rich.console import Console

from dtmec_ray.errors import DtmecError, InputError, RunError, StorageError, describe
from dtmec_ray.execution.console import LOG, output_to_log, progress_display
from dtmec_ray.execution.preflight import preflight
from dtmec_ray.execution.ray_start import embedded_ray, joined_ray, token_path
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.folder import fit_into, record_failures, record_study, trial_names
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.lock import locked
from dtmec_ray.runs.records import TrialRecord, load_manifest
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import gather
from dtmec_ray.runs.user_files import expected_reads
from dtmec_ray.studies.jobs import Work
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.planning import plan_work

DEFAULT_WAIT_S = 900.0


@dataclass(frozen=True)
class Cluster:
    """Where to run: a cluster's address, this very process, or else an embedded Ray with these settings."""

    address: str | None = None
    cpus: int | None = None
    dashboard: bool = False
    wait_s: float | None = None  # For a cluster's workers.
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


def checked_work(study: Study, store: Store) -> Work:
    """The study joined with what its folder has, and tried once. A folder that is refused does not even get a lock."""
    work = plan_work(study)
    preflight(work)
    joined = fit_into(work, store)
    if joined is not work:
        preflight(joined)
    return joined


def run_study(work: Work, store: Store, cluster: Cluster, present: Callable[[bool], None]) -> None:
    """Run, then call `present` with whether anything was done, while the folder is still held.

    Failures are raised after that, in one `RunError`.
    """
    with locked(store) as require_held:
        work = fit_into(work, store)
        names = trial_names(work, store)
        record_study(work, names, store)
        inventory = Inventory(store)
        backlog = Backlog(work, names, inventory)
        inventory.keep()
        for name, sound in backlog.damaged.items():
            record = TrialRecord.load(store, name)
            record.rewind(sound)
            record.save(store)
        worked = bool(backlog.trials or backlog.refinements)
        try:
            if worked:
                _work_off(work, backlog, store, cluster, require_held)
        except BaseException as error:
            if not isinstance(error, StorageError):
                with contextlib.suppress(OSError, DtmecError):
                    require_held()
                    if tables := gather(store):
                        tables.save(store)
            raise
        try:
            require_held()
            if backlog.failures:
                record_failures(backlog.failures, store)
            present(worked)
            if worked and not store.is_local:
                inventory = Inventory(store)
                Backlog(work, names, inventory)  # Reads once what the next look would need.
                inventory.keep()
        except OSError as error:
            backlog.failures["tables"] = describe(error)
    if failures := list(backlog.failures.values()):
        more = [f"and {len(failures) - 10} more; `dtmec status` lists them"] if len(failures) > 10 else []
        listed = "".join(f"\n  {line}" for line in failures[:10] + more)
        details = "" if cluster.in_process else f" (details in {LOG})"
        raise RunError(f"part of the study failed; the rest is kept in {store.shown}{details}:{listed}")


@contextlib.contextmanager
def _ticks(
    backlog: Backlog, console: Console, cores: float, require_held: Callable[[], None]
) -> Iterator[Callable[[], None]]:
    with progress_display(backlog, console, cores) as show:

        def tick() -> None:
            require_held()
            show()

        yield tick


def _work_off(work: Work, backlog: Backlog, store: Store, cluster: Cluster, require_held: Callable[[], None]) -> None:
    homes = list(dict.fromkeys(plugin.home for plugin in work.plugins))
    expected = expected_reads(work.plugins, load_manifest(store))
    if cluster.in_process:
        from dtmec_ray.execution.in_process import run_in_process

        # Plain lines, since a live bar would draw over a debugger's prompt.
        plain = Console(stderr=True, force_terminal=False, highlight=False, markup=False, soft_wrap=True)
        with _ticks(backlog, plain, 1, require_held) as tick:
            run_in_process(backlog, store, homes, expected, tick)
        return
    with output_to_log(store) as console, contextlib.ExitStack() as stack:
        if cluster.address:
            stack.enter_context(joined_ray(cluster.address))
        elif url := stack.enter_context(embedded_ray(cluster.cpus, dashboard=cluster.dashboard)):
            token = "RAY_AUTH_TOKEN" if "RAY_AUTH_TOKEN" in os.environ else token_path()
            console.print(f"Ray's dashboard: http://{url} (its token is in {token})")
        import ray

        from dtmec_ray.execution.backlog_loop import run_backlog
        from dtmec_ray.execution.nodes import Attempt, WorkerWatch

        cores = ray.cluster_resources().get("CPU", 1.0)
        limit_s = DEFAULT_WAIT_S if cluster.wait_s is None else cluster.wait_s
        watch = WorkerWatch(limit_s, console.print) if cluster.address else None
        with _ticks(backlog, console, cores, require_held) as tick:
            try:
                attempt = Attempt.begin(store, homes, expected, carry=bool(cluster.address))
                run_backlog(backlog, attempt, watch, tick)
            except ray.exceptions.RayError as error:
                raise RunError(
                    f"Ray failed ({describe(error)}); see {LOG}, and run the same command to resume"
                ) from error
