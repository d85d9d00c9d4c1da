"""The manifest, which lists the stored work of a folder's present study. Reading it needs no user code."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dtmec_ray.config.schema import check_format
from dtmec_ray.errors import InputError
from dtmec_ray.runs.records import curve_columns
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import Cell, is_test_point
from dtmec_ray.user_code.data_files import DataFile

FORMAT = 2
MANIFEST = "state/manifest.json"
CONFIG = "config.yaml"


@dataclass(frozen=True, eq=False)
class CellRecord:
    """A `Cell` as plain data."""

    part: str
    scheme: str
    point: dict[str, Any]
    seed: int | None  # None for a rule.
    setting: int | None
    name: str
    policy: str  # The hash of its trial or its rule.
    scorings: dict[str, str]  # The hash of each of the cell's scorings.
    columns: dict[str, str]  # For each measure in `curves.csv`, the name under which it is stored.
    selected_by: str
    sign: int  # Multiplying by this turns `selected_by` into a cost.
    test_set: str
    stops: list[int] = field(default_factory=list)
    budget: int = 0  # The planned episodes. Successive halving may stop the trial earlier.
    is_stopped: bool = False  # Whether successive halving has stopped it.
    note: str = ""  # A note for the tables.

    @classmethod
    def of(cls, cell: Cell) -> "CellRecord":
        trial = cell.trial
        return cls(
            part=cell.part,
            scheme=cell.scheme,
            point=cell.point,
            seed=trial.seed if trial else None,
            setting=cell.setting,
            name=trial.name if trial else f"{cell.scheme} {cell.point or ''}".strip(),
            policy=cell.policy_key,
            scorings={use: scoring.key for use, scoring in cell.scorings.items()},
            columns=curve_columns(cell.measures),
            selected_by=cell.criterion.column,
            sign=cell.criterion.sign,
            test_set=cell.test_set,
            stops=trial.stops if trial else [],
            budget=trial.training.total_episodes if trial else 0,
            is_stopped=bool(trial and trial.is_stopped),
            note=cell.note,
        )

    @property
    def trains(self) -> bool:
        return self.seed is not None

    def cost(self, means: Mapping[str, float]) -> float:
        """The cost of a validation result. A result without a value for `selected_by` is the worst."""
        mean = means.get(self.selected_by, math.nan)
        return math.inf if math.isnan(mean) else self.sign * mean

    def is_for_selected(self, use: str) -> bool:
        """Whether only the selected checkpoint gets that evaluation."""
        return use == "details" or (use == "test" and is_test_point(self.point))


@dataclass(frozen=True, eq=False)
class Manifest:
    cells: list[CellRecord]
    tuning: list[dict[str, Any]] = field(default_factory=list)  # How each setting of a finished tuning did.
    is_tuning: bool = False  # Whether some scheme still lacks a winner.
    bounds: list[str] = field(default_factory=list)  # The hashes of the evaluations that hold the bounds.
    test_sets: dict[str, Any] = field(default_factory=dict)
    hyperparameters: dict[str, dict[str, Any]] = field(default_factory=dict)  # By a trial's hash.
    warnings: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)  # By the hash of a trial or an evaluation.
    # By class, the hash of each source file. Files that the config names are under the empty string.
    files: dict[str, dict[str, str]] = field(default_factory=dict)
    changed_data: list[DataFile] = field(default_factory=list)  # Work that has read one of these is invalid.

    @classmethod
    def parse(cls, data: dict[str, Any]) -> "Manifest":
        keys = {key: value for key, value in data.items() if key != "format"}
        keys["cells"] = [CellRecord(**cell) for cell in keys["cells"]]
        keys["changed_data"] = [DataFile(*each) for each in keys["changed_data"]]
        return cls(**keys)

    def save(self, store: Store) -> None:
        store.write_json(MANIFEST, {"format": FORMAT, **vars(self), "cells": [vars(cell) for cell in self.cells]})


def read_manifest(store: Store) -> dict[str, Any] | None:
    """The manifest's content, in any format that this release reads. None for a folder without state."""
    data = store.read_json(MANIFEST)
    if data is None:
        return None
    if not isinstance(data, dict):
        raise InputError(f"{store.shown}/{MANIFEST}: not a run's manifest")
    check_format(data, FORMAT, f"{store.shown}/{MANIFEST}")
    return data
