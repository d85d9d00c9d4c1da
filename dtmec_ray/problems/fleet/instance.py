"""An instance of the fleet problem, and the moves that its UAVs have."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.constants import FleetConstants
from dtmec_ray.problems.fleet.reach import Reach
from dtmec_ray.problems.offloading import limits
from dtmec_ray.problems.offloading.instance import Instance, Mode, axes

NO_SPLIT_UNDER_ERROR = (
    "offloading: partial does not go with twin_error, since no allocation splits a task under uncertainty"
)
_SHARED = ("bandwidth_hz", "noise_w", "uav_max_power_w", "uav_max_cpu_hz")
_LEAST_GAIN = 1e-30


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
    # Power gains of the links to each UAV and each device.
    fading: dict[str, Floats] | None = field(default=None, metadata=axes({"air": "NMU", "device": "NMK"}))

    def __post_init__(self) -> None:
        if not isinstance(self.uav_start, tuple) or not 0 < len(self.uav_start) <= limits.MAX_UAVS:
            raise InputError(f"uav_start: expected a list with a hover point for each of 1 to {limits.MAX_UAVS} UAVs")
        super().__post_init__()
        if self.excerpt:
            return
        check_fleet_size(self.tasks, self.devices, self.points, self.uavs, self.channels, self.loads, self.uavs_differ)
        if self.splits and self.twin_error:
            raise InputError(f"constants.{NO_SPLIT_UNDER_ERROR}")
        for link, gains in (self.fading or {}).items():
            if (wrong := gains < _LEAST_GAIN).any():
                place = "".join(f"[{index}]" for index in np.argwhere(wrong)[0])
                cause = f"must be {_LEAST_GAIN:g} or above; it is a factor on power, not in dB"
                raise InputError(f"fading.{link}{place}: {gains[wrong][0]:g} {cause}")

    @property
    def splits(self) -> bool:
        return self.constants.offloading == "partial"

    @property
    def loads(self) -> int:
        """L, the number of a UAV's loads at which its tasks have different costs."""
        return self.channels if self.constants.sharing == "equal" else 1

    @property
    def uavs_differ(self) -> bool:
        """Whether two UAVs at one point can have different costs."""
        return bool(self.twin_error or self.fading)

    def load_of(self, uav: Ints) -> Ints:
        """[tasks] The number of tasks that share each task's UAV; 1 under `sharing: seats` and on the ground."""
        return loads_of(uav.reshape(-1, self.users)).ravel() if self.loads > 1 else np.ones_like(uav)

    def at_loads(self) -> list["FleetInstance"]:
        """For each load k, the instance as one task on such a UAV sees it: with 1/k of the band, power and CPU."""
        found = [self]
        for load in range(2, self.loads + 1):
            constants = self.constants.model_copy(update={key: getattr(self.constants, key) / load for key in _SHARED})
            deviation_hz = self.deviation_hz | {"uav": self.deviation_hz["uav"] / load}
            found.append(replace(self, constants=constants, deviation_hz=deviation_hz, excerpt=True))
        return found

    def fading_gains(self) -> dict[str, Floats]:
        """`fading`, or gains of 1."""
        slots_users = self.task_bits.shape
        return self.fading or {
            "air": np.ones((*slots_users, self.uavs)),
            "device": np.ones((*slots_users, self.devices)),
        }

    def uplink_gain(self, mode: Mode, task: Ints, target: Ints, uav: Ints | int | None) -> Floats | None:
        link, server = ("device", target) if mode == Mode.DEVICE else ("air", uav)
        if self.fading is None or server is None:
            return None
        gain: Floats = self.fading[link][task // self.users, task % self.users, server]
        return gain

    @property
    def channels(self) -> int:
        """The number of a UAV's channels that can be in use at once."""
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
        option = options.ravel()
        uavs = self.uavs
        mode = np.repeat([Mode.LOCAL, Mode.DEVICE, Mode.UAV, Mode.RELAY], [1, self.devices, uavs, uavs])[option]
        uav = self.uav_of(option)
        return mode, np.where(uav >= 0, route[np.arange(len(option)) // self.users, uav], option - 1), uav

    def uav_of(self, options: Ints) -> Ints:
        """The UAV that each option uses, or -1."""
        return np.where(options > self.devices, (options - 1 - self.devices) % self.uavs, -1)

    def flight_j(self, origin: Ints, target: Ints) -> Floats:
        """What the objective counts for one slot's flight between these points; equal ones mean hovering."""
        c = self.constants
        speed_mps = np.linalg.norm(self.hover_xy[origin] - self.hover_xy[target], axis=-1) / c.slot_s
        return c.flight_weight * c.slot_s * c.rotor.power_w(cast(Floats, speed_mps))


def check_fleet_size(
    tasks: int, devices: int, points: int, uavs: int, channels: int, loads: int, uavs_differ: bool
) -> None:
    """Refuse a fleet whose tables would not fit in memory. There is one for each load, and each UAV if they differ."""
    by_load = " x uav_channels" if loads > 1 else ""
    by_uav = " x uavs, under twin_error or fading," if uavs_differ else ""
    cells = points * loads * (uavs if uavs_differ else 1)
    sizes = (
        (f"(devices + 2 x uavs{by_load})", devices + 2 * uavs * loads, limits.MAX_FLEET_SERVER_OPTIONS),
        ("(devices + uavs x uav_channels)", devices + uavs * channels, limits.MAX_TASK_OPTIONS),
        (f"hover points{by_load}{by_uav}", cells, limits.MAX_FLEET_TABLE_CELLS),
    )
    for what, for_each_task, limit in sizes:
        if (size := tasks * for_each_task) > limit:
            raise InputError(f"slots x users x {what} is {size:,}, over the limit of {limit:,}")


def loads_of(uav: Ints) -> Ints:
    """[N, M] How many of a slot's tasks use each task's UAV; 1 for a task whose `uav` [N, M] is below 0."""
    numbered = uav.clip(min=0) + np.arange(len(uav))[:, None] * (1 + uav.max(initial=0))
    return np.where(uav >= 0, np.bincount(numbered[uav >= 0], minlength=1 + numbered.max())[numbered], 1)
