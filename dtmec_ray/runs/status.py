"""What is done, running and failed in a run folder."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from dtmec_ray.errors import InputError
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.lock import holder
from dtmec_ray.runs.records import TrialRecord, details_file, evaluation_file, validation_file
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import is_test_point


def run_status(store: Store, inventory: Inventory | None = None) -> pd.DataFrame:
    """A row for each trial and each baseline: its status, episodes, refinements and error."""
    requests: list[Callable[[], Any]] = [lambda: inventory or Inventory(store), lambda: holder(store)]
    found, live = store.each(lambda request: request(), requests)
    manifest = found.manifest
    if manifest is None:
        raise InputError(
            f"{store.shown} has no state/manifest.json: it is not a run folder, or only its tables were kept"
        )
    records = found.records(trial["name"] for trial in manifest["trials"].values())
    units: dict[str, dict[str, dict[str, Any]]] = {}
    for cell in (*manifest.get("tuning", ()), *manifest["cells"]):
        unit = cell["trial"] or (validation_file(cell["key"]) if "setting" in cell else cell["key"])
        units.setdefault(unit, {}).setdefault(cell["key"], cell)
    rows = []
    for unit, by_key in units.items():
        cells = list(by_key.values())
        first = cells[0]
        if trial := manifest["trials"].get(unit):
            record = records[trial["name"]]
            stops = trial["stops"]
        else:
            record = TrialRecord(f"{first['scheme']} {first['point'] or ''}".strip(), "done")
            stops = [0]
        files = [file for cell in cells for file in _result_files(cell, record, stops)]
        refined = sum(file in found.files for file in files)
        selected_at = record.selected.episodes if record.selected else 0
        details = [details_file(cell["details"], selected_at) for cell in cells if cell.get("details")]
        errors = [record.error, *(manifest["failures"].get(name, "") for name in (record.name, *files, *details))]
        error = next(filter(None, errors), "")
        if first.get("tuning") in found.winners:
            status = "done" if record.status == "done" else "stopped"
        elif error:
            status = "failed"
        elif record.finished and all(file in found.files for file in (*files, *details)):
            status = record.status
        else:
            status = ("running" if live else "interrupted") if record.checkpoints else "waiting"
        episodes = f"{record.episodes}/{stops[-1]}" if trial else ""
        refinements = "" if "setting" in first else f"{refined}/{len(files)}"
        rows.append((record.name, status, episodes, refinements, ", ".join(record.nodes), error))
    return pd.DataFrame(rows, columns=["name", "status", "episodes", "refinements", "nodes", "error"])


def _result_files(cell: dict[str, Any], record: TrialRecord, stops: list[int]) -> list[str]:
    if "setting" in cell:
        return [] if cell["trial"] else [validation_file(cell["key"])]
    if is_test_point(cell["point"]):
        return [evaluation_file(cell["key"], record.selected.episodes if record.selected else 0)]
    episodes_at = [checkpoint.episodes for checkpoint in record.checkpoints]
    if record.status != "stopped":
        episodes_at += record.stops_left(stops)
    return [evaluation_file(cell["key"], episodes) for episodes in episodes_at]
