"""One slot of several episodes."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.costs import option_costs
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.offloading.instance import InstanceBatch

if TYPE_CHECKING:
    from dtmec_ray.problems.fleet.costs.compiled_costs import CompiledCosts


class Episodes:
    """E episodes on one map. All that no action changes is computed at once. Arrays are [N, E, ...]."""

    def __init__(self, instances: Sequence[FleetInstance], allocation: str) -> None:
        self.instances = instances
        self.allocation = allocation
        self.batch = InstanceBatch(instances)
        arrays = self.batch.arrays
        c = instances[0].constants
        bits, cycles_per_bit, deadline_s = (arrays[f"task_{name}"] for name in ("bits", "cycles_per_bit", "deadline_s"))
        needs = (bits * cycles_per_bit / deadline_s / c.user_max_cpu_hz, bits / deadline_s / c.bandwidth_hz)
        self.task = _slots_first(np.log(np.stack([*needs, deadline_s / c.slot_s], axis=-1)))
        self.user_xy = _slots_first(arrays["user_xy"])

    @functools.cached_property
    def compiled(self) -> "CompiledCosts | None":
        """The compiled costs, if the allocation is plain `joint`."""
        if not option_costs.is_joint(self.instances[0], self.allocation):
            return None
        from dtmec_ray.problems.fleet.costs.compiled_costs import CompiledCosts

        return CompiledCosts.of(self.instances)

    @functools.cached_property
    def ground_j(self) -> Floats:
        """[N, E, M, 1 + K] Each task's cost locally and on each device."""
        if self.compiled:
            return self.compiled.ground_j().reshape(*self.task.shape[:3], -1)
        return np.stack([option_costs.ground_costs_j(each, self.allocation) for each in self.instances], axis=1)


def _slots_first(array: Floats) -> Floats:
    return np.ascontiguousarray(array.swapaxes(0, 1))


class SlotBatch:
    """The present slot of E episodes. It gives nothing of a later one. Every array has the episodes first."""

    def __init__(self, episodes: Episodes, slot: int) -> None:
        self._episodes = episodes
        self._slot = slot
        self.user_xy = episodes.user_xy[slot]  # [E, M, 2]
        # [E, M, 3] The logarithms of the shares of its user's CPU, of a band and of the slot that a task has or needs.
        self.task = episodes.task[slot]

    @functools.cached_property
    def tasks(self) -> FleetInstance:
        """This slot's tasks as an instance for the cost functions, with one row for each episode."""
        return self._episodes.batch.tasks_in(self._slot)

    @property
    def belief(self) -> tuple[dict[str, Floats], Floats]:
        """The mean of the twin's error by kind of CPU, [E, M], [E, K] and [E, U], and its standard deviation [E]."""
        if errors := self.tasks.twin_error:
            return errors.mean, errors.std
        counts = {"user": self.tasks.users, "device": self.tasks.devices, "uav": self.tasks.uavs}
        size = len(self.task)
        return {cpu: np.zeros((size, count)) for cpu, count in counts.items()}, np.zeros(size)

    @property
    def log_fading(self) -> dict[str, Floats]:
        """The log fading gains of the links `air` [E, M, U] and `device` [E, M, K]."""
        return {link: np.log(gains) for link, gains in self.tasks.fading_gains().items()}

    @property
    def ground_j(self) -> Floats:
        """[E, M, 1 + K] Each task's cost locally and on each device."""
        costs_j: Floats = self._episodes.ground_j[self._slot]
        return costs_j

    def air_costs_j(self, points: Ints) -> Floats:
        """[L, E, M, 2 U] Each task's cost on each UAV at `points` [E, U], and relayed by each."""
        if compiled := self._compiled():
            return compiled.route_j(points)
        return option_costs.route_costs_j(self.tasks, points, self._episodes.allocation)

    def split_costs_j(self, points: Ints, options: Ints, shares: Floats) -> Floats:
        """[E, M] Each task's cost with these options and shares."""
        compiled = self._compiled()
        assert compiled, "only the compiled allocation splits tasks"
        costs_j: Floats = compiled.runs(points, options, shares)[0].cost_j.reshape(options.shape)
        return costs_j

    def _compiled(self) -> "CompiledCosts | None":
        first = self._slot * len(self.task)
        compiled = self._episodes.compiled
        return compiled and compiled.rows(slice(first, first + len(self.task)))
