"""The costs of whole tasks under any allocation and any belief of the twin, on NumPy's arrays."""

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.offloading.allocation.stages import Stages
from dtmec_ray.problems.offloading.allocation.timing import expectation, full_power_timing, slower_pays
from dtmec_ray.problems.offloading.instance import Mode

# Blocks of this many options stay in the CPU's cache, which keeps time linear in the instance.
_BLOCK_OPTIONS = 16_000


def mode_cost_j(
    instance: FleetInstance, mode: Mode, task: Ints, target: Ints, allocation: str = "joint", uav: Ints | None = None
) -> Floats:
    """The cost of tasks `task` at the devices or hover points `target`; the two broadcast."""
    stages = Stages.of(instance, mode, task, target, uav=uav)
    return stages.share_j(expectation(stages, allocation))


def ground_costs_j(instance: FleetInstance, allocation: str = "joint") -> Floats:
    """[N, M, 1 + K] Each task's cost locally and on each device."""
    task = np.arange(instance.tasks)[:, None]
    devices = np.arange(instance.devices)
    local_j = mode_cost_j(instance, Mode.LOCAL, task, task, allocation)
    device_j = _settled_j(Stages.of(instance, Mode.DEVICE, task, devices), instance, task, devices, allocation, None)
    return np.hstack([local_j, device_j]).reshape(instance.slots, instance.users, -1)


def route_costs_j(instance: FleetInstance, route: Ints, allocation: str = "joint") -> Floats:
    """[N, M, 2 U] Each task's cost on each UAV of `route` [N, U], and relayed by each."""
    task = np.arange(instance.tasks)[:, None]
    points = np.repeat(route, instance.users, axis=0)
    uav = np.arange(route.shape[1])
    on_board = Stages.of(instance, Mode.UAV, task, points, uav=uav)
    both = (on_board, Stages.of(instance, Mode.RELAY, task, points, like=on_board))
    costs_j = [_settled_j(stages, instance, task, points, allocation, uav) for stages in both]
    return np.hstack(costs_j).reshape(instance.slots, instance.users, -1)


def point_costs_j(
    instance: FleetInstance, points: Ints, ceiling_j: Floats, allocation: str = "joint", uav: int | None = None
) -> Floats:
    """[N, M, P] The least of computing on a UAV at each of `points`, relaying by it, and `ceiling_j` [N, M].

    For most entries, full power is optimal. The best timing is searched only where sending more slowly may help,
    and where the cost without any radio energy would beat the best cost so far.
    """
    table_j = np.empty((instance.tasks, len(points)))
    number = None if uav is None else np.array(uav)
    modes = (Mode.UAV, Mode.RELAY)
    rows = max(1, _BLOCK_OPTIONS // max(1, len(points)))
    open_: dict[Mode, list[Ints]] = {mode: [] for mode in modes}
    for first in range(0, instance.tasks, rows):
        task = np.arange(first, min(first + rows, instance.tasks))[:, None]
        on_board = Stages.of(instance, Mode.UAV, task, points, uav=number)
        both = (on_board, Stages.of(instance, Mode.RELAY, task, points, like=on_board))
        costs_j = [stages.cost_j(full_power_timing(stages)) for stages in both]
        best_j = np.minimum(costs_j[1], ceiling_j.ravel()[task])
        if _trusts(on_board, allocation):
            best_j = np.minimum(best_j, costs_j[0])
        table_j[first : first + rows] = best_j
        for stages, cost_j in zip(both, costs_j, strict=True):
            least_j = cost_j - instance.constants.user_max_power_w * stages.fastest.send_s
            # A safety margin never lowers a cost, but a late task may still finish on time.
            if not _trusts(stages, allocation):
                least_j -= instance.constants.miss_penalty_j / 2 * stages.late
            promising = (least_j < best_j) & _unsettled(stages, allocation)
            open_[stages.mode].append(first * len(points) + np.flatnonzero(promising))
    flat_j = table_j.reshape(-1)
    for mode in modes:
        cells = np.concatenate(open_[mode])
        for first in range(0, len(cells), _BLOCK_OPTIONS):
            some = cells[first : first + _BLOCK_OPTIONS]
            exact_j = mode_cost_j(instance, mode, some // len(points), points[some % len(points)], allocation, number)
            flat_j[some] = np.minimum(flat_j[some], exact_j)
    return table_j.reshape(instance.slots, instance.users, -1)


def _trusts(stages: Stages, allocation: str) -> bool:
    """Whether the allocation times these tasks as `joint` does."""
    return allocation == "joint" or stages.mode == Mode.RELAY or (allocation == "robust" and not np.any(stages.std))


def _unsettled(stages: Stages, allocation: str) -> Bools:
    """True where the best timing may differ from `full_power_timing`."""
    if not _trusts(stages, allocation):
        return np.ones(stages.late.shape, dtype=bool)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # A late task has no time to trade.
        return ~stages.late & slower_pays(stages, stages.fastest.send_s)


def _settled_j(
    stages: Stages, instance: FleetInstance, task: Ints, target: Ints, allocation: str, uav: Ints | None
) -> Floats:
    """The same as `mode_cost_j`, but it searches for the timing only where that is needed."""
    cost_j = stages.cost_j(full_power_timing(stages))
    open_ = _unsettled(stages, allocation)
    if open_.any():
        task, target, number = (
            np.broadcast_to(x, open_.shape)[open_] for x in (task, target, 0 if uav is None else uav)
        )
        cost_j[open_] = mode_cost_j(instance, stages.mode, task, target, allocation, number)
    return cost_j
