"""An instance of the fleet problem, and the moves that its UAVs have."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from dtmec_ray import limits
from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.model.instance import Instance, Mode
from dtmec_ray.problems.fleet.constants import FleetConstants
from dtmec_ray.problems.fleet.reach import Reach


class Moves(NamedTuple):
    """Every move of one slot, ordered by origin: those from point q are `first[q]` up to `first[q + 1]`."""

    first: Ints  # [Q + 1]
    target: Ints
    cost_j: Floats

    def targets(self, point: int) -> Ints:
        return self.target[self.first[point] : self.first[point + 1]]


@dataclass(frozen=True, eq=False)
class FleetInstance(Instance):
    """A task's options are numbered: 0 local, then the K devices, each of the U UAVs, and the relay via each."""

    problem = "fleet"
    max_points = limits.MAX_FLEET_POINTS

    constants: FleetConstants
    uav_start: tuple[int, ...]

    def __post_init__(self) -> None:
        if not isinstance(self.uav_start, tuple) or not 0 < len(self.uav_start) <= limits.MAX_UAVS:
            raise InputError(f"uav_start: expected a list with a hover point for each of 1 to {limits.MAX_UAVS} UAVs")
        super().__post_init__()
        if not self.excerpt:
            check_fleet_size(self.tasks, self.devices, self.points, self.uavs, self.channels, bool(self.twin_error))

    @property
    def channels(self) -> int:
        """Those of one UAV that can be filled."""
        return min(self.constants.uav_channels, self.users)

    @property
    def latency_w(self) -> float:
        return self.constants.latency_weight_w

    @cached_property
    def moves(self) -> Moves:
        first, target = self._reach.moves
        return Moves(first, target, self.flight_j(np.repeat(np.arange(self.points), np.diff(first)), target))

    @cached_property
    def _reach(self) -> Reach:
        return Reach(self.hover_xy, self.uav_start, self.constants.uav_speed_mps * self.constants.slot_s)

    def map_warnings(self) -> list[str]:
        return self._reach.warnings(np.ptp(self.hover_xy, axis=0))

    def destinations(self, route: Ints, options: Ints) -> tuple[Ints, Ints, Ints]:
        """[tasks] The mode, the device or hover point, and the UAV of `options` [N, M] under `route` [N, U]."""
        option, uavs = options.ravel(), self.uavs
        mode = np.repeat([Mode.LOCAL, Mode.DEVICE, Mode.UAV, Mode.RELAY], [1, self.devices, uavs, uavs])[option]
        uav = np.where(option > self.devices, (option - 1 - self.devices) % uavs, -1)
        return mode, np.where(uav >= 0, route[np.arange(self.tasks) // self.users, uav], option - 1), uav

    def flight_j(self, origin: Ints, target: Ints) -> Floats:
        """What the objective counts for one slot's flight between these points; equal ones mean hovering."""
        c = self.constants
        speed_mps = np.linalg.norm(self.hover_xy[origin] - self.hover_xy[target], axis=-1) / c.slot_s
        return c.flight_weight * c.slot_s * c.rotor.power_w(cast(Floats, speed_mps))


def check_fleet_size(tasks: int, devices: int, points: int, uavs: int, channels: int, twin_error: bool) -> None:
    """Refuse a fleet whose tables would not fit in memory. Under a twin's error each UAV has a table of its own."""
    sizes = (
        ("(devices + 2 x uavs)", devices + 2 * uavs, limits.MAX_FLEET_SERVER_OPTIONS),
        ("(devices + uavs x uav_channels)", devices + uavs * channels, limits.MAX_TASK_OPTIONS),
        ("hover points x uavs, under twin_error,", points * uavs if twin_error else 0, limits.MAX_FLEET_TABLE_CELLS),
    )
    for what, for_each_task, limit in sizes:
        if (size := tasks * for_each_task) > limit:
            raise InputError(f"slots x users x {what} is {size:,}, over the limit of {limit:,}")
