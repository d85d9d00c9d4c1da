"""One episode's inputs for the offloading problems, and batches of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cache, cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from dtmec_ray import limits
from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.constants import Constants
from dtmec_ray.problems.offloading.twin_error import CpuErrors

CPUS = ("user", "device", "uav")
Axes = str | Mapping[str, str]
WORKLOAD = ("user_xy", "task_bits", "task_cycles_per_bit", "task_deadline_s")


class Mode(IntEnum):
    """Where a task goes."""

    LOCAL = 0
    DEVICE = 1
    UAV = 2
    RELAY = 3
    DROPPED = 4


def axes(letters: Axes) -> dict[str, Axes]:
    """Declares an instance's array: a letter of N, M, K, Q, U or 2 for each axis, or by name for several arrays.

    Slicing, stacking and files all follow from this. An array that starts with N is one per slot.
    """
    return {"axes": letters}


def map_arrays(function: Callable[[list[Floats]], Floats], trees: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Apply `function` to the list of corresponding arrays in `trees`, for each place in the nested mappings."""
    return {
        name: map_arrays(function, [tree[name] for tree in trees])
        if isinstance(value, Mapping)
        else function([tree[name] for tree in trees])
        for name, value in trees[0].items()
    }


@dataclass(frozen=True, eq=False)
class Instance:
    """N slots of M users among K devices and Q hover points. Task t is user `t % M` in slot `t // M`."""

    problem: ClassVar[str]
    max_points: ClassVar[int]

    constants: Constants
    base_station_xy: Floats = field(metadata=axes("2"))
    device_xy: Floats = field(metadata=axes("K2"))
    hover_xy: Floats = field(metadata=axes("Q2"))
    uav_start: int | tuple[int, ...]
    user_xy: Floats = field(metadata=axes("NM2"))
    task_bits: Floats = field(metadata=axes("NM"))
    task_cycles_per_bit: Floats = field(metadata=axes("NM"))
    task_deadline_s: Floats = field(metadata=axes("NM"))
    deviation_hz: dict[str, Floats] = field(metadata=axes(dict.fromkeys(CPUS, "NM")))
    twin_error: CpuErrors | None = None
    excerpt: bool = False  # True for slots that were combined only to compute their costs.

    def __post_init__(self) -> None:
        self.check_size(self.slots, self.users, self.devices, self.points)
        for point in np.atleast_1d(self.uav_start):
            if not 0 <= point < self.points:
                raise InputError(f"uav_start: {point} is not one of the {self.points} hover points")
        for name in ("task_bits", "task_cycles_per_bit", "task_deadline_s"):
            _require(getattr(self, name), getattr(self, name) > 0, name, "must be above 0")
        longest_s, span = self.longest_deadline
        fits = self.task_deadline_s <= longest_s * (1 + 1e-9)
        _require(self.task_deadline_s, fits, "task_deadline_s", f"is longer than {span} of {longest_s:g} s")
        for cpu, deviation_hz in self.deviation_hz.items():
            cap_hz = getattr(self.constants, f"{cpu}_max_cpu_hz")
            _require(
                deviation_hz,
                deviation_hz < cap_hz,
                f"deviation_hz.{cpu}",
                f"leaves no CPU under the cap of {cap_hz:g} Hz",
            )

    @classmethod
    def check_size(cls, slots: int, users: int, devices: int, points: int) -> None:
        """Refuse an instance whose options would not fit in memory."""
        if points > cls.max_points:
            raise InputError(f"{points} hover points are over the limit of {cls.max_points}")
        size = slots * users * (1 + devices + 2 * points)
        if size > limits.MAX_TASK_OPTIONS:
            raise InputError(f"slots x users x options is {size:,}, over the limit of {limits.MAX_TASK_OPTIONS:,}")

    @classmethod
    @cache
    def declared_arrays(cls) -> dict[str, Axes]:
        """The axes of each field that holds arrays."""
        for each in fields(cls):
            if "ndarray" in str(each.type).lower() and "axes" not in each.metadata:
                raise TypeError(f"{cls.__name__}.{each.name} must declare its axes with field(metadata=axes(...))")
        return {each.name: each.metadata["axes"] for each in fields(cls) if "axes" in each.metadata}

    def per_slot(self) -> dict[str, Any]:
        """The fields whose arrays have the slots as their first axis."""
        found = {}
        for name, letters in self.declared_arrays().items():
            first = letters if isinstance(letters, str) else next(iter(letters.values()))
            if first.startswith("N") and getattr(self, name) is not None:
                found[name] = getattr(self, name)
        return found

    def with_rows(self, **arrays: Any) -> Self:
        """The same map with these rows of tasks. The result is not an episode."""
        return replace(self, excerpt=True, **arrays)

    def of_slots(self, slots: Sequence[int], **changes: Any) -> Self:
        """An instance of these slots. It holds copies, and no hidden error."""
        arrays = map_arrays(lambda one: one[0][list(slots)], [self.per_slot()])
        if self.twin_error:
            arrays["twin_error"] = CpuErrors.beliefs([(self.twin_error, slot) for slot in slots])
        return self.with_rows(**arrays | changes)

    def map_warnings(self) -> list[str]:
        """Warnings about the map, for an instance that comes from a file."""
        return []

    def only_slot(self, slot: int) -> Self:
        """What a causal policy may know of a slot."""
        return self.of_slots([slot])

    def imagined(self, *workload: Any, **changes: Any) -> Self:
        """The first slot with another `WORKLOAD`: positions [F, M, 2], and tasks that broadcast to [F, M]."""
        user_xy = np.array(workload[0], dtype=np.float64).reshape(-1, self.users, 2)
        tasks = (np.broadcast_to(values, user_xy.shape[:2]).astype(np.float64) for values in workload[1:])
        arrays = dict(zip(WORKLOAD, (user_xy, *tasks), strict=True))
        return self.of_slots([0] * len(user_xy), **arrays | changes)

    def belief(self, slot: int = 0) -> tuple[dict[str, Floats], float]:
        """The mean of each CPU's error, by kind, and their standard deviation; 0 for a twin that is never wrong."""
        if errors := self.twin_error:
            return {cpu: mean[slot].copy() for cpu, mean in errors.mean.items()}, float(errors.std[slot])
        return dict(zip(CPUS, map(np.zeros, (self.users, self.devices, self.uavs)), strict=True)), 0.0

    def shares_layout(self, other: "Instance") -> bool:
        """Whether the two instances can be played in one batch."""
        sizes = [
            (i.constants, i.task_bits.shape, i.uav_start, i.twin_error is None, list(i.per_slot()))
            for i in (self, other)
        ]
        places = ("base_station_xy", "device_xy", "hover_xy")
        return sizes[0] == sizes[1] and all(np.array_equal(getattr(self, xy), getattr(other, xy)) for xy in places)

    @property
    def slots(self) -> int:
        return int(self.task_bits.shape[0])

    @property
    def users(self) -> int:
        return int(self.task_bits.shape[1])

    @property
    def tasks(self) -> int:
        return self.task_bits.size

    @property
    def devices(self) -> int:
        return len(self.device_xy)

    @property
    def uavs(self) -> int:
        return len(self.uav_start) if isinstance(self.uav_start, tuple) else 1

    @property
    def points(self) -> int:
        return len(self.hover_xy)

    @property
    def options(self) -> int:
        return 1 + self.devices + 2 * self.points

    @property
    def longest_deadline(self) -> tuple[float, str]:
        """The longest allowed deadline in seconds, and its description for messages."""
        return self.constants.slot_s, "a slot"

    @cached_property
    def poll_s(self) -> Floats:
        """[N M] Time that each task's user spends at full power before the task starts."""
        return np.zeros(self.tasks)

    @property
    def splits(self) -> bool:
        """Whether a task may be split between its user and a server."""
        return False

    def uplink_gain(self, mode: Mode, task: Ints, target: Ints, uav: Ints | int | None) -> Floats | None:
        """The fading of these tasks' links to their servers; None if there is none."""
        return None

    @property
    def hover_w(self) -> float:
        """The power that a task pays for as long as a UAV serves it."""
        return 0.0

    @property
    def latency_w(self) -> float:
        """What each second of a task's latency adds to the objective, without being energy."""
        return 0.0


def _require(values: Floats, holds: np.ndarray, name: str, cause: str) -> None:
    if not holds.all():
        slot, user = np.argwhere(~holds)[0]
        raise InputError(f"{name}[{slot}][{user}]: {values[slot, user]:g} {cause}")


InstanceT = TypeVar("InstanceT", bound=Instance)


class InstanceBatch(Generic[InstanceT]):
    """E instances with the same layout. `arrays` stacks each of their per-slot arrays as [E, N, ...]."""

    def __init__(self, instances: Sequence[InstanceT]) -> None:
        self.instances = instances
        self.size = len(instances)
        self.arrays = map_arrays(np.stack, [instance.per_slot() for instance in instances])

    def tasks_in(self, slot: int) -> InstanceT:
        """That slot's tasks with a row for each episode, as cost functions take them. It has no hidden error."""
        arrays = map_arrays(lambda stacked: stacked[0][:, slot].copy(), [self.arrays])
        if errors := [(instance.twin_error, slot) for instance in self.instances if instance.twin_error]:
            arrays["twin_error"] = CpuErrors.beliefs(errors)
        return self.instances[0].with_rows(**arrays)
