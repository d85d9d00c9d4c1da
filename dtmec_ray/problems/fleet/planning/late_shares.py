"""What a split task costs if it is late, at whichever share is then cheapest.

`joint` gives a late task the share that ends soonest. A plan from elsewhere may choose another, or make a task late
on purpose, and the bound must cover those plans too. A late task runs at its caps. So its cost is convex and piecewise
linear in the share, and its minimum is at an end of the late shares or where both parts take equally long.
"""

from dataclasses import replace

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.planning.planner import Planner
from dtmec_ray.problems.offloading.allocation.stages import Stages
from dtmec_ray.problems.offloading.audit import TOLERANCE
from dtmec_ray.problems.offloading.instance import Mode


def late_cost_j(instance: FleetInstance, mode: Mode, task: Ints, target: Ints, uav: int | None = None) -> Floats:
    """The cost of late tasks at devices or hover points, which broadcast. Infinite where no share is late."""
    server = Stages.of(instance, mode, task, target, uav=uav)
    server_s = server.fastest.send_s + server.fastest.work_s
    server_j = sum(server.energy_j(server.fastest))
    user = Stages.of(instance, Mode.LOCAL, task, task)
    user_s = user.fastest.work_s
    user_j = sum(user.energy_j(user.fastest))
    deadline_s = user.deadline_s

    soonest_share = user_s / (user_s + server_s)
    least_j = np.full(server_s.shape, np.inf)
    for candidate in (0.0, 1.0, soonest_share, deadline_s / server_s, 1 - deadline_s / user_s):
        share = np.clip(candidate, 0.0, 1.0)
        latency_s = np.maximum(share * server_s, (1 - share) * user_s)
        energy_j = share * server_j + (1 - share) * user_j
        cost_j = energy_j + instance.latency_w * latency_s + instance.constants.miss_penalty_j
        is_late = latency_s >= deadline_s * (1 - TOLERANCE)
        least_j = np.where(is_late, np.minimum(least_j, cost_j), least_j)
    return least_j


def with_late_shares(planner: Planner, instance: FleetInstance) -> Planner:
    """A planner with the least cost over all shares. It modifies the large tables of `planner` in place."""
    devices = np.arange(instance.devices)
    points = np.arange(instance.points)
    by_load = instance.at_loads()
    for slot, ground_j in enumerate(planner.ground_j):
        # Any other task does better by staying local than by being late.
        users = np.flatnonzero(ground_j[:, 0] > instance.constants.miss_penalty_j)
        if not len(users):
            continue
        task = (slot * instance.users + users)[:, None]
        ground_j[users, 1:] = np.minimum(ground_j[users, 1:], late_cost_j(instance, Mode.DEVICE, task, devices))
        for uav, tables_j in enumerate(planner.tables_j):
            for loaded, table_j in zip(by_load, tables_j, strict=True):
                for mode in (Mode.UAV, Mode.RELAY):
                    late_j = late_cost_j(loaded, mode, task, points, uav)
                    table_j[slot, users] = np.minimum(table_j[slot, users], late_j)
    return replace(planner)  # The copy drops what was cached from the old tables.
