"""Budgets as one vector: the M users, then the K devices, then the UAV."""

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.diten.instance import DitenInstance


def budgets_j(instance: DitenInstance) -> Floats:
    """[M + K + 1] Each budget, or infinity. The idle hover of all tasks is already subtracted from the UAV's.

    So a task that the UAV serves is credited its idle hover again.
    """
    c = instance.constants
    each_j = [np.inf if j is None else j for j in (c.user_budget_j, c.device_budget_j, c.uav_budget_j)]
    each_j[2] = max(0.0, each_j[2] - instance.idle_j * instance.tasks)
    return np.repeat(each_j, [instance.users, instance.devices, 1])


def option_payer(instance: DitenInstance) -> Ints:
    """[A + 1] The index of the budget that pays each option's helper energy; the UAV's if there is no helper."""
    return instance.users + np.where(instance.option_device >= 0, instance.option_device, instance.devices)


def route_flight_j(instance: DitenInstance, options: Ints) -> Floats:
    """[tasks] The flight that each task pays."""
    point = instance.option_point[options]
    served = point >= 0
    flight_j = np.zeros(instance.tasks)
    route = np.concatenate([[instance.uav_start], point[served]])
    flight_j[served] = instance.flight_j[route[:-1], route[1:]]
    return flight_j


def spending_j(instance: DitenInstance, options: Ints, user_j: Floats, helper_j: Floats) -> Floats:
    """[M + K + 1] What tasks with these energies take from `budgets_j`, flight included."""
    net_j = helper_j + route_flight_j(instance, options) - instance.idle_j * (instance.option_point[options] >= 0)
    spent_j = np.bincount(option_payer(instance)[options], net_j, instance.users + instance.devices + 1)
    spent_j[: instance.users] = user_j.reshape(-1, instance.users).sum(axis=0)
    return spent_j.astype(np.float64)
