"""What `run`, `report` and `status` print."""

import math
import os
import signal
import sys
import threading

import pandas as pd

from dtmec_ray.cli.common import print_table
from dtmec_ray.config.schema import parse_assignments
from dtmec_ray.execution.console import duration
from dtmec_ray.execution.driver import checked_work, run_study
from dtmec_ray.execution.memory import gigabytes
from dtmec_ray.execution.ray_start import prepare_embedded, usable_cpus
from dtmec_ray.execution.timing import timed_backlog
from dtmec_ray.execution.workers import Cluster
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.folder import open_study, trial_names
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.status import run_status
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.estimate import memory_bytes
from dtmec_ray.studies.jobs import Work

_EXIT_WAIT_S = 10.0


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
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell ignores it in a background job.
    try:
        run_study(work, store, cluster, lambda worked: present(store, anew=worked))
    except KeyboardInterrupt:
        print(f"Interrupted. What finished is in {store.shown}; the same command resumes.", file=sys.stderr)
        # An interrupt within a queue's lock can leave TensorBoard's writer waiting for ever at exit. All is saved.
        backstop = threading.Timer(_EXIT_WAIT_S, os._exit, [130])
        backstop.daemon = True
        backstop.start()
        sys.exit(130)


def present(store: Store, *, anew: bool = False) -> None:
    """Build the report, and print a short table and the paths."""
    from dtmec_ray.reporting.report import HEADLINE_ROWS, current_report

    report = current_report(store, anew=anew)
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
    """Each part has its own keys, so one table of all would be wide."""
    if "part" not in table:
        print_table(list(table.columns), table.itertuples(index=False))
        return
    for part, rows in table.groupby("part", sort=False):
        shown = rows.drop(columns="part").loc[:, (rows != "").any()]
        print(f"\n{part}:")
        print_table(list(shown.columns), shown.itertuples(index=False))


def print_status(store: Store) -> None:
    """A row for each unit of work, then the counts."""
    table = run_status(store)
    shown = table.loc[:, (table != "").any()]
    print_table(list(shown.columns), shown.itertuples(index=False))
    print(", ".join(f"{count} {status}" for status, count in table["status"].value_counts().items()))


def _print_plan(work: Work, store: Store, cores: int) -> None:
    """Until a scheme is tuned, its own setting stands in for the winner."""
    to_tune = [cell for tuning in work.open_tunings for cells in tuning.settings for cell in cells]
    both = work.with_cells([*to_tune, *work.cells])
    backlog = Backlog(both, trial_names(both, store), Inventory(store))
    to_train, refinements_s, causes = timed_backlog(backlog)
    rows = []
    for name, left_s in to_train.items():
        job = backlog.trials[name]
        time_left = "not timed" if math.isnan(left_s) else duration(left_s)
        rows.append((name, job.training.episodes, time_left, gigabytes(memory_bytes(job))))
    print_table(["trial", "episodes", "time on one core", "memory"], rows)
    for cause in causes:
        print(cause)
    timed_s = [left_s for left_s in to_train.values() if not math.isnan(left_s)]
    total_s = sum(timed_s) + refinements_s
    wall_s = max([total_s / cores, *timed_s])
    for tuning in work.open_tunings:
        print(f"{tuning.scheme} is tuned first, with {len(tuning.settings)} settings")
    print(
        f"{len(to_train)} trials to train ({len(both.trials) - len(to_train)} done), "
        f"{backlog.expected_refinements} refinements: "
        f"about {total_s / 3600:.2f} core-hours, or {duration(wall_s)} on {cores} cores"
        + (", without the trials that were not timed" if len(timed_s) < len(to_train) else "")
    )
    if not all(backlog.trials[name].world.has_fixed_length for name in to_train):
        print("These times are for episodes as long as those of random actions.")
