"""The second reading of the model: a plan recomputed from its powers and frequencies alone.

It shares no formula with the code that makes plans, so that a slip in either one shows.
"""

from dataclasses import dataclass

import numpy as np

from dtmec_ray.arrays import Bools, Floats
from dtmec_ray.errors import AuditError
from dtmec_ray.model.instance import Instance, Mode
from dtmec_ray.model.plan import Plan

TOLERANCE = 1e-6
PARTS = ("user_cpu", "user_radio", "device_cpu", "uav_cpu", "uav_radio", "hover", "flight")


@dataclass(frozen=True)
class Audit:
    """What a plan really costs."""

    objective_j: float
    energy_j: float
    user_energy_j: float
    misses: int
    part_j: dict[str, float]
    mode_j: dict[str, float]
    mode_share: dict[str, float]


def audit(instance: Instance, plan: Plan) -> Audit:
    """Recompute `plan`; raise `AuditError` at the first constraint or claim that fails."""
    if plan.mode.shape != (instance.tasks,):
        raise AuditError(f"the plan has {plan.mode.size} tasks and the instance {instance.tasks}")
    check = _Check(instance, plan)
    latency_s, poll_s, part_j = check.recompute()
    energy_j = np.sum(list(part_j.values()), axis=0)
    dropped = plan.mode == Mode.DROPPED
    deadline_s = instance.task_deadline_s.ravel()

    check.require(plan.missed | ~dropped, "is dropped but not counted as a miss")
    check.require(
        plan.missed | (latency_s + poll_s <= deadline_s * (1 + TOLERANCE)), "is late but not counted as a miss"
    )
    late = plan.missed & ~dropped
    check.require(~late | (latency_s + poll_s >= deadline_s * (1 - TOLERANCE)), "is on time but counted as a miss")
    check.require(~late | check.at_caps, "is late without running at full power and full CPU")
    check.require(dropped | np.isclose(plan.latency_s, latency_s, TOLERANCE, 0), "misstates its latency")
    check.require(np.isclose(plan.energy_j, energy_j, TOLERANCE, 0), "misstates its energy")
    user_j = part_j["user_cpu"] + part_j["user_radio"]
    _check_budgets(instance, plan, user_j, part_j)

    misses = int(plan.missed.sum())
    return Audit(
        objective_j=float(energy_j.sum()) + instance.constants.miss_penalty_j * misses,
        energy_j=float(energy_j.sum()),
        user_energy_j=float(user_j.sum()),
        misses=misses,
        part_j={name: float(part.sum()) for name, part in part_j.items()},
        mode_j={m.name.lower(): float(energy_j[plan.mode == m].sum()) for m in Mode if m != Mode.DROPPED},
        mode_share={m.name.lower(): float(np.mean(plan.mode == m)) for m in Mode},
    )


class _Check:
    def __init__(self, instance: Instance, plan: Plan) -> None:
        self.instance, self.plan = instance, plan
        self.at_caps = np.ones(instance.tasks, dtype=bool)

    def require(self, holds: Bools, fault: str) -> None:
        if not holds.all():
            slot, user = divmod(int(np.argmin(holds)), self.instance.users)
            raise AuditError(f"the task of user {user} in slot {slot} {fault}")

    def recompute(self) -> tuple[Floats, Floats, dict[str, Floats]]:
        """Each task's latency, polling time and energy by part."""
        instance, plan, c = self.instance, self.plan, self.instance.constants
        self.require(np.isin(plan.mode, list(Mode)), "has an unknown mode")
        local, device, uav, relay, dropped = (plan.mode == mode for mode in Mode)
        airborne = uav | relay
        self.require(~device | ((plan.device >= 0) & (plan.device < instance.devices)), "names no device")
        self.require(
            ~airborne | ((plan.hover_point >= 0) & (plan.hover_point < instance.points)), "names no hover point"
        )
        user_xyz = _at_height(instance.user_xy.reshape(-1, 2), 0)
        device_xyz, hover_xyz = _at_height(instance.device_xy, 0), _at_height(instance.hover_xy, c.uav_altitude_m)
        helper_xyz = np.zeros_like(user_xyz)
        helper_xyz[device] = device_xyz[plan.device[device]]
        helper_xyz[airborne] = hover_xyz[plan.hover_point[airborne]]

        part_j = {name: np.zeros(instance.tasks) for name in PARTS}
        latency_s = np.zeros(instance.tasks)
        bits = instance.task_bits.ravel()
        station_xyz = _at_height(np.tile(instance.base_station_xy, (instance.tasks, 1)), 0)
        for part, sends, power_w, cap_w, other_xyz in (
            ("user_radio", device | airborne, plan.tx_power_w, c.user_max_power_w, user_xyz),
            ("uav_radio", relay, plan.relay_power_w, c.uav_max_power_w, station_xyz),
        ):
            self._within(sends, power_w > 0, power_w, cap_w, "power")
            time_s = bits[sends] / self._rate_bps(power_w[sends], helper_xyz[sends] - other_xyz[sends])
            latency_s[sends] += time_s
            part_j[part][sends] = power_w[sends] * time_s
        cycles = bits * instance.task_cycles_per_bit.ravel()
        for cpu, runs in (("user", local), ("device", device), ("uav", uav)):
            real_hz = plan.cpu_hz - instance.deviation_hz[cpu].ravel()
            self._within(runs, real_hz > 0, plan.cpu_hz, getattr(c, f"{cpu}_max_cpu_hz"), "CPU frequency")
            latency_s[runs] += cycles[runs] / real_hz[runs]
            part_j[f"{cpu}_cpu"][runs] = getattr(c, f"{cpu}_kappa") * real_hz[runs] ** 2 * cycles[runs]
        part_j["hover"][airborne] = c.uav_hover_power_w * latency_s[airborne]
        part_j["flight"] = self._flight_j(airborne)

        poll_s = np.zeros(instance.tasks)
        if c.poll_bits > 0:
            device_bps = self._rate_bps(c.user_max_power_w, user_xyz[:, None] - device_xyz)
            uav_bps = self._rate_bps(c.user_max_power_w, user_xyz[:, None] - hover_xyz).max(axis=1)
            poll_s = np.where(dropped, 0, c.poll_bits * ((1 / device_bps).sum(axis=1) + 1 / uav_bps))
            part_j["user_radio"] += c.user_max_power_w * poll_s
        return latency_s, poll_s, part_j

    def _within(self, applies: Bools, positive: Bools, value: Floats, cap: float, name: str) -> None:
        self.require(~applies | (positive & (value <= cap * (1 + TOLERANCE))), f"has a {name} outside its limits")
        self.at_caps &= ~applies | (value >= cap * (1 - TOLERANCE))

    def _rate_bps(self, power_w: Floats | float, offset_xyz: Floats) -> Floats:
        c = self.instance.constants
        gain = c.ref_gain / np.maximum(np.linalg.norm(offset_xyz, axis=-1), 1) ** 2
        rate_bps: Floats = c.bandwidth_hz * np.log1p(power_w * gain / c.noise_w) / np.log(2)
        return rate_bps

    def _flight_j(self, airborne: Bools) -> Floats:
        instance, c = self.instance, self.instance.constants
        served = np.flatnonzero(airborne)
        route = np.concatenate([[instance.uav_start], self.plan.hover_point[served]])
        stays = np.ones(instance.tasks, dtype=bool)
        stays[served] = (np.diff(route) == 0) | (np.diff(served // instance.users, prepend=-1) > 0)
        self.require(stays, "moves the UAV after the slot's hover point was fixed")
        flight_j = np.zeros(instance.tasks)
        flight_j[served] = c.uav_fly_power_w * np.hypot(*np.diff(instance.hover_xy[route], axis=0).T) / c.uav_speed_mps
        return flight_j


def _at_height(xy: Floats, height_m: float) -> Floats:
    return np.column_stack([xy, np.full(len(xy), height_m)])


def _check_budgets(instance: Instance, plan: Plan, user_j: Floats, part_j: dict[str, Floats]) -> None:
    c = instance.constants
    unserved = np.sum((plan.mode != Mode.UAV) & (plan.mode != Mode.RELAY))
    idle_j = unserved * c.uav_hover_power_w * c.slot_s / instance.users
    uav_j = idle_j + sum(part_j[name].sum() for name in ("uav_cpu", "uav_radio", "hover", "flight"))
    for name, spent_j, budget_j in (
        ("user", user_j.reshape(-1, instance.users).sum(axis=0), c.user_budget_j),
        ("device", np.bincount(np.maximum(plan.device, 0), part_j["device_cpu"]), c.device_budget_j),
        ("UAV", np.array([uav_j]), c.uav_budget_j),
    ):
        if budget_j is not None and spent_j.max() > budget_j * (1 + TOLERANCE):
            raise AuditError(f"{name} {spent_j.argmax()} spends {spent_j.max():.9g} J of a budget of {budget_j:g} J")
