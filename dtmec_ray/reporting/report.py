"""A run's report, rebuilt unless nothing that it is made from has changed."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from dtmec_ray.config.yaml_files import Source, parse_yaml
from dtmec_ray.errors import warn
from dtmec_ray.files import digest
from dtmec_ray.runs.inventory import read_state, run_status
from dtmec_ray.runs.manifest import CONFIG, MANIFEST
from dtmec_ray.runs.outputs import VERSIONS, read_csv
from dtmec_ray.runs.store import Draft, Store
from dtmec_ray.studies.figure_checks import style_file
from dtmec_ray.studies.figure_keys import listed_styles
from dtmec_ray.studies.jobs import value_at

HEADLINE_ROWS = 24  # A terminal shows no more.
_STAMP = "state/report.json"


@dataclass(frozen=True, eq=False)
class Report:
    """The summary, and what the terminal shows: a short table, the main files, and notes."""

    summary: pd.DataFrame
    headline: pd.DataFrame
    files: list[str]
    notes: list[str]
    warnings: list[str]  # The warnings of the run.


def current_report(store: Store) -> Report:
    """Bring the report up to date without Ray, and repeat the run's warnings."""
    report = _current_report(store)
    for warning in report.warnings:
        warn(warning)
    return report


def _current_report(store: Store) -> Report:
    requests: list[Callable[[], Any]] = [
        lambda: read_state(store),
        lambda: store.read_json(_STAMP),
        lambda: _outputs(store),
        lambda: store.read(CONFIG),
        lambda: store.read(VERSIONS),
        lambda: store.read(MANIFEST),
    ]
    state, stamp, outputs, *texts = store.each(lambda request: request(), requests)
    statuses = run_status(state)["status"] if state else pd.Series([], dtype=str)
    open_work = statuses[~statuses.isin(["done", "stopped"])].value_counts().to_dict()
    inputs = digest(state and state.inventory.used, texts, open_work, _code(), _styles(texts[0]))
    if state and stamp and (stamp["inputs"], stamp["outputs"]) == (inputs, outputs):
        summary = read_csv(store, "summary.csv")
        return Report(summary, pd.DataFrame(stamp["headline"]), stamp["files"], stamp["notes"], stamp["warnings"])
    from dtmec_ray.reporting.build import build_report

    is_read_only = store.is_local and not os.access(store.location, os.W_OK) and os.path.isdir(store.location)
    report = build_report(Draft(store) if is_read_only else store, state, open_work)
    if is_read_only:
        return replace(report, files=[], notes=[*report.notes, "The folder is read-only, so no file was written."])
    if state:
        kept = {name: getattr(report, name) for name in ("files", "notes", "warnings")}
        kept["headline"] = report.headline.to_dict("list")
        with contextlib.suppress(OSError):
            store.write_json(_STAMP, {"inputs": inputs, "outputs": _outputs(store)} | kept)
        state.inventory.keep()
    return report


def _outputs(store: Store) -> str:
    listings = store.each(lambda folder: store.listing(folder, recursive=False), ("", "figures", "tables"))
    return digest(
        [{name: entry for name, entry in some.items() if name not in (CONFIG, VERSIONS)} for some in listings]
    )


def _styles(config: bytes | None) -> list[bytes]:
    """The content of each style's file."""
    if b"style:" not in (config or b""):
        return []
    data = parse_yaml((config or b"").decode(errors="replace"), Source(CONFIG))
    parts = (value_at(data, "include") or {"": data}).values()
    files = [style_file(style) for part in parts for style in listed_styles(value_at(part, "figures.style"))]
    return [file.read_bytes() for file in files if file]


def _code() -> str:
    """A hash of the whole package, since any problem's module may shape a figure."""
    package = Path(__file__).parents[1]
    files = sorted([*package.rglob("*.py"), *package.rglob("*.html")])
    return digest(
        [path.read_bytes() for path in files],
        [metadata.version(library) for library in ("matplotlib", "seaborn")],
    )
