"""What several commands share: their arguments and options, and tables on the terminal."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table

Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the map as .png, .pdf or .svg; .gif animates it.")
]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one key; may be repeated.")
]
Trust = Annotated[
    bool, typer.Option("--trust", help="Load a saved policy that holds a pickle. A pickle can run any code.")
]
Folder = Annotated[str, typer.Argument(metavar="DIR", help="A run folder or an s3:// URI.")]


def print_table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    table = Table(box=None, pad_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 400).print(table)
