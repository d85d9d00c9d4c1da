"""A loaded scenario, from which instances are drawn on any machine."""

import bisect
import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.core.world import SPLITS, BaseWorld, Split, TestSet, stream
from dtmec_ray.errors import InputError
from dtmec_ray.files import digest
from dtmec_ray.problems.offloading.forms import data_file
from dtmec_ray.problems.offloading.instance import Instance
from dtmec_ray.problems.offloading.scenario import FILE_KEYS, Scenario
from dtmec_ray.problems.offloading.twin_error import CpuErrors

_MANY_TASK_ROWS = 1000  # With more, the choice of the rows adds little to an interval.


@dataclass(frozen=True, eq=False)
class Recording:
    """A summary of a scenario's traces."""

    users: int
    span_s: float
    stretch_slots: Ints  # The length of each unbroken stretch.
    gaps: int

    def longest_episode(self, pieces: int) -> int:
        """The longest episode, in slots, for which the traces give this many pieces; 0 if there is none."""
        slots = range(1, int(self.stretch_slots.max(initial=0)) + 1)
        return bisect.bisect_left(slots, True, key=lambda n: int((self.stretch_slots // n).sum()) < pieces)


@dataclass(frozen=True, eq=False)
class World(BaseWorld):
    """A loaded scenario. Positions are in metres. Recorded paths and tasks are divided among the splits."""

    scenario: Scenario
    area_xy: Floats  # [2, 2] south-west and north-east corner
    base_station_xy: Floats
    device_xy: Floats
    hover_xy: Floats
    start_xy: Floats | None = None  # [places, 2]
    paths_xy: dict[Split, Floats] | None = None  # [pieces, N, 2]
    task_rows: dict[Split, Floats] | None = None  # [rows, 3] bits, cycles per bit, deadline
    recording: Recording | None = None
    counts: dict[str, tuple[int, int]] = field(default_factory=dict)  # By key: points read, and left out.

    def fingerprint(self, split: Split) -> str:
        """A hash of the keys and the loaded data. It does not depend on the files' paths."""
        return self._fingerprint

    @property
    def arrays(self) -> list[Floats | None]:
        """What the scenario's `FILE_KEYS` have given, apart from a table of losses."""
        recorded = [*(self.paths_xy or {}).values(), *(self.task_rows or {}).values()]
        return [self.area_xy, self.base_station_xy, self.device_xy, self.hover_xy, self.start_xy, *recorded]

    @cached_property
    def _fingerprint(self) -> str:
        keys = self.scenario.model_dump(mode="json", exclude=set(FILE_KEYS) - {"air_channel"}, exclude_none=True)
        # Single precision, so that the last bits of a projection do not matter.
        arrays = [None if each is None else hashlib.sha256(each.astype(np.float32).tobytes()) for each in self.arrays]
        return digest(keys, [each and each.hexdigest() for each in arrays])

    @property
    def steps(self) -> int:
        """The number of tasks in an episode."""
        return self.scenario.slots * self.scenario.users

    @property
    def has_bound(self) -> bool:
        return True

    @property
    def options(self) -> int:
        """The ways to serve a task, summed over an episode."""
        return self.steps * (1 + len(self.device_xy) + 2 * len(self.hover_xy))

    def draw(self, split: Split, *number: int) -> Instance:
        """Instance `number` of a split. The splits draw from separate random streams.

        Movement, tasks, the twin's errors and fading have a stream each, so a sweep over one leaves the others alone.
        """
        scenario = self.scenario
        moves = stream(split, number, 0)
        work = stream(split, number, 1)
        user_xy = self._user_xy(split, number[0], moves)
        bits, cycles_per_bit, deadline_s = np.moveaxis(self._tasks(split, work), -1, 0).copy()
        deviation_hz = {cpu: np.full(bits.shape, hz) for cpu, hz in scenario.deviations.items()}
        errors = None
        if scenario.twin_error:
            counts = {"user": scenario.users, "device": len(self.device_xy), "uav": np.size(scenario.start)}
            errors = CpuErrors.draw(scenario.twin_error, scenario.slots, counts, stream(split, number, 2))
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
            errors,
            **scenario.further_arrays(len(self.device_xy), stream(split, number, 3)),
        )

    @property
    def traits(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name, has in (("task file", self.task_rows), ("recorded paths", self.paths_xy)) if has)

    def test_set(self, count: int) -> TestSet:
        """Episodes with the same recorded paths are not independent."""
        notes = []
        if self.task_rows and (rows := len(self.task_rows["test"])) < _MANY_TASK_ROWS:
            notes.append(f"The test episodes draw their tasks from {rows:,} rows, and intervals hold for those rows.")
        groups = len(self._test_groups) if self.paths_xy else count
        if groups >= count:
            return TestSet(notes=notes)
        if groups == 1:
            notes.append("All test episodes have the same recorded paths, so an interval is over seeds alone.")
        else:
            notes.append(f"The test episodes share {groups:,} sets of recorded paths. Intervals count each set once.")
        return TestSet([number % groups for number in range(count)], notes)

    @cached_property
    def _test_groups(self) -> Ints:
        """[groups, users] The test pieces, shuffled. Episodes take these in turn, and so share all paths or none."""
        assert self.paths_xy
        order = np.random.default_rng(0).permutation(len(self.paths_xy["test"]))
        users = self.scenario.users
        return np.sort(order[: len(order) // users * users].reshape(-1, users))

    def shortfall(self, split: Split) -> str:
        """Why the traces give no episodes of a split, and the values with which they would; empty if they do."""
        s = self.scenario
        read = self.recording
        if not (s.traces and read and self.paths_xy) or len(self.paths_xy[split]) >= s.users:
            return ""
        have = sum(map(len, self.paths_xy.values()))
        shares = SPLITS.index(split) + 1
        fits = [f"slots: {n}"] if (n := read.longest_episode(s.users * shares)) else []
        if shares < len(SPLITS) and (n := read.longest_episode(s.users * len(SPLITS))):
            fits[0] += f" (slots: {n} to train too)"
        fits += [f"users: {have // shares} with slot_s: {s.slot_length_s:g}"] if have >= shares else []
        longest_s = (read.stretch_slots.max(initial=1) - 1) * s.slot_length_s
        return (
            f"{s.traces.path}: the traces are too short: {read.users} users, whose longest stretch is {longest_s:g} s, "
            f"give {have} pieces of {s.slots} slots x {s.slot_length_s:g} s, and {s.users * shares} are needed for "
            f"{split} episodes. "
            + (f"This would fit: {', or '.join(fits)}." if fits else "Lower users.")
            + (f" Raising traces.max_gap_s would bridge up to {read.gaps} gaps." if read.gaps else "")
        )

    def _user_xy(self, split: Split, number: int, rng: np.random.Generator) -> Floats:
        scenario = self.scenario
        users = self.scenario.users
        if self.paths_xy is not None:
            pieces = self.paths_xy[split]
            if len(pieces) < users:
                raise InputError(self.shortfall(split))
            if split == "test":
                groups = self._test_groups
                pieces = pieces[groups[number % len(groups)]]
            return np.ascontiguousarray(rng.choice(pieces, users, replace=False).swapaxes(0, 1))
        if self.start_xy is None:
            start_xy = rng.uniform(self.area_xy[0], self.area_xy[1], (users, 2))
        else:
            start_xy = self.start_xy[np.sort(rng.choice(len(self.start_xy), users, replace=False))]
        return gauss_markov_xy(start_xy, self.area_xy, scenario, rng)

    def _tasks(self, split: Split, rng: np.random.Generator) -> Floats:
        s = self.scenario
        if self.task_rows is not None and (file := data_file(s.tasks)):
            rows = self.task_rows[split]
            if not len(rows):
                raise InputError(f"{file.path}: no row is left for {split} episodes; at least 3 tasks are needed")
            return rows[rng.integers(len(rows), size=(s.slots, s.users))]
        bits = s.task_mbit * 1e6 * np.array([1 - s.task_spread, 1 + s.task_spread])
        low, high = np.array([bits, s.task_cycles_per_bit, s.task_deadline_s]).T
        return rng.uniform(low, high, (s.slots, s.users, 3))


def deal(items: Floats, at_least: int) -> dict[Split, Floats]:
    """The last fifth for test, the fifth before it for validation, the rest for training."""
    size = max(at_least, len(items) // 5)
    return {"test": items[-size:], "validation": items[-2 * size : -size], "train": items[: -2 * size]}


def deal_tasks(rows: Floats) -> dict[Split, Floats]:
    """Divide tasks among the splits in the same shares as `deal`, whatever the order of the rows.

    The rows are sorted and cut into runs. Each run gives one row to the test split and one to validation, so each split
    has tasks of all sizes.
    """
    ordered = rows[np.lexsort(rows.T[::-1])]
    rng = np.random.default_rng(0)
    runs = np.array_split(np.arange(len(rows)), max(1, len(rows) // 5))
    # Of every five runs, each starts at another place, so that no split tends to the small or the large tasks.
    turns = np.concatenate([rng.permutation(5) for _ in range(0, len(runs), 5)])
    runs = [np.roll(run, -turn) for run, turn in zip(runs, turns, strict=False)]
    dealt: dict[Split, slice] = {"test": slice(1), "validation": slice(1, 2), "train": slice(2, None)}
    return {split: ordered[np.concatenate([run[own] for run in runs])] for split, own in dealt.items()}


def gauss_markov_xy(start_xy: Floats, area_xy: Floats, scenario: Scenario, rng: np.random.Generator) -> Floats:
    """[N, M, 2] Positions from `start_xy` [M, 2], inside the corners `area_xy` [2, 2].

    Each slot a user moves by v slot_s along its heading, then both follow
    x <- mu x + (1 - mu) mean + sqrt(1 - mu^2) noise, with v kept at 0 or above.
    """
    users = len(start_xy)
    mean = np.stack([np.full(users, scenario.mean_speed_mps), rng.uniform(0, 2 * np.pi, users)])
    correlation = np.array([[scenario.speed_memory], [scenario.heading_memory]])
    std = np.sqrt(1 - correlation**2) * [[scenario.speed_noise_mps], [scenario.heading_noise_rad]]
    pull = (1 - correlation) * mean + std * rng.standard_normal((scenario.slots - 1, 2, users))
    state = np.empty((scenario.slots, 2, users))
    state[0] = mean
    for slot in range(1, scenario.slots):
        state[slot] = correlation * state[slot - 1] + pull[slot - 1]
        np.maximum(state[slot, 0], 0, out=state[slot, 0])
    speed_mps = state[:-1, 0]
    heading_rad = state[:-1, 1]
    step_m = (speed_mps * scenario.slot_length_s)[..., None] * np.stack([np.cos(heading_rad), np.sin(heading_rad)], -1)
    free_xy = np.concatenate([start_xy[None], start_xy + step_m.cumsum(axis=0)])
    # Folding the free path into the area mirrors position, heading and mean heading at each edge.
    size_m = area_xy[1] - area_xy[0]
    folded: Floats = area_xy[1] - np.abs((free_xy - area_xy[0]) % (2 * size_m) - size_m)
    return folded
