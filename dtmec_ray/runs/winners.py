"""Which setting wins a tuning. All follows from the stored validations, so every run decides the same."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any

from dtmec_ray.runs.backlog import Failures
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.manifest import CellRecord
from dtmec_ray.runs.records import evaluation_key, stops_left
from dtmec_ray.studies.jobs import Cell, TrialJob, Tuning


@dataclass
class Standing:
    """The progress of a tuning."""

    cells: dict[Cell, Cell] = field(default_factory=dict)  # Each cell, paused at the rung that it has reached.
    missing: list[Cell] = field(default_factory=list)  # The cells that the next decision waits for.
    settings: dict[int, dict[str, Any]] = field(default_factory=dict)  # The status of each, and its score or error.
    winner: int | None = None


def standing_of(tuning: Tuning, inventory: Inventory, failures: Failures) -> Standing:
    """Apply successive halving. A setting loses if its code raises an error, but not if a process or disk fails."""
    standing = Standing()
    sign = tuning.settings[0][0].criterion.sign
    left = list(range(len(tuning.settings)))
    for rung in _rungs(tuning):
        cells = {cell: _paused(cell, rung) for number in left for cell in tuning.settings[number]}
        standing.cells |= cells
        records = {cell: CellRecord.of(paused) for cell, paused in cells.items()}
        inventory.read(records.values())
        scores = {cell: _score(record, inventory, failures) for cell, record in records.items()}
        standing.missing = [cells[cell] for cell, score in scores.items() if score is None]
        if standing.missing:
            return standing
        means = {}
        for number in left:
            own: list[Any] = [scores[cell] for cell in tuning.settings[number]]
            if errors := [score for score in own if isinstance(score, str)]:
                standing.settings[number] = {"status": "failed", "error": errors[0]}
            else:
                means[number] = fmean(own)
                standing.settings[number] = {
                    "status": "done" if rung == math.inf else "stopped",
                    "score": means[number],
                }
        # In a tie the first setting wins, which is the scheme's own.
        ranked = sorted(means, key=lambda number: (sign * means[number], number))
        left = ranked[: math.ceil(len(ranked) / (tuning.reduction_factor or 1))]
        for cell in (cell for number in ranked[len(left) :] for cell in tuning.settings[number]):
            if trial := cells[cell].trial:
                standing.cells[cell] = replace(cells[cell], policy=replace(trial, is_stopped=True))
    standing.winner = left[0] if left else None
    return standing


def tuning_rows(tuning: Tuning, standing: Standing) -> Iterator[dict[str, Any]]:
    """The manifest's rows for a tuning that has a winner."""
    for number, (first, *others) in enumerate(tuning.settings):
        row = {"part": tuning.part, "scheme": tuning.scheme, "point": first.point, "setting": number}
        row |= {"seeds": 1 + len(others) if first.trial else 0, "column": first.criterion.column}
        yield row | standing.settings[number] | {"chosen": number == standing.winner}


def _score(cell: CellRecord, inventory: Inventory, failures: Failures) -> float | str | None:
    """The cell's best validation result up to its pause, or the error of its code. None if it is unfinished."""
    checkpoints: list[Any] = inventory.checkpoints(cell) if cell.trains else [None]
    keys = [evaluation_key(cell.scorings["validation"], cell.policy, each) for each in checkpoints[1:] or checkpoints]
    results = [inventory.evaluation(key) for key in keys]
    if None not in results and not (cell.trains and stops_left(cell.stops, checkpoints)):
        return cell.sign * min(cell.cost(result.means) for result in results if result)
    return next((failures.in_code[key] for key in (cell.policy, *keys) if key in failures.in_code), None)


def _rungs(tuning: Tuning) -> Iterator[float]:
    """The rungs of successive halving, as multiples of the first checkpoint's episodes. The last is infinite."""
    trials = [cell.trial for setting in tuning.settings for cell in setting if cell.trial]
    rung = 1.0
    while tuning.reduction_factor and any(_pause_at(trial, rung) for trial in trials):
        yield rung
        rung *= tuning.reduction_factor
    yield math.inf


def _pause_at(trial: TrialJob, rung: float) -> int | None:
    """The first checkpoint that reaches the rung; None if that is the last."""
    earlier = trial.training.stops[1:-1]
    return next((stop for stop in earlier if stop >= rung * earlier[0]), None)


def _paused(cell: Cell, rung: float) -> Cell:
    return replace(cell, policy=replace(cell.trial, pause_at=_pause_at(cell.trial, rung))) if cell.trial else cell
