"""What is done, running and failed in a run folder."""

from collections import defaultdict

import pandas as pd

from dtmec_ray.errors import InputError
from dtmec_ray.runs.inventory import State, read_state
from dtmec_ray.runs.lock import holder
from dtmec_ray.runs.manifest import MANIFEST, CellRecord
from dtmec_ray.runs.records import stops_left
from dtmec_ray.runs.store import Store


def required_state(store: Store) -> State:
    state = read_state(store)
    if state is None:
        raise InputError(f"{store.shown} has no {MANIFEST}: it is not a run folder, or only its tables were kept")
    return state


def run_status(state: State) -> pd.DataFrame:
    """A row for each trial and each rule: its status, episodes, evaluations on the test episodes, and error."""
    is_live = holder(state.inventory.store) is not None
    units: dict[tuple[object, ...], list[CellRecord]] = defaultdict(list)
    for cell in state.manifest.cells:
        units[cell.policy, *(cell.stops[-1:] or cell.scorings.values())].append(cell)
    rows = [_row(cells, state, is_live=is_live) for cells in units.values()]
    return pd.DataFrame(rows, columns=["name", "status", "episodes", "refinements", "nodes", "error"])


def _row(cells: list[CellRecord], state: State, *, is_live: bool) -> tuple[str, ...]:
    manifest, inventory = state
    first = cells[0]
    checkpoints = inventory.checkpoints(first)
    needed = {key: use for cell in cells for use, _, key in inventory.needed(cell)}
    missing = [key for key in needed if not inventory.evaluation(key)]
    status = inventory.status(first)
    errors = [inventory.record(first).error if status == "failed" else ""]
    errors += [manifest.failures.get(key, "") for key in (first.policy, *missing)]
    error = next(filter(None, errors), "")
    if first.setting is not None and any(row["scheme"] == first.scheme for row in manifest.tuning):
        status = "done" if status == "done" and not error else "stopped"
    elif error:
        status = "failed"
    elif status == "unfinished" or missing:
        status = ("running" if is_live else "interrupted") if checkpoints else "waiting"
    tests = [key for key, use in needed.items() if use == "test"]
    tested = {cell.scorings["test"] for cell in cells if "test" in cell.scorings and not cell.is_for_selected("test")}
    planned = len(tests) + len(tested) * len(stops_left(first.stops, checkpoints))
    evaluated = f"{len(set(tests).difference(missing))}/{planned}" if first.setting is None else ""
    if not first.trains:
        return first.name, status, "", evaluated, "", error
    episodes = f"{checkpoints[-1].episodes if checkpoints else 0}/{first.budget}"
    return first.name, status, episodes, evaluated, ", ".join(inventory.record(first).nodes), error
