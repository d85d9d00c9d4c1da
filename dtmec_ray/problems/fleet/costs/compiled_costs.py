"""Costs from the compiled `joint`, for a twin that is never wrong. They agree with `array_costs` to rounding.

The kernels run `task_run` over many tasks and servers. Their `tasks` has a row for each task: its bits, cycles and
deadline, and the real top speeds of its user, a device and a UAV. A signal is the signal-to-noise ratio for each watt,
on the whole band.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.compiling import compiled, inner
from dtmec_ray.problems.fleet.costs.task_run import (
    Cpu,
    Link,
    Run,
    Server,
    Task,
    best_run,
    link,
    relay_may_win,
    run_at_share,
    run_locally,
)
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.constants import Terrain
from dtmec_ray.problems.offloading.instance import CPUS, Mode

_BLOCK_CELLS = 50_000
_TABLE_TOLERANCE = 3e-3  # For a table's costs.
_COST_TOLERANCE = 1e-8  # For the costs on which a choice is based.
_PLAN_TOLERANCE = 1e-12  # For a plan's durations.
_RUN_FIELDS = len(Run._fields)
_terrain_loss_db = inner(physics.terrain_loss_db)


class Figures(NamedTuple):
    """The constants that these loops read, with the names that they have in the scenario."""

    bandwidth_hz: float
    user_max_power_w: float
    uav_max_power_w: float
    user_kappa: float
    device_kappa: float
    uav_kappa: float
    latency_weight_w: float
    miss_penalty_j: float


@dataclass(eq=False)
class CompiledCosts:
    """N rows of M tasks on one map. A row is a slot, or one episode's present slot."""

    layout: FleetInstance
    figures: Figures
    backhaul_signal: Floats  # [Q]
    tasks: Floats  # [N, M, 6], as the kernels read them.
    user_xy: Floats  # [N, M, 2]
    air_gain: Floats  # [N, M, U]
    device_gain: Floats  # [N, M, K]

    @classmethod
    def of(cls, instances: Sequence[FleetInstance]) -> "CompiledCosts":
        """The rows are the first slot of each instance, then the second of each, and so on."""
        layout = instances[0]
        c = instances[0].constants
        figures = Figures(*(float(getattr(c, name)) for name in Figures._fields))
        stacked = (np.stack(same, axis=1) for same in zip(*map(_arrays, instances), strict=True))
        rows = (array.reshape(layout.slots * len(instances), *array.shape[2:]) for array in stacked)
        return cls(layout, figures, physics.air_snr_per_w(layout.base_station_xy, layout.hover_xy, c), *rows)

    def rows(self, some: slice) -> "CompiledCosts":
        arrays = (self.tasks[some], self.user_xy[some], self.air_gain[some], self.device_gain[some])
        return CompiledCosts(self.layout, self.figures, self.backhaul_signal, *arrays)

    def ground_j(self) -> Floats:
        """[N, M, 1 + K] Each task's cost locally and on each device."""
        signal = self._device_signal().reshape(len(self._flat), self.layout.devices)
        costs_j = ground_j(self._flat, self.figures, self.layout.splits, signal)
        return costs_j.reshape(*self.tasks.shape[:2], -1)

    def route_j(self, route: Ints) -> Floats:
        """[L, N, M, 2 U] Each task's cost on each UAV of `route` [N, U], and relayed by each."""
        signals = self._air_signal(route), self.backhaul_signal[route]
        return route_j(self._flat, self.figures, self.layout.splits, self.layout.loads, *signals)

    def points_j(self, points: Ints, uav: int | None) -> Floats:
        """[L, N, M, P] The cheaper of computing and relaying at each of `points`. Without `uav`, nothing fades."""
        layout = self.layout
        tasks = self._flat
        user_xy = self.user_xy.reshape(-1, 1, 2)
        gain = np.ones((len(tasks), 1)) if uav is None else self.air_gain[..., uav].reshape(-1, 1)
        table_j = np.empty((layout.loads, len(tasks), len(points)))
        rows = max(1, _BLOCK_CELLS // max(1, len(points)))
        for first in range(0, len(tasks), rows):
            some = slice(first, first + rows)
            signal = gain[some] * physics.air_snr_per_w(user_xy[some], layout.hover_xy[points], layout.constants)
            table_j[:, some] = points_j(
                tasks[some], self.figures, layout.splits, layout.loads, signal, self.backhaul_signal[points]
            )
        return table_j.reshape(layout.loads, *self.tasks.shape[:2], len(points))

    def runs(self, route: Ints, options: Ints, shares: Floats | None) -> tuple[Any, Floats, Floats]:
        """A `Run` of arrays [N M] for split tasks with these options [N, M], and the signals of their two links."""
        layout = self.layout
        air_signal = self._air_signal(route)
        by_option = np.concatenate([air_signal[..., :1], self._device_signal(), air_signal, air_signal], axis=2)
        signal = np.take_along_axis(by_option, options[..., None], axis=2).ravel()
        mode, target, uav = layout.destinations(route, options)
        backhaul_signal = self.backhaul_signal[np.where(mode == Mode.RELAY, target, 0)]
        share = np.full(len(mode), np.nan) if shares is None else shares.ravel()
        found = runs(self._flat, self.figures, mode, layout.load_of(uav), share, signal, backhaul_signal)
        return Run(*found), signal, backhaul_signal

    @property
    def _flat(self) -> Floats:
        return self.tasks.reshape(-1, self.tasks.shape[2])

    def _air_signal(self, route: Ints) -> Floats:
        ends_xy = self.user_xy[:, :, None], self.layout.hover_xy.take(route, axis=0)[:, None]
        return self.air_gain * physics.air_snr_per_w(*ends_xy, self.layout.constants, terrain_loss_db)

    def _device_signal(self) -> Floats:
        layout = self.layout
        return self.device_gain * physics.ground_snr_per_w(self.user_xy[:, :, None], layout.device_xy, layout.constants)


def _arrays(instance: FleetInstance) -> tuple[Floats, Floats, Floats, Floats]:
    top_hz = (getattr(instance.constants, f"{cpu}_max_cpu_hz") - instance.deviation_hz[cpu] for cpu in CPUS)
    cycles = instance.task_bits * instance.task_cycles_per_bit
    tasks = np.stack([instance.task_bits, cycles, instance.task_deadline_s, *top_hz], axis=2)
    gains = instance.fading_gains()
    return tasks, instance.user_xy, gains["air"], gains["device"]


@inner
def _task(tasks: Floats, row: int, c: Figures) -> Task:
    cpu = Cpu(c.user_kappa, tasks[row, 3])
    return Task(tasks[row, 0], tasks[row, 1], tasks[row, 2], cpu, c.latency_weight_w, c.miss_penalty_j)


@inner
def _device(tasks: Floats, row: int, c: Figures, signal: float) -> Server:
    uplink = link(signal, c.bandwidth_hz, c.user_max_power_w)
    return Server(uplink, Cpu(c.device_kappa, tasks[row, 4]), uplink, False)


@inner
def _backhaul(c: Figures, signal: float, load: int) -> Link:
    return link(signal * load, c.bandwidth_hz / load, c.uav_max_power_w / load)


@inner
def _uav(tasks: Floats, row: int, c: Figures, signal: float, backhaul: Link, load: int) -> tuple[Server, Server]:
    """A UAV whose band and CPU `load` tasks share: computing, and relaying."""
    uplink = link(signal * load, c.bandwidth_hz / load, c.user_max_power_w)
    cpu = Cpu(c.uav_kappa, tasks[row, 5] / load)
    return Server(uplink, cpu, backhaul, False), Server(uplink, cpu, backhaul, True)


@compiled()
def terrain_loss_db(across_m: Floats, height_m: float, carrier_hz: float, terrain: Terrain) -> Floats:
    """The compiled `physics.terrain_loss_db`. For the few links of one slot, NumPy's overhead dominates."""
    return _terrain_loss_db(across_m, height_m, carrier_hz, terrain)


@compiled()
def ground_j(tasks: Floats, c: Figures, splits: bool, signal: Floats) -> Floats:
    """[T, 1 + K] Each task's cost locally and on the devices of `signal` [T, K]."""
    costs_j = np.empty((len(tasks), 1 + signal.shape[1]))
    for row in range(len(tasks)):
        task = _task(tasks, row, c)
        costs_j[row, 0] = run_locally(task).cost_j
        for device in range(signal.shape[1]):
            server = _device(tasks, row, c, signal[row, device])
            costs_j[row, 1 + device] = best_run(task, server, splits, task.latency_w, _COST_TOLERANCE).cost_j
    return costs_j


@compiled()
def route_j(tasks: Floats, c: Figures, splits: bool, loads: int, signal: Floats, backhaul_signal: Floats) -> Floats:
    """[L, N, M, 2 U] On each UAV of `signal` [N, M, U] and `backhaul_signal` [N, U], and relayed by each."""
    slots, users, uavs = signal.shape
    costs_j = np.empty((loads, slots, users, 2 * uavs))
    for level, slot, uav in np.ndindex(loads, slots, uavs):
        backhaul = _backhaul(c, float(backhaul_signal[slot, uav]), level + 1)
        for user in range(users):
            row = slot * users + user
            task = _task(tasks, row, c)
            for relays, server in enumerate(_uav(tasks, row, c, signal[slot, user, uav], backhaul, level + 1)):
                run = best_run(task, server, splits, task.latency_w, _COST_TOLERANCE)
                costs_j[level, slot, user, uav + relays * uavs] = run.cost_j
    return costs_j


@compiled()
def points_j(tasks: Floats, c: Figures, splits: bool, loads: int, signal: Floats, backhaul_signal: Floats) -> Floats:
    """[L, T, P] The cheaper of computing and relaying, at the points of `signal` [T, P] and `backhaul_signal` [P]."""
    costs_j = np.empty((loads, *signal.shape))
    backhauls = [[_backhaul(c, each, level + 1) for each in backhaul_signal] for level in range(loads)]
    for row in range(len(tasks)):
        # The multiplier changes little from one signal to the next stronger one. So each search starts where the last
        # ended.
        task = _task(tasks, row, c)
        by_signal = np.argsort(signal[row])
        for level in range(loads):
            price_w = c.latency_weight_w
            of_load = backhauls[level]
            for point in by_signal:
                on_board, relay = _uav(tasks, row, c, signal[row, point], of_load[point], level + 1)
                run = best_run(task, on_board, splits, price_w, _TABLE_TOLERANCE)
                cost_j = run.cost_j
                price_w = run.price_w
                if relay_may_win(task, relay, run):
                    cost_j = min(cost_j, best_run(task, relay, splits, price_w, _TABLE_TOLERANCE).cost_j)
                costs_j[level, row, point] = cost_j
    return costs_j


@compiled()
def runs(
    tasks: Floats, c: Figures, mode: Ints, load: Ints, share: Floats, signal: Floats, backhaul_signal: Floats
) -> Floats:
    """[fields of Run, T] Each task split between its user and its own server. A share of NaN asks for the best."""
    found = np.empty((_RUN_FIELDS, len(tasks)))
    for row in range(len(tasks)):
        task = _task(tasks, row, c)
        if mode[row] == Mode.DEVICE:
            server = _device(tasks, row, c, signal[row])
        else:
            both = _uav(tasks, row, c, signal[row], _backhaul(c, backhaul_signal[row], load[row]), load[row])
            server = both[1] if mode[row] == Mode.RELAY else both[0]
        if mode[row] == Mode.LOCAL:
            run = run_locally(task)
        elif math.isnan(share[row]):
            run = best_run(task, server, True, task.latency_w, _PLAN_TOLERANCE)
        else:
            run = run_at_share(task, server, share[row])
        found[:, row] = (run.cost_j, run.energy_j, run.latency_s, 1.0 * run.late, *run[4:])
    return found
