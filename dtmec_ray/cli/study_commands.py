"""The commands for studies and their run folders."""

from typing import Annotated

import typer

from dtmec_ray.cli.common import Changes, Folder, Trust
from dtmec_ray.errors import InputError


def run(
    study: Annotated[str, typer.Argument(metavar="STUDY", help="A YAML file or a shipped name.")],
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="A folder or s3:// URI. Default: results/runs/NAME.")
    ] = None,
    changes: Changes = None,
    address: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", envvar="RAY_ADDRESS", help="Join this Ray cluster instead of starting one."),
    ] = None,
    cpus: Annotated[int | None, typer.Option(min=1, help="Cores for the embedded Ray. Default: all.")] = None,
    dashboard: Annotated[
        bool, typer.Option("--dashboard", help="Serve the embedded Ray's dashboard on localhost.")
    ] = False,
    wait: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Give up after this long without a worker on a cluster. Default: 15min."),
    ] = None,
    in_process: Annotated[
        bool, typer.Option("--in-process", help="Run everything in this process, without Ray, as for a debugger.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List the trials and estimate time and memory; run nothing.")
    ] = False,
    trust: Trust = False,
) -> None:
    """Run a study, or resume it."""
    from dtmec_ray.cli.running import run_command
    from dtmec_ray.config.units import parse_quantity
    from dtmec_ray.execution.workers import Cluster

    try:
        wait_s = None if wait is None else parse_quantity(wait, "s")
    except ValueError as error:
        raise InputError(f"--wait: {error}") from None
    if wait_s is not None and wait_s < 0:
        raise InputError(f"--wait: must be 0 or above, not {wait}")
    cluster = Cluster(None if address == "local" else address, cpus, dashboard, wait_s, in_process)
    run_command(study, out, changes or [], cluster, dry_run=dry_run, trust=trust)


def report(
    folder: Folder,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change one figures.* key in the folder; may be repeated."),
    ] = None,
) -> None:
    """Rebuild a run's figures, tables and report, also while it is unfinished."""
    from dtmec_ray.cli.running import present
    from dtmec_ray.config.schema import parse_assignments
    from dtmec_ray.runs.folder import change_figure_keys
    from dtmec_ray.runs.store import Store

    store = Store(folder)
    change_figure_keys(store, parse_assignments(changes or []))
    present(store)


def status(folder: Folder) -> None:
    """Say what is done, running and failed."""
    from dtmec_ray.cli.running import print_status
    from dtmec_ray.runs.store import Store

    print_status(Store(folder))


def clean(
    folder: Folder,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    final_states: Annotated[
        bool, typer.Option("--final-states", help="Also delete what only training.continue_to needs.")
    ] = False,
) -> None:
    """Delete the work that a run folder's present study does not use."""
    from dtmec_ray.cli.running import clean_command
    from dtmec_ray.runs.store import Store

    clean_command(Store(folder), is_confirmed=yes, final_states=final_states)


def dashboard(
    folder: Folder, port: Annotated[int, typer.Option(min=0, max=65535, help="Port on localhost.")] = 6006
) -> None:
    """Show a run's trials in TensorBoard."""
    from dtmec_ray.runs.store import Store
    from dtmec_ray.runs.tensorboard import serve

    serve(Store(folder), port)


def list_shipped() -> None:
    """Name the shipped studies, scenarios, schemes and policies."""
    from dtmec_ray.cli.catalogue import listing

    print(listing())


def config(
    study: Annotated[str | None, typer.Argument(metavar="[STUDY]", help="Show this study's values.")] = None,
) -> None:
    """Print a study with every key and a comment on each."""
    from dtmec_ray.cli.catalogue import commented_config

    print(commented_config(study))
