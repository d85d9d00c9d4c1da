"""What each task costs wherever it is sent: energy, weighted latency and penalty, under `joint`."""

import numpy as np

from dtmec_ray.allocation.joint import full_power_timing, joint_timing, slower_pays
from dtmec_ray.allocation.stages import Stages
from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.model.instance import Mode
from dtmec_ray.problems.fleet.instance import FleetInstance

# Blocks of this many options stay in the CPU's cache, which keeps time linear in the instance.
_BLOCK_OPTIONS = 16_000


def mode_cost_j(instance: FleetInstance, mode: Mode, task: Ints, target: Ints) -> Floats:
    """The cost of tasks `task` at the devices or hover points `target`; the two broadcast."""
    stages = Stages.of(instance, mode, task, target)
    return stages.cost_j(joint_timing(stages))


def ground_costs_j(instance: FleetInstance) -> Floats:
    """[N, M, 1 + K] Locally, and on each device."""
    task, devices = np.arange(instance.tasks)[:, None], np.arange(instance.devices)
    costs_j = [mode_cost_j(instance, Mode.LOCAL, task, task), mode_cost_j(instance, Mode.DEVICE, task, devices)]
    return np.hstack(costs_j).reshape(instance.slots, instance.users, -1)


def route_costs_j(instance: FleetInstance, route: Ints) -> Floats:
    """[N, M, 2 U] On each UAV of `route` [N, U], and relayed by each."""
    task, points = np.arange(instance.tasks)[:, None], np.repeat(route, instance.users, axis=0)
    costs_j = [mode_cost_j(instance, mode, task, points) for mode in (Mode.UAV, Mode.RELAY)]
    return np.hstack(costs_j).reshape(instance.slots, instance.users, -1)


def seat_costs_j(instance: FleetInstance, points: Ints, ceiling_j: Floats) -> Floats:
    """[N, M, P] The least of computing on a UAV at each of `points`, relaying by it, and `ceiling_j` [N, M].

    Most of the table is settled at full power. The search for the best power runs only where
    slower sending pays, and where even sending for free would beat the best cost so far.
    """
    table_j = np.empty((instance.tasks, len(points)))
    modes, rows = (Mode.UAV, Mode.RELAY), max(1, _BLOCK_OPTIONS // max(1, len(points)))
    open_: dict[Mode, list[Ints]] = {mode: [] for mode in modes}
    for first in range(0, instance.tasks, rows):
        task = np.arange(first, min(first + rows, instance.tasks))[:, None]
        on_board = Stages.of(instance, Mode.UAV, task, points)
        both = (on_board, Stages.of(instance, Mode.RELAY, task, points, like=on_board))
        costs_j = [stages.cost_j(full_power_timing(stages)) for stages in both]
        best_j = table_j[first : first + rows] = np.minimum(np.minimum(*costs_j), ceiling_j.ravel()[task])
        send_s = on_board.fastest.send_s
        for stages, cost_j in zip(both, costs_j, strict=True):
            hopeful = cost_j - instance.constants.user_max_power_w * send_s < best_j
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # A late task has no time to trade.
                hopeful &= ~stages.late & slower_pays(stages, send_s)
            open_[stages.mode].append(first * len(points) + np.flatnonzero(hopeful))
    flat_j = table_j.reshape(-1)
    for mode in modes:
        cells = np.concatenate(open_[mode])
        for first in range(0, len(cells), _BLOCK_OPTIONS):
            some = cells[first : first + _BLOCK_OPTIONS]
            exact_j = mode_cost_j(instance, mode, some // len(points), points[some % len(points)])
            flat_j[some] = np.minimum(flat_j[some], exact_j)
    return table_j.reshape(instance.slots, instance.users, -1)
