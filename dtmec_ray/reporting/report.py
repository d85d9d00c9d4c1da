"""A run's report, rebuilt unless nothing that it is made from has changed."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from dtmec_ray.config.yaml_files import Source, parse_yaml
from dtmec_ray.errors import warn
from dtmec_ray.migrations import FolderOrigin
from dtmec_ray.runs.folder import CONFIG, VERSIONS, stored_study
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.status import run_status
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import read_csv
from dtmec_ray.studies.jobs import digest, value_at

HEADLINE_ROWS = 24  # A terminal shows no more.
_STAMP = "state/report.json"


@dataclass(frozen=True, eq=False)
class Report:
    """The summary, and what the terminal shows: a short table, the main files, and notes."""

    summary: pd.DataFrame
    headline: pd.DataFrame
    files: list[str]
    notes: list[str]
    written: list[str]  # All its files.
    warnings: list[str]  # Those of the run.


def current_report(store: Store, *, anew: bool = False) -> Report:
    """Needs no Ray. A folder with only its tables is always rebuilt. It repeats the run's warnings."""
    report = _current_report(store, anew)
    for warning in report.warnings:
        warn(warning)
    return report


def _current_report(store: Store, anew: bool) -> Report:
    requests: list[Callable[[], Any]] = [
        lambda: Inventory(store),
        lambda: store.read_json(_STAMP),
        lambda: _outputs(store),
        lambda: store.read(CONFIG),
        lambda: store.read(VERSIONS),
    ]
    inventory, stamp, outputs, *texts = store.each(lambda request: request(), requests)
    states = run_status(store, inventory)["status"] if inventory.manifest else pd.Series([], dtype=str)
    open_work = states[~states.isin(["done", "stopped"])].value_counts().to_dict()
    warning = FolderOrigin.of(inventory.manifest).unchecked_trials_warning(lambda: stored_study(store))
    if warning:
        warn(warning)
    inputs = digest(
        inventory.manifest, inventory.files, inventory.winners, texts, open_work, _code(), _styles(texts[0])
    )
    if not anew and stamp and (stamp["inputs"], stamp["outputs"]) == (inputs, outputs):
        return Report(
            read_csv(store, "summary.csv"),
            pd.DataFrame(stamp["headline"]),
            stamp["files"],
            stamp["notes"],
            stamp["written"],
            stamp["warnings"],
        )
    from dtmec_ray.reporting.build import build_report

    report = build_report(store, open_work, warning, (stamp or {}).get("written", ()))
    if inventory.manifest:
        kept = {name: getattr(report, name) for name in ("files", "notes", "written", "warnings")}
        kept["headline"] = report.headline.to_dict("list")
        with contextlib.suppress(OSError):
            store.write_json(_STAMP, {"inputs": inputs, "outputs": _outputs(store)} | kept)
        inventory.keep()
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
    styles = [str(value_at(part, "figures.style")) for part in (value_at(data, "include") or {"": data}).values()]
    return [Path(style).read_bytes() for style in styles if Path(style).is_file()]


def _code() -> str:
    package = Path(__file__).parents[1]
    patterns = (
        "reporting/*.*",
        "runs/*.py",
        "problems/*/measures.py",
        "problems/*/problem.py",
        "problems/*/paper/*.py",
    )
    files = sorted(path for pattern in patterns for path in package.glob(pattern))
    return digest(
        [path.read_text(encoding="utf-8") for path in files if path.suffix in (".py", ".html")],
        [metadata.version(package) for package in ("matplotlib", "seaborn")],
    )
