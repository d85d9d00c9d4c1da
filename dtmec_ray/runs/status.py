"""What is done, running and failed in a run folder."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from dtmec_ray.errors import InputError
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.lock import holder
from dtmec_ray.runs.records import TrialRecord, evaluation_file
from dtmec_ray.runs.store import Store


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
    units: dict[str, dict[str, dict[str, str]]] = {}
    for cell in manifest["cells"]:
        units.setdefault(cell["trial"] or cell["key"], {}).setdefault(cell["key"], cell)
    rows = []
    for unit, cells in units.items():
        if trial := manifest["trials"].get(unit):
            record, stops = records[trial["name"]], trial["stops"]
        else:
            cell = cells[unit]
            record, stops = TrialRecord(f"{cell['scheme']} {cell['point'] or ''}".strip(), "done"), [0]
        episodes_at = [checkpoint.episodes for checkpoint in record.checkpoints]
        if record.status != "stopped":
            episodes_at += record.stops_left(stops)
        files = [evaluation_file(key, episodes) for key in cells for episodes in episodes_at]
        refined = sum(file in found.files for file in files)
        errors = [record.error, *(manifest["failures"].get(name, "") for name in (record.name, *files))]
        error = next(filter(None, errors), "")
        if error:
            status = "failed"
        elif record.finished and refined == len(files):
            status = record.status
        else:
            status = ("running" if live else "interrupted") if record.checkpoints else "waiting"
        episodes = f"{record.episodes}/{trial['stops'][-1]}" if trial else ""
        rows.append((record.name, status, episodes, f"{refined}/{len(files)}", ", ".join(record.nodes), error))
    return pd.DataFrame(rows, columns=["name", "status", "episodes", "refinements", "nodes", "error"])
