"""The program `dtmec`. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import contextlib
import gc
import io
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from dtmec_ray import __version__
from dtmec_ray.cli.instance_commands import benchmark, explain, inspect, instance, score, solve
from dtmec_ray.cli.study_commands import clean, config, dashboard, list_shipped, report, run, status
from dtmec_ray.errors import ERROR_FILE_VARIABLE, DtmecError, InputError, collected_warnings, describe
from dtmec_ray.execution.ray_start import ONE_THREAD

# At Python's default of 700, the garbage collector takes much of the time in which torch and RLlib are imported.
_OBJECTS_PER_COLLECTION = 100_000

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dtmec {__version__}")
        raise typer.Exit


@app.callback()
def root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Digital-twin-assisted task offloading in UAV edge networks, on Ray. Start with: dtmec run convergence_short"""


for command in (run, report, status, clean, dashboard, instance, inspect, solve, score, explain, benchmark, config):
    app.command()(command)
app.command("list")(list_shipped)


def _print_warning(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    """Exit with 2 for bad input, 1 for a failure, and 130 after Ctrl-C."""
    # Each process gets one thread. Trials run in parallel, and results then do not depend on the number of cores.
    os.environ.update(ONE_THREAD)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # Collecting every module's objects at exit would take seconds.
    try:
        with collected_warnings(_print_warning):
            app(prog_name="dtmec")
    except (DtmecError, OSError) as error:
        message = describe(error)
        print(f"error: {message}", file=sys.stderr)
        if error_file := os.environ.get(ERROR_FILE_VARIABLE):
            with contextlib.suppress(OSError):  # The error may be a full disk.
                Path(error_file).write_text(message, encoding="utf-8")
        sys.exit(2 if isinstance(error, InputError) else 1)
