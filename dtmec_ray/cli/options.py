"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the map as .png, .pdf or .svg; .gif animates it.")
]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one key; may be repeated.")
]
Folder = Annotated[str, typer.Argument(metavar="DIR", help="A run folder or an s3:// URI.")]
