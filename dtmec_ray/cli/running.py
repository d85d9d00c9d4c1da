"""What `run`, `report`, `status` and `clean` print."""

import math
import os
import signal
import sys
import threading

import pandas as pd
from rich.filesize import decimal

from dtmec_ray.cli.common import print_table
from dtmec_ray.config.schema import parse_assignments
from dtmec_ray.errors import InputError
from dtmec_ray.execution.console import duration
from dtmec_ray.execution.driver import checked_work, run_study
from dtmec_ray.execution.preflight import gigabytes
from dtmec_ray.execution.ray_start import prepare_embedded, usable_cpus
from dtmec_ray.execution.timing import time_pending_work
from dtmec_ray.execution.workers import Cluster
from dtmec_ray.runs.cleaning import delete_files, unused_files
from dtmec_ray.runs.edits import Edits, file_digests
from dtmec_ray.runs.folder import open_study
from dtmec_ray.runs.inventory import required_state, run_status
from dtmec_ray.runs.lock import locked
from dtmec_ray.runs.pending_work import Failures, PendingWork, memory_bytes
from dtmec_ray.runs.store import Draft, Store
from dtmec_ray.runs.survey import survey
from dtmec_ray.studies.jobs import Work, trials_of
from dtmec_ray.user_code.data_files import PresentData
from dtmec_ray.user_code.importing import imports_undone

_EXIT_WAIT_S = 10.0


@imports_undone()
def run_command(
    name: str, out: str | None, changes: list[str], cluster: Cluster, *, dry_run: bool, trust: bool
) -> None:
    """Check a study, then run it or say what running it would take."""
    if not cluster.address:
        prepare_embedded()
    study, store = open_study(name, parse_assignments(changes), out, trust=trust)
    work = checked_work(study, store, cluster)
    if dry_run:
        _print_plan(work, store, 1 if cluster.in_process else cluster.cpus or usable_cpus())
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell disables Ctrl-C in a background job.
    try:
        run_study(work, store, cluster, lambda: present(store))
    except KeyboardInterrupt:
        print(f"Interrupted. What finished is in {store.shown}; the same command resumes.", file=sys.stderr)
        # An interrupt inside a queue's lock can block TensorBoard's writer for ever at exit. Everything is saved by
        # now.
        backstop = threading.Timer(_EXIT_WAIT_S, os._exit, [130])
        backstop.daemon = True
        backstop.start()
        sys.exit(130)


def present(store: Store) -> None:
    """Build the report, and print a short table and the paths."""
    from dtmec_ray.reporting.report import HEADLINE_ROWS, current_report

    report = current_report(store)
    table = report.headline
    if table.empty:
        print("No results yet.")
    else:
        _print_by_part(table.head(HEADLINE_ROWS))
        if len(table) > HEADLINE_ROWS:
            print(f"... and {len(table) - HEADLINE_ROWS} more rows in summary.csv")
    for note in report.notes:
        print(note)
    print()
    for name in report.files:
        print(f"{store.shown}/{name}")


def _print_by_part(table: pd.DataFrame) -> None:
    """Print a table for each sub-study. Each has its own swept keys, so a single table would be wide."""
    if "part" not in table:
        print_table(list(table.columns), table.itertuples(index=False))
        return
    for part, rows in table.groupby("part", sort=False):
        shown = rows.drop(columns="part").loc[:, (rows != "").any()]
        print(f"\n{part}:")
        print_table(list(shown.columns), shown.itertuples(index=False))


def print_status(store: Store) -> None:
    """Print a row for each trial and rule, and then the counts."""
    table = run_status(required_state(store))
    shown = table.loc[:, (table != "").any()]
    print_table(list(shown.columns), shown.itertuples(index=False))
    print(", ".join(f"{count} {status}" for status, count in table["status"].value_counts().items()))


def clean_command(store: Store, *, is_confirmed: bool, final_states: bool) -> None:
    """List the work that the folder's study does not use, and delete it."""
    required_state(store)
    with locked(store):
        unused = unused_files(store, final_states=final_states)
        if not unused:
            print(f"{store.shown} holds only the work of its present study.")
            return
        sizes = {kind: sum(files.values()) for kind, files in unused.items()}
        print_table(["unused", "files", "size"], [(kind, len(unused[kind]), decimal(sizes[kind])) for kind in unused])
        if not (is_confirmed or _is_confirmed(f"Delete {decimal(sum(sizes.values()))} from {store.shown}? [y/N] ")):
            print("Nothing was deleted.")
            return
        delete_files(store, unused)
        print(f"Deleted {decimal(sum(sizes.values()))}.")


def _is_confirmed(question: str) -> bool:
    try:
        return input(question).strip().lower() in ("y", "yes")
    except EOFError:
        print()
        raise InputError("there was no answer, so nothing was deleted; add --yes") from None


def _print_plan(work: Work, store: Store, cores: int) -> None:
    """Print the dry run. For a scheme that is not tuned yet, its own hyperparameters are assumed."""
    failures = Failures()
    found = survey(work, Draft(store), PresentData(work.plugins), failures)
    to_tune = [cell for tuning in found.open_tunings for cells in tuning.settings for cell in cells]
    stopped = [cell for cell in found.cells if cell.trial and cell.trial.is_stopped]
    lost = {(cell.part, cell.policy_key) for cell in stopped}
    cells = [*to_tune, *stopped, *(cell for cell in found.work.cells if (cell.part, cell.policy_key) not in lost)]
    pending = PendingWork(cells, found.inventory, failures)
    for line in Edits(work, file_digests(work), store).lines(found, pending):
        print(line)
    to_train, evaluations_s, causes = time_pending_work(pending)
    rows = []
    for name, left_s in to_train.items():
        job = pending.trials[name].job
        time_left = "not timed" if math.isnan(left_s) else duration(left_s)
        rows.append((name, job.stops[-1], time_left, gigabytes(memory_bytes(job))))
    if rows:
        print_table(["trial", "episodes", "time on one core", "memory"], rows)
    for cause in causes:
        print(cause)
    timed_s = [left_s for left_s in to_train.values() if not math.isnan(left_s)]
    total_s = sum(timed_s) + evaluations_s
    wall_s = max([total_s / cores, *timed_s])
    for tuning in found.open_tunings:
        print(f"{tuning.scheme} is tuned first, with {len(tuning.settings)} settings")
    print(
        f"{len(to_train)} trials to train ({len(trials_of(cells)) - len(to_train)} done), "
        f"{pending.expected_evaluations} evaluations: "
        f"about {total_s / 3600:.2f} core-hours, or {duration(wall_s)} on {cores} cores"
        + (", without the trials that were not timed" if len(timed_s) < len(to_train) else "")
    )
    if not all(pending.trials[name].job.world.has_fixed_length for name in to_train):
        print("These times are for episodes as long as those of random actions.")
