"""The independent audit of the paper's own constraints: hover, flight, polling and budgets."""

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.errors import AuditError
from dtmec_ray.problems.diten.instance import DitenInstance
from dtmec_ray.problems.offloading.audit import TOLERANCE, Audit, TaskAudit
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.problems.offloading.plan import Plan


def audit(instance: DitenInstance, plan: Plan) -> Audit:
    """Recompute `plan`; raise `AuditError` at the first constraint or claim that fails."""
    check = TaskAudit(instance, plan)
    c = instance.constants
    if c.user_budget_j is None:
        check.require(plan.mode != Mode.DROPPED, "is dropped, though it could run locally")
    check.part_j["hover"] = c.uav_hover_power_w * check.latency_s * check.airborne
    check.part_j["flight"] = _flight_j(instance, check)
    poll_s = np.zeros(instance.tasks)
    if c.poll_bits > 0:
        device_bps = check.rate_bps(c.user_max_power_w, check.user_xyz[:, None] - check.device_xyz, by_air=False)
        uav_bps = check.rate_bps(c.user_max_power_w, check.user_xyz[:, None] - check.hover_xyz, by_air=True).max(axis=1)
        poll_s = np.where(plan.mode == Mode.DROPPED, 0, c.poll_bits * ((1 / device_bps).sum(axis=1) + 1 / uav_bps))
        check.part_j["user_radio"] += c.user_max_power_w * poll_s
    result = check.conclude(poll_s)
    _check_budgets(instance, check)
    return result


def _flight_j(instance: DitenInstance, check: TaskAudit) -> Floats:
    c = instance.constants
    served = np.flatnonzero(check.airborne)
    route = np.concatenate([[instance.uav_start], check.plan.hover_point[served]])
    stays = np.ones(instance.tasks, dtype=bool)
    stays[served] = (np.diff(route) == 0) | (np.diff(served // instance.users, prepend=-1) > 0)
    check.require(stays, "moves the UAV after the slot's hover point was fixed")
    flight_j = np.zeros(instance.tasks)
    flight_j[served] = c.uav_fly_power_w * np.hypot(*np.diff(instance.hover_xy[route], axis=0).T) / c.uav_speed_mps
    return flight_j


def _check_budgets(instance: DitenInstance, check: TaskAudit) -> None:
    c = instance.constants
    plan = check.plan
    part_j = check.part_j
    uav_j = sum(part_j[name] for name in ("uav_cpu", "uav_radio", "hover", "flight"))
    uav_j = uav_j + ~check.airborne * c.uav_hover_power_w * c.slot_s / instance.users
    for name, task_j, payer, budget_j in (
        ("user", check.user_j, np.arange(instance.tasks) % instance.users, c.user_budget_j),
        ("device", part_j["device_cpu"], np.maximum(plan.device, 0), c.device_budget_j),
        ("UAV", uav_j, np.zeros(instance.tasks, dtype=np.int64), c.uav_budget_j),
    ):
        spent_j = np.bincount(payer, task_j)
        if budget_j is not None and spent_j.max() > (limit_j := budget_j * (1 + TOLERANCE)):
            first = int(np.argmax((task_j * (payer == spent_j.argmax())).cumsum() > limit_j))
            fault = f"{name} {spent_j.argmax()} spends {spent_j.max():.9g} J of a budget of {budget_j:g} J"
            raise AuditError(fault, task=first)
