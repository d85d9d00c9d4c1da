"""One slot of several episodes."""

from dataclasses import dataclass

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.model.batch import InstanceBatch
from dtmec_ray.problems.fleet import costs
from dtmec_ray.problems.fleet.instance import FleetInstance


@dataclass(frozen=True, eq=False)
class SlotBatch:
    """The present slot of E episodes on one map, and nothing of a later one. Every array has the episodes first."""

    user_xy: Floats  # [E, M, 2]
    task_bits: Floats  # [E, M]
    task_cycles_per_bit: Floats  # [E, M]
    task_deadline_s: Floats  # [E, M]
    error_mean: dict[str, Floats]  # By kind of CPU: [E, M], [E, K] and [E, U].
    error_std: Floats  # [E]
    _tasks: FleetInstance  # The cost functions take rows of tasks, whatever the rows are. Here each is an episode.

    @classmethod
    def of(cls, episodes: InstanceBatch[FleetInstance], slot: int) -> "SlotBatch":
        tasks = episodes.tasks_in(slot)
        if errors := tasks.twin_error:
            mean, std = errors.mean, errors.std
        else:
            counts = {"user": tasks.users, "device": tasks.devices, "uav": tasks.uavs}
            mean, std = {cpu: np.zeros((episodes.size, n)) for cpu, n in counts.items()}, np.zeros(episodes.size)
        return cls(tasks.user_xy, tasks.task_bits, tasks.task_cycles_per_bit, tasks.task_deadline_s, mean, std, tasks)

    def episode(self, number: int) -> FleetInstance:
        """That episode's slot, as an instance of one slot."""
        return self._tasks.only_slot(number)

    def ground_costs_j(self, allocation: str) -> Floats:
        """[E, M, 1 + K] Locally, and on each device."""
        return costs.ground_costs_j(self._tasks, allocation)

    def air_costs_j(self, points: Ints, allocation: str) -> Floats:
        """[E, M, 2 U] On each UAV at `points` [E, U], and relayed by each."""
        return costs.route_costs_j(self._tasks, points, allocation)
