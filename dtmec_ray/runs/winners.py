"""Which setting wins a tuning. All follows from validation in the run folder, so a killed run decides the same."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from statistics import fmean

from dtmec_ray.runs.records import WINNERS, TrialRecord, validation_file
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import Cell, TrialJob, Tuning


@dataclass(frozen=True)
class Judge:
    """`names` has each trial's by its key. A setting has lost if one of its trials is among the `faulty`."""

    store: Store
    names: dict[str, str]
    faulty: Collection[str]

    def missing(self, tuning: Tuning) -> list[Cell]:
        """The cells that must run before the next decision. Once there are none, any winner is stored."""
        cells = [cell for setting in tuning.settings for cell in setting]
        names = [self.names[cell.trial.key] for cell in cells if cell.trial]
        records = dict(zip(names, self.store.each(lambda name: TrialRecord.load(self.store, name), names), strict=True))
        sign = cells[0].measures.sign
        standing: list[dict[str, float | str]] = [{"status": "stopped"} for _ in tuning.settings]
        left = list(range(len(tuning.settings)))
        for rung, is_last in _rungs(tuning):
            paused = {number: [_paused(cell, rung) for cell in tuning.settings[number]] for number in left}
            scores = {cell: self._score(cell, records) for setting in paused.values() for cell in setting}
            known = {cell: score for cell, score in scores.items() if score is not None}
            if len(known) < len(scores):
                return [cell for cell in scores if cell not in known]
            means = {number: fmean(known[cell] for cell in paused[number]) for number in left}
            for number, mean in means.items():
                standing[number] = {"status": "done" if is_last else "stopped", "validation": mean}
                if math.isnan(mean):
                    standing[number] = {"status": "failed", "error": self._error(paused[number], records)}
            # Of equal settings the first wins, and that is the scheme's own.
            left = sorted((n for n in left if not math.isnan(means[n])), key=lambda n: (sign * means[n], n))
            left = left[: math.ceil(len(left) / (tuning.reduction_factor or 1))]
        if left:
            stored = self.store.read_json(WINNERS) or {}
            self.store.write_json(WINNERS, stored | {tuning.key: {"winner": left[0], "settings": standing}})
        return []

    def unit_of(self, cell: Cell) -> str:
        """The name under which a backlog notes its failure."""
        return self.names[cell.trial.key] if cell.trial else validation_file(cell.key)

    def _score(self, cell: Cell, records: dict[str, TrialRecord]) -> float | None:
        """The best main measure on validation up to the pause. None if that is still unknown, and NaN after a fault."""
        measures = cell.measures
        main = measures.main.column
        if cell.trial is None:
            validated = self.store.read_json(validation_file(cell.key))
            return validated["validation"][main] if validated else None
        record = records[self.names[cell.trial.key]]
        pause_at = cell.trial.pause_at or cell.trial.training.episodes
        reached = [index for index, each in enumerate(record.checkpoints) if each.episodes >= pause_at]
        if not reached or record.changed_columns(measures):
            return math.nan if record.name in self.faulty else None
        best = replace(record, status="done", checkpoints=record.checkpoints[: reached[0] + 1]).selected
        assert best
        return best.validation[main]

    def _error(self, cells: list[Cell], records: dict[str, TrialRecord]) -> str:
        errors = [records[self.names[cell.trial.key]].error for cell in cells if cell.trial]
        return next(filter(None, errors), "")


def _rungs(tuning: Tuning) -> Iterator[tuple[float, bool]]:
    """After how many times its first checkpoint's episodes each trial is compared, and whether that is its end."""
    trials = [cell.trial for setting in tuning.settings for cell in setting if cell.trial]
    rung = 1.0
    while tuning.reduction_factor and any(_pause_at(trial, rung) for trial in trials):
        yield rung, False
        rung *= tuning.reduction_factor
    yield math.inf, True


def _pause_at(trial: TrialJob, rung: float) -> int | None:
    """The first checkpoint that reaches the rung; None if that is the last."""
    earlier = trial.training.stops[1:-1]
    return next((stop for stop in earlier if stop >= rung * earlier[0]), None)


def _paused(cell: Cell, rung: float) -> Cell:
    return replace(cell, policy=replace(cell.trial, pause_at=_pause_at(cell.trial, rung))) if cell.trial else cell
