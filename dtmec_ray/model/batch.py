"""Several instances on one map, with an axis for the episodes."""

from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from dtmec_ray.model.instance import Instance, map_arrays
from dtmec_ray.model.twin_error import CpuErrors

InstanceT = TypeVar("InstanceT", bound=Instance)


class InstanceBatch(Generic[InstanceT]):
    """`arrays` has each array per slot of E instances as [E, N, ...]."""

    def __init__(self, instances: Sequence[InstanceT]) -> None:
        self.instances, self.size = instances, len(instances)
        self.arrays = map_arrays(np.stack, [instance.per_slot() for instance in instances])

    def tasks_in(self, slot: int) -> InstanceT:
        """That slot's tasks with a row for each episode, as cost functions take them. It has no hidden error."""
        arrays = map_arrays(lambda stacked: stacked[0][:, slot].copy(), [self.arrays])
        if errors := [(instance.twin_error, slot) for instance in self.instances if instance.twin_error]:
            arrays["twin_error"] = CpuErrors.beliefs(errors)
        return self.instances[0].with_rows(**arrays)
