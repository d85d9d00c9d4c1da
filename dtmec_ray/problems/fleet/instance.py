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

_REACH_TOLERANCE = 1e-9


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

    @property
    def seats(self) -> int:
        """Those of one UAV that can be filled."""
        return min(self.constants.uav_channels, self.users)

    @property
    def latency_w(self) -> float:
        return self.constants.latency_weight_w

    @cached_property
    def moves(self) -> Moves:
        from scipy.spatial import KDTree

        tree = KDTree(self.hover_xy)
        reach_m = self.constants.uav_speed_mps * self.constants.slot_s * (1 + _REACH_TOLERANCE)
        if (count := tree.count_neighbors(tree, reach_m)) > limits.MAX_FLEET_MOVES:
            raise InputError(
                f"hover_points: {count:,} moves in a slot are over the limit of {limits.MAX_FLEET_MOVES:,}"
            )
        near = tree.query_ball_point(self.hover_xy, reach_m, return_sorted=True)
        counts, target = [len(some) for some in near], np.concatenate(near).astype(np.int64)
        return Moves(np.cumsum([0, *counts]), target, self.flight_j(np.repeat(np.arange(self.points), counts), target))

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
