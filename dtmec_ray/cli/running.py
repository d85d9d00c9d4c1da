"""What `run`, `report` and `status` print."""

import os
import signal
import sys
import threading

from dtmec_ray.cli.common import print_table
from dtmec_ray.config.schema import parse_assignments
from dtmec_ray.execution.console import duration
from dtmec_ray.execution.driver import checked_work, run_study
from dtmec_ray.execution.memory import gigabytes
from dtmec_ray.execution.ray_start import prepare_embedded, usable_cpus
from dtmec_ray.execution.workers import Cluster
from dtmec_ray.runs.backlog import Backlog
from dtmec_ray.runs.folder import CONFIG, open_study, trial_names
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.status import run_status
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.estimate import memory_bytes, saved_by_compiling_s, training_s
from dtmec_ray.studies.jobs import Work

_EXIT_WAIT_S = 10.0
_WORTH_SAVING_S = 120.0
_WORTH_SAVING_SHARE = 0.15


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
        print_table(list(table.columns), table.head(HEADLINE_ROWS).itertuples(index=False))
        if len(table) > HEADLINE_ROWS:
            print(f"... and {len(table) - HEADLINE_ROWS} more rows in summary.csv")
    for note in report.notes:
        print(note)
    print()
    for name in report.files:
        print(f"{store.shown}/{name}")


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
    to_train = {name: job for name, job in backlog.trials.items() if name not in backlog.trained}
    rows = []
    for name, job in to_train.items():
        rows.append((name, job.training.episodes, duration(training_s(job)), gigabytes(memory_bytes(job))))
    print_table(["trial", "episodes", "time on one core", "memory"], rows)
    total_s = backlog.core_seconds()[1]
    wall_s = max([total_s / cores, *map(training_s, to_train.values())])
    for tuning in work.open_tunings:
        print(f"{tuning.scheme} is tuned first, with {len(tuning.settings)} settings")
    print(
        f"{len(to_train)} trials to train ({len(both.trials) - len(to_train)} done), "
        f"{backlog.expected_refinements} refinements: "
        f"about {total_s / 3600:.2f} core-hours, or {duration(wall_s)} on {cores} cores"
    )
    saved_s = saved_by_compiling_s(to_train.values())
    if saved_s > max(_WORTH_SAVING_S, _WORTH_SAVING_SHARE * total_s) and not store.exists(CONFIG):
        print(f"--set training.compile=true would save about {saved_s / total_s:.0%} of that. It needs a C++ compiler.")
