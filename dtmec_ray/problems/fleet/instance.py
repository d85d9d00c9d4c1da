"""An instance of the fleet problem: its constants, and the moves that its UAVs have."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Literal, NamedTuple, cast

import numpy as np
from pydantic import Field
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dtmec_ray import limits
from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.config.schema import Count, Number, Section, Speed, Watts
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.constants import Constants, Hardware
from dtmec_ray.problems.offloading.instance import Instance, Mode, axes

_PAPERS_ALONE = {
    "user_budget_j": "budgets",
    "device_budget_j": "budgets",
    "uav_budget_j": "budgets",
    "poll_bits": "polling",
    "start_cpu_share": "allocation but joint",
    "turn_s": "turns; set slot_s",
    "uav_fly_power_w": "fixed power in flight; set rotor and flight_weight",
    "uav_hover_power_w": "fixed hover power; set rotor and flight_weight",
}
_Positive = Annotated[Number, Field(gt=0)]
NO_SPLIT_UNDER_ERROR = (
    "offloading: partial does not go with twin_error, since no allocation splits a task under uncertainty"
)
_SHARED = ("bandwidth_hz", "noise_w", "uav_max_power_w", "uav_max_cpu_hz")
_LEAST_GAIN = 1e-30
_TOLERANCE = 1e-9


class Rotor(Section):
    """A rotary wing, after Zeng, Xu and Zhang, 2019."""

    first_fields = (
        "blade_power_w", "induced_power_w", "tip_speed_mps", "induced_speed_mps", "drag_ratio", "air_density_kg_m3",
        "solidity", "disc_area_m2",
    )  # fmt: skip

    blade_power_w: Watts = Field(79.856, ge=0)  # P0
    induced_power_w: Watts = Field(88.628, ge=0)  # Pi
    tip_speed_mps: Speed = Field(120.0, gt=0)  # Utip
    induced_speed_mps: Speed = Field(4.03, gt=0)  # v0
    drag_ratio: Number = Field(0.6, ge=0)  # d0
    air_density_kg_m3: _Positive = 1.225
    solidity: _Positive = 0.05  # s
    disc_area_m2: _Positive = 0.503  # A

    def power_w(self, speed_mps: Floats) -> Floats:
        """P0 (1 + 3 v^2/Utip^2) + Pi sqrt(sqrt(1 + v^4/(4 v0^4)) - v^2/(2 v0^2)) + d0 rho s A v^3 / 2."""
        half = speed_mps**2 / (2 * self.induced_speed_mps**2)
        drag_kg_m = self.drag_ratio * self.air_density_kg_m3 * self.solidity * self.disc_area_m2 / 2
        blades_w = self.blade_power_w * (1 + 3 * (speed_mps / self.tip_speed_mps) ** 2)
        # 1 / (root + half) is root - half, without the cancellation at high speed.
        return blades_w + self.induced_power_w / np.sqrt(np.sqrt(1 + half**2) + half) + drag_kg_m * speed_mps**3


class FleetHardware(Hardware):
    """Channels, the rotor, and the objective's weights."""

    foreign_keys = {key: f"problem: fleet has no {what}" for key, what in _PAPERS_ALONE.items()}  # noqa: RUF012

    uav_channels: Count = Field(5, description="The most tasks that a UAV serves in a slot.")
    sharing: Literal["seats", "equal"] = Field(
        "seats", description="seats: each task has a UAV's whole band, CPU and power. equal: its tasks share them."
    )
    offloading: Literal["binary", "partial"] = Field(
        "binary", description="binary: a task runs in one place. partial: it is split between its user and a server."
    )
    latency_weight_w: Watts = Field(
        0.2, ge=0, description="Added to the objective for each second of a task's latency."
    )
    flight_weight: Number = Field(
        0.002, ge=0, description="The share of the propulsion energy that the objective counts."
    )
    rotor: Rotor = Field(Rotor(), description="Propulsion power against speed.")


class FleetConstants(FleetHardware, Constants):
    """The `constants` of an instance."""

    stated = (
        "bandwidth_hz", "ref_gain", "ground_exponent", "air_channel", "carrier_hz", "noise_w", "miss_penalty_j",
        "user_max_power_w", "user_max_cpu_hz", "user_kappa", "device_max_cpu_hz", "device_kappa",
        "uav_max_power_w", "uav_max_cpu_hz", "uav_kappa", "uav_altitude_m", "uav_speed_mps",
        "uav_channels", "latency_weight_w", "flight_weight", "slot_s",
    )  # fmt: skip


class Moves(NamedTuple):
    """Every move of one slot, ordered by origin: those from point q are `first[q]` up to `first[q + 1]`."""

    first: Ints  # [Q + 1]
    target: Ints
    cost_j: Floats

    def targets(self, point: int) -> Ints:
        return self.target[self.first[point] : self.first[point + 1]]


@dataclass(frozen=True, eq=False)
class Reach:
    """Hover points [Q, 2], the points at which UAVs start, and how far one flies in a slot."""

    hover_xy: Floats
    starts: tuple[int, ...]
    distance_m: float

    @cached_property
    def moves(self) -> tuple[Ints, Ints]:
        """`first` [Q + 1] and `target`: the moves from point q lead to `target[first[q] : first[q + 1]]`."""
        tree = KDTree(self.hover_xy)
        radius_m = self.distance_m * (1 + _TOLERANCE)
        if (count := tree.count_neighbors(tree, radius_m)) > limits.MAX_FLEET_MOVES:
            raise InputError(
                f"hover_points: {count:,} moves in a slot are over the limit of {limits.MAX_FLEET_MOVES:,}"
            )
        near = tree.query_ball_point(self.hover_xy, radius_m, return_sorted=True)
        return np.cumsum([0, *map(len, near)]), np.concatenate(near).astype(np.int64)

    def reachable(self) -> Bools:
        """[Q] The points that some UAV can get to, in any number of slots."""
        first, target = self.moves
        _, island = connected_components(csr_array((np.ones(len(target)), target, first)), directed=False)
        return np.isin(island, island[[point for point in self.starts if point < len(island)]])

    def is_stuck(self) -> bool:
        """Whether no UAV has a move that leaves its start."""
        first, _ = self.moves
        return self.distance_m > 0 and all(
            first[point + 1] - first[point] == 1 for point in self.starts if point < len(self.hover_xy)
        )

    def warnings(self, size_m: Floats) -> list[str]:
        """Warn if some points of a map of this width and height are unreachable, and suggest a setting that works."""
        reachable = self.reachable()
        if reachable.all() or not reachable.any():  # An invalid start is refused elsewhere.
            return []
        gap_m = KDTree(self.hover_xy[reachable]).query(self.hover_xy[~reachable])[0].min()
        # Two thirds of the reach leave a UAV its diagonal moves too.
        step_m = float(f"{self.distance_m * 2 / 3:.2g}")
        advice = f"set hover_points: {{step_m: {step_m:g}}}"
        if np.prod(np.ceil(size_m / step_m)) > limits.MAX_FLEET_POINTS:
            advice += f", and crop this large map with a region or area_m of {100 * step_m:g} m a side"
        return [
            f"hover_points: {reachable.sum():,} of {len(reachable):,} hover points can be reached from uav_start. "
            f"The next needs a step of {gap_m:,.0f} m, and a UAV's reach is {self.distance_m:g} m a slot; {advice}"
        ]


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
