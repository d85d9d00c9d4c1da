"""`task_run` over many tasks and servers, compiled.

`tasks` has a row for each task: its bits, cycles and deadline, and the real top speeds of its user, a device and a UAV.
Signals are ratios of signal to noise for each watt, on the whole band.
"""

import math
from typing import NamedTuple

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
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.channels import Terrain
from dtmec_ray.problems.offloading.instance import Mode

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
