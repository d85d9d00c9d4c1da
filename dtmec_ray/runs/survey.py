"""Comparing a study with its run folder: which settings have won, and which cells the folder must hold."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import fmean
from typing import Any

from dtmec_ray.errors import collected_warnings
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.manifest import CellRecord, Manifest
from dtmec_ray.runs.old_work import OldFolder
from dtmec_ray.runs.pending_work import Failures
from dtmec_ray.runs.records import evaluation_key, stops_left
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import Cell, TrialJob, Tuning, Work
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.user_code.data_files import PresentData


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


@dataclass(frozen=True, eq=False)
class Survey:
    work: Work  # Planned with the winners that are known so far.
    inventory: Inventory
    standings: dict[Tuning, Standing]
    cells: list[Cell]  # Schemes that are still being tuned are left out.
    faults: dict[str, str]  # By a trial's or a rule's hash: why its results from an earlier release are invalid.

    @property
    def open_tunings(self) -> list[Tuning]:
        return [tuning for tuning, standing in self.standings.items() if standing.winner is None]

    @property
    def tuning_cells(self) -> list[Cell]:
        """The cells that the next tuning decisions wait for."""
        return [cell for standing in self.standings.values() for cell in standing.missing]

    @cached_property
    def records(self) -> list[CellRecord]:
        """The records of the tuning cells, and then of all other cells."""
        tuned = [cell for standing in self.standings.values() for cell in standing.cells.values()]
        records = [CellRecord.of(cell) for cell in (*tuned, *self.cells)]
        self.inventory.read(records)
        return records

    def manifest(self, files: dict[str, dict[str, str]], failures: Failures) -> Manifest:
        decided = {tuning: each for tuning, each in self.standings.items() if each.winner is not None}
        tests = {cell.scorings["test"].key: cell.scorings["test"] for cell in self.cells}
        return Manifest(
            cells=self.records,
            tuning=[row for tuning, standing in decided.items() for row in tuning_rows(tuning, standing)],
            is_tuning=bool(self.open_tunings),
            bounds=sorted({span.key for scoring in tests.values() for span in scoring.bounds}),
            test_sets={name: each._asdict() for name, each in self.work.test_sets.items()},
            hyperparameters=self.work.hyperparameters(),
            warnings=list(dict.fromkeys(self.work.warnings)),
            failures=failures.causes,
            files=files,
            changed_data=sorted({file for some in self.inventory.changed_data.values() for file in some}),
        )


def survey(work: Work, store: Store, data: PresentData, failures: Failures) -> Survey:
    """Compare the study with the folder. Work of an earlier release is adopted where the study needs it."""
    old = OldFolder.find(store, work.study)
    if old:
        old.adopt(work.tuning_cells)
    inventory = Inventory(store, data.matches)
    standings = {tuning: standing_of(tuning, inventory, failures) for tuning in work.tunings}
    winners = {(each.part, each.scheme): standing.winner for each, standing in standings.items()}
    changed = {scheme: winner for scheme, winner in winners.items() if winner}
    if changed != work.winners:
        with collected_warnings():  # The first plan has given them.
            work = plan_work(work.study, work, changed)
    cells = [cell for cell in work.cells if winners.get((cell.part, cell.scheme), 0) is not None]
    if old:
        old.adopt(cells)
        inventory = Inventory(store, data.matches, inventory.index)
    raced = [standing_of(race, inventory, failures) for race in work.races]
    return Survey(work, inventory, standings, _with_pauses(cells, raced), old.faults if old else {})


def _with_pauses(cells: list[Cell], races: Iterable[Standing]) -> list[Cell]:
    """Under ASHA, end each trial where it was stopped or where it waits for its rivals, at all test points."""
    paused = {cell.trial: now.policy for race in races for cell, now in race.cells.items()}
    return [replace(cell, policy=paused[cell.trial]) if cell.trial in paused else cell for cell in cells]
