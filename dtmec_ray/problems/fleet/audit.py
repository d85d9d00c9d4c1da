"""The independent audit of the fleet's own constraints and costs: reach, channels, propulsion and latency."""

from dataclasses import replace

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import AuditError
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.offloading.audit import Audit, TaskAudit
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.problems.offloading.plan import Plan


def audit(instance: FleetInstance, plan: Plan) -> Audit:
    """Recompute `plan` and its route; raise `AuditError` at the first constraint or claim that fails."""
    c = instance.constants
    power_w = _propulsion_w(instance, plan.route)
    if plan.share is not None and not instance.splits:
        raise AuditError("the plan splits tasks, which needs offloading: partial")
    check = TaskAudit(instance, plan, *_loads_and_fading(instance, plan))
    check.require(plan.mode != Mode.DROPPED, "is dropped, though it could run locally")
    uav = np.zeros(instance.tasks, dtype=np.int64) if plan.uav is None else plan.uav
    there = plan.route[np.arange(instance.tasks) // instance.users, np.where(check.airborne, uav, 0)]
    check.require(~check.airborne | (plan.hover_point == there), "names a hover point at which its UAV is not")
    for server, channels, kind in (
        (np.where(plan.mode == Mode.DEVICE, plan.device, -1), 1, "device"),
        (np.where(check.airborne, uav, -1), c.uav_channels, "UAV"),
    ):
        by_slot = server.reshape(instance.slots, instance.users)
        for number in np.unique(server[server >= 0]):
            served = (by_slot != number) | ((by_slot == number).cumsum(axis=1) <= channels)
            check.require(served.ravel(), f"takes a channel of {kind} {number} that is taken")
    tasks = check.conclude()
    propulsion_j = float(power_w.sum() * c.slot_s)
    latency_s = check.latency_s.reshape(instance.slots, -1).sum(axis=1)
    return replace(
        tasks,
        objective_j=tasks.objective_j
        + c.latency_weight_w * float(check.latency_s.sum())
        + c.flight_weight * propulsion_j,
        slot_j=tasks.slot_j + c.latency_weight_w * latency_s + c.flight_weight * c.slot_s * power_w.sum(axis=1),
        further={"latency_s": float(check.latency_s.mean()), "propulsion_j": propulsion_j},
    )


def _loads_and_fading(instance: FleetInstance, plan: Plan) -> tuple[Ints, Floats]:
    load = np.ones((instance.slots, instance.users), dtype=np.int64)
    fading = np.ones(instance.tasks)
    if plan.mode.shape != fading.shape or (instance.constants.sharing == "seats" and not instance.fading):
        return load.ravel(), fading
    for uav in range(instance.uavs):
        uses = np.isin(plan.mode, (Mode.UAV, Mode.RELAY)) & (plan.uav is None or plan.uav == uav)
        if instance.constants.sharing == "equal":
            by_slot = uses.reshape(load.shape)
            load = np.where(by_slot, by_slot.sum(axis=1, keepdims=True), load)
        if instance.fading:
            fading[uses] = instance.fading["air"][:, :, uav].ravel()[uses]
    if instance.fading:
        for device in range(instance.devices):
            uses = (plan.mode == Mode.DEVICE) & (plan.device == device)
            fading[uses] = instance.fading["device"][:, :, device].ravel()[uses]
    return load.ravel(), fading


def _propulsion_w(instance: FleetInstance, route: Ints) -> Floats:
    """[N, U] Each UAV's propulsion power in each slot."""
    c = instance.constants
    r = instance.constants.rotor
    if route.shape != (instance.slots, instance.uavs) or route.min() < 0 or route.max() >= instance.points:
        raise AuditError(
            f"the route must name a hover point for each of {instance.uavs} UAVs in {instance.slots} slots"
        )
    steps_xy = np.diff(instance.hover_xy[np.vstack([instance.uav_start, route])], axis=0)
    v = np.hypot(steps_xy[..., 0], steps_xy[..., 1]) / c.slot_s
    if (fast := v > c.uav_speed_mps * (1 + 1.001e-9)).any():
        slot, uav = np.argwhere(fast)[0]
        fault = f"UAV {uav} flies {v[slot, uav]:.4g} m/s in slot {slot}, over its {c.uav_speed_mps:g} m/s"
        raise AuditError(fault, move=(slot, uav))
    v0 = r.induced_speed_mps
    power_w: Floats = (
        r.blade_power_w * (1 + 3 * v**2 / r.tip_speed_mps**2)
        + r.induced_power_w * np.sqrt(np.maximum(np.sqrt(1 + v**4 / (4 * v0**4)) - v**2 / (2 * v0**2), 0))
        + 0.5 * r.drag_ratio * r.air_density_kg_m3 * r.solidity * r.disc_area_m2 * v**3
    )
    return power_w
