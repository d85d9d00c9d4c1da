"""One run of a study: lock the folder, do the work that it lacks, and bring its tables up to date."""

import contextlib
import sys
from collections.abc import Callable

from dtmec_ray.errors import DtmecError, Failure, InputError, RunError, StorageError, describe, noted_warnings
from dtmec_ray.execution.console import LOG
from dtmec_ray.execution.preflight import preflight, trials_at_once
from dtmec_ray.execution.tune_logs import write_tune_logs
from dtmec_ray.execution.workers import Cluster, Run, workers
from dtmec_ray.runs.edits import Edits, file_digests
from dtmec_ray.runs.folder import record_study
from dtmec_ray.runs.gathering import gather
from dtmec_ray.runs.inventory import State, read_state
from dtmec_ray.runs.lock import locked
from dtmec_ray.runs.manifest import CONFIG
from dtmec_ray.runs.old_work import keep_old_manifest
from dtmec_ray.runs.outputs import move_to_history
from dtmec_ray.runs.pending_work import Failures, PendingWork
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.survey import Survey, survey
from dtmec_ray.studies.figure_checks import check_figure_keys
from dtmec_ray.studies.jobs import Work, trials_of
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.user_code.data_files import PresentData

_LISTED_FAILURES = 10


def checked_work(study: Study, store: Store, cluster: Cluster) -> Work:
    """Plan the study's work, and try each scheme once. A study that is refused leaves its folder untouched."""
    warnings: list[str] = []
    with noted_warnings(warnings):
        work = plan_work(study)
        if work.trials and not cluster.address and not store.exists(CONFIG):
            # Check the memory before a network is built. In an existing folder this is checked later, for pending
            # trials only.
            trials_at_once(trials_of([*work.cells, *work.tuning_cells]).values())
        preflight(work)
        check_figure_keys(study)
    work.warnings += [*study.warnings, *warnings]
    return work


def run_study(work: Work, store: Store, cluster: Cluster, present: Callable[[], None]) -> None:
    """Tune and run, then call `present` while the folder is held. Failures are raised after that, in one error."""
    failures = Failures()
    with locked(store) as require_held:
        data = PresentData(work.plugins)
        try:
            state, causes = _do_what_is_lacking(Run(work, store, cluster, data.digests, require_held), data, failures)
        except BaseException as error:
            if not isinstance(error, StorageError):
                with contextlib.suppress(OSError, DtmecError):
                    require_held()
                    if so_far := read_state(store):
                        gather(so_far).tables.save(store)
            raise
        try:
            require_held()
            write_tune_logs(state)
            present()
        except OSError as error:
            causes.append(describe(error))
    if causes:
        more = len(causes) - _LISTED_FAILURES
        lines = causes[:_LISTED_FAILURES] + ([f"and {more} more; `dtmec status` lists them"] if more > 0 else [])
        listed = "".join(f"\n  {line}" for line in lines)
        details = "" if cluster.in_process else f" (details in {LOG})"
        kind = InputError if failures.is_refused else RunError
        raise kind(f"part of the study failed; the rest is kept in {store.shown}{details}:{listed}")


def _do_what_is_lacking(run: Run, data: PresentData, failures: Failures) -> tuple[State, list[str]]:
    """Work in rounds, since tuning decides what comes next. Also returns the failures that leave a gap."""
    store = run.store
    files = file_digests(run.work)
    edits = Edits(run.work, files, store)
    found = survey(run.work, store, data, failures)
    everything = PendingWork([*found.tuning_cells, *found.cells], found.inventory, failures)
    for line in edits.lines(found, everything):
        print(line, file=sys.stderr)
    keep_old_manifest(store)
    if edits.is_another_study(found):
        move_to_history(store)
    tried: set[tuple[object, ...]] = set()
    with workers(run) as work_off:
        while True:
            manifest = found.manifest(files, failures)
            record_study(run.work.study, manifest, store)
            pending = _next_pending_work(found, failures, tried)
            found.inventory.keep()
            if not (pending.trials or pending.evaluations):
                break
            work_off(pending)
            found = survey(found.work, store, data, failures)
    undecided = [cell for tuning in found.open_tunings for cell in found.standings[tuning].cells.values()]
    lacking = PendingWork([*undecided, *found.cells], found.inventory, failures).lacking if failures.causes else {}
    gaps = {key for keys in lacking.values() for key in keys}
    return State(manifest, found.inventory), [cause for key, cause in failures.causes.items() if key in gaps]


def _next_pending_work(found: Survey, failures: Failures, tried: set[tuple[object, ...]]) -> PendingWork:
    """The next round's work, tuning first. Work that is still missing after its round counts as failed."""
    pending = PendingWork(found.tuning_cells, found.inventory, failures)
    if not (pending.trials or pending.evaluations):
        pending = PendingWork(found.cells, found.inventory, failures)
    work: dict[tuple[object, ...], str] = {(job.key,): job.label for job in pending.evaluations if job.policy}
    for name, task in pending.trials.items():
        work[task.job.key, task.folder, task.first_stop, task.job.validation.key] = f"trial {name}"
    if repeated := tried.intersection(work):
        for piece in repeated:
            failures.add(str(piece[0]), work[piece], Failure("its result was lost, or its data changed meanwhile"))
        return _next_pending_work(found, failures, tried)
    tried.update(work)
    return pending
