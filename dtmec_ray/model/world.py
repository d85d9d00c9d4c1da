"""A scenario with its files read: all that drawing instances needs, on any machine."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.errors import InputError
from dtmec_ray.model.instance import Instance
from dtmec_ray.model.mobility import gauss_markov_xy
from dtmec_ray.model.scenario import Scenario

Split = Literal["test", "validation", "train"]
SPLITS: tuple[Split, ...] = ("test", "validation", "train")
_FILE_KEYS = {"devices", "hover_points", "user_positions", "tasks", "traces"}


@dataclass(frozen=True, eq=False)
class World:
    """Positions are in metres. Recorded paths and tasks are already dealt to the splits."""

    scenario: Scenario
    area_xy: Floats  # [2, 2] south-west and north-east corner
    base_station_xy: Floats
    device_xy: Floats
    hover_xy: Floats
    start_xy: Floats | None = None  # [places, 2]
    paths_xy: dict[Split, Floats] | None = None  # [pieces, N, 2]
    task_rows: dict[Split, Floats] | None = None  # [rows, 3] bits, cycles per bit, deadline

    @cached_property
    def fingerprint(self) -> str:
        """Equal for worlds that give the same instances, wherever their files lie."""
        keys = self.scenario.model_dump(exclude=_FILE_KEYS, exclude_defaults=True)
        digest = hashlib.sha256(json.dumps(keys, sort_keys=True).encode())
        recorded = [*(self.paths_xy or {}).values(), *(self.task_rows or {}).values()]
        for array in (self.area_xy, self.base_station_xy, self.device_xy, self.hover_xy, self.start_xy, *recorded):
            # Single precision, so that the last bits of a projection do not matter.
            digest.update(b"|" if array is None else array.astype(np.float32).tobytes() + b"|")
        return digest.hexdigest()

    @property
    def options(self) -> int:
        """The ways to serve a task, summed over an episode."""
        return self.scenario.slots * self.scenario.users * (1 + len(self.device_xy) + 2 * len(self.hover_xy))

    def draw(self, split: Split, *number: int) -> Instance:
        """Instance `number` of a split. The splits draw from separate random streams.

        Movement and tasks have a stream each, so a sweep over task size leaves the paths alone.
        """
        scenario = self.scenario
        moves, work = (
            np.random.default_rng(np.random.SeedSequence(number, spawn_key=(SPLITS.index(split), stream)))
            for stream in range(2)
        )
        user_xy = self._user_xy(split, moves)
        bits, cycles_per_bit, deadline_s = np.moveaxis(self._tasks(split, work), -1, 0).copy()
        deviation_hz = {cpu: np.full(bits.shape, hz) for cpu, hz in scenario.deviations.items()}
        return scenario.instance_type(
            scenario.constants,
            self.base_station_xy,
            self.device_xy,
            self.hover_xy,
            scenario.start,
            user_xy,
            bits,
            cycles_per_bit,
            deadline_s,
            deviation_hz,
        )

    def _user_xy(self, split: Split, rng: np.random.Generator) -> Floats:
        scenario, users = self.scenario, self.scenario.users
        if self.paths_xy is not None and scenario.traces is not None:
            pieces = self.paths_xy[split]
            if len(pieces) < users:
                raise InputError(
                    f"{scenario.traces.path}: the traces are too short: they give "
                    f"{sum(map(len, self.paths_xy.values()))} pieces of {scenario.slots} slots x "
                    f"{scenario.slot_length_s:g} s, and {users * (SPLITS.index(split) + 1)} are needed for {split} "
                    "episodes; lower slots or users, or raise traces.max_gap_s"
                )
            return np.ascontiguousarray(rng.choice(pieces, users, replace=False).swapaxes(0, 1))
        if self.start_xy is None:
            start_xy = rng.uniform(self.area_xy[0], self.area_xy[1], (users, 2))
        else:
            start_xy = self.start_xy[np.sort(rng.choice(len(self.start_xy), users, replace=False))]
        return gauss_markov_xy(start_xy, self.area_xy, scenario, rng)

    def _tasks(self, split: Split, rng: np.random.Generator) -> Floats:
        s = self.scenario
        if self.task_rows is not None:
            rows = self.task_rows[split]
            if not len(rows):
                raise InputError(f"{s.tasks}: no row is left for {split} episodes; at least 3 tasks are needed")
            return rows[rng.integers(len(rows), size=(s.slots, s.users))]
        bits = s.task_mbit * 1e6 * np.array([1 - s.task_spread, 1 + s.task_spread])
        low, high = np.array([bits, s.task_cycles_per_bit, s.task_deadline_s]).T
        return rng.uniform(low, high, (s.slots, s.users, 3))


def deal(items: Floats, at_least: int) -> dict[Split, Floats]:
    """The last fifth for test, the fifth before it for validation, the rest for training."""
    size = max(at_least, len(items) // 5)
    return {"test": items[-size:], "validation": items[-2 * size : -size], "train": items[: -2 * size]}
