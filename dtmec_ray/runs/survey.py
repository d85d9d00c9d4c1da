"""Comparing a study with its run folder: which settings have won, and which cells the folder must hold."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from dtmec_ray.errors import collected_warnings
from dtmec_ray.runs import upgrade
from dtmec_ray.runs.backlog import Failures
from dtmec_ray.runs.inventory import Inventory
from dtmec_ray.runs.manifest import CellRecord, Manifest
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.winners import Standing, standing_of, tuning_rows
from dtmec_ray.studies.jobs import Cell, Tuning, Work
from dtmec_ray.studies.planning import plan_work
from dtmec_ray.user_code.data_files import PresentData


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
    old = upgrade.OldFolder.find(store, work.study)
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
