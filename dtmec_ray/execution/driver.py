"""One attempt at a study: lock the folder, do what it lacks, and bring its tables up to date."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from dtmec_ray.errors import (
    DtmecError,
    InputError,
    RunError,
    StorageError,
    collected_warnings,
    describe,
    noted_warnings,
)
from dtmec_ray.execution.console import LOG
from dtmec_ray.execution.memory import trials_at_once
from dtmec_ray.execution.preflight import preflight
from dtmec_ray.execution.workers import Cluster, WorkOff, workers
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.folder import CONFIG, fit_into, record_failures, record_study, trial_names, winners_in
from dtmec_ray.runs.gathering import gather
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.lock import locked
from dtmec_ray.runs.records import TrialRecord
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.winners import Judge
from dtmec_ray.studies.figure_checks import check_figure_keys
from dtmec_ray.studies.jobs import Work, trials_of
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.planning import plan_work


def checked_work(study: Study, store: Store, cluster: Cluster) -> Work:
    """The study joined with what its folder has, and tried once. A folder that is refused does not even get a lock."""
    warnings: list[str] = []
    with noted_warnings(warnings):
        work = _checked_work(study, store, cluster)
    work.warnings += [*study.warnings, *warnings]
    return work


def _checked_work(study: Study, store: Store, cluster: Cluster) -> Work:
    work = plan_work(study)
    if work.trials and not cluster.address and not store.exists(CONFIG):
        # Before a network is built. In a folder that has begun, only what is still to train counts.
        trials_at_once(trials_of([*work.cells, *work.tuning_cells]).values())
    preflight(work)
    joined = fit_into(work, store)
    if joined is not work:
        preflight(joined)
    check_figure_keys(joined.study)
    return joined


def run_study(work: Work, store: Store, cluster: Cluster, present: Callable[[bool], None]) -> None:
    """Tune and run, then call `present` with whether anything was done, while the folder is still held.

    Failures are raised after that, in one error.
    """
    with locked(store) as require_held:
        work = fit_into(work, store)
        record_study(work, trial_names(work, store), store)
        try:
            with workers(work, store, cluster, require_held) as work_off:
                failures = _tune(work, store, work_off)
                if work.open_tunings:
                    with collected_warnings():  # The first plan has given them.
                        work = plan_work(replace(work.study, winners=winners_in(store)), work)
                        record_study(work, trial_names(work, store), store)
                backlog = _backlog(work.settled(), store)
                worked = bool(backlog.trials or backlog.refinements)
                if worked:
                    work_off(backlog)
                failures |= backlog.failures
        except BaseException as error:
            if not isinstance(error, StorageError):
                with contextlib.suppress(OSError, DtmecError):
                    require_held()
                    if gathered := gather(store):
                        gathered.tables.save(store)
            raise
        try:
            require_held()
            if failures:
                record_failures(failures, store)
            present(worked)
            if worked and not store.is_local:
                _backlog(work.settled(), store)  # Reads once what the next look would need.
        except OSError as error:
            failures["tables"] = describe(error)
    if causes := list(failures.values()):
        more = [f"and {len(causes) - 10} more; `dtmec status` lists them"] if len(causes) > 10 else []
        listed = "".join(f"\n  {line}" for line in causes[:10] + more)
        details = "" if cluster.in_process else f" (details in {LOG})"
        kind = InputError if backlog.is_refused else RunError
        raise kind(f"part of the study failed; the rest is kept in {store.shown}{details}:{listed}")


def _tune(work: Work, store: Store, work_off: WorkOff) -> dict[str, str]:
    """Run rounds until each tuning has a winner or cannot get one. Returns the failures that kept one from it."""
    faulty: set[str] = set()
    failures: dict[str, str] = {}
    names = trial_names(work, store)
    judge = Judge(store, names, faulty)
    tunings = work.open_tunings
    while tunings:
        missing = {tuning: judge.missing(tuning) for tuning in tunings}
        # What is missing although it has been tried was lost with a process or a disk. That must not decide a tuning.
        tunings = [
            tuning
            for tuning, cells in missing.items()
            if cells and not any(judge.unit_of(cell) in failures for cell in cells)
        ]
        if tunings:
            backlog = _backlog(work.with_cells([cell for tuning in tunings for cell in missing[tuning]]), store)
            work_off(backlog)
            faulty |= backlog.faulty
            failures |= backlog.failures
    winners = winners_in(store)
    undecided = [tuning for tuning in work.tunings if tuning.key not in winners]
    units = {judge.unit_of(cell) for tuning in undecided for cells in tuning.settings for cell in cells}
    return {unit: cause for unit, cause in failures.items() if unit in units}


def _backlog(work: Work, store: Store) -> Backlog:
    inventory = Inventory(store)
    backlog = Backlog(work, trial_names(work, store), inventory)
    inventory.keep()
    for name, sound in backlog.damaged.items():
        record = TrialRecord.load(store, name)
        record.rewind(sound)
        record.save(store)
    return backlog
