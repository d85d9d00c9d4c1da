"""The audit: an independent recomputation of a plan from its powers and frequencies alone.

It shares no formula with the code that makes plans, so an error in either one is detected.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.errors import AuditError
from dtmec_ray.problems.offloading.constants import FREE_SPACE, TERRAINS
from dtmec_ray.problems.offloading.instance import Instance, Mode
from dtmec_ray.problems.offloading.plan import Plan

TOLERANCE = 1e-6
_ROUNDING = 1e-2  # A number with three digits is off by no more than this.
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
    further: dict[str, float]  # Further entries that a problem adds to its summary.
    # [N] Each slot's share of the objective, and [tasks] the `OUTCOMES` of a plan.
    slot_j: Floats = field(compare=False, repr=False)
    outcomes: dict[str, np.ndarray] = field(compare=False, repr=False)


def require(instance: Instance, holds: Bools, fault: str) -> None:
    """Raise `AuditError` for the first task of which `holds` is false."""
    if not holds.all():
        slot, user = divmod(task := int(np.argmin(holds)), instance.users)
        raise AuditError(f"the task of user {user} in slot {slot} {fault}", task=task)


class TaskAudit:
    """Recomputes each task's links and CPUs. Raises `AuditError` at the first constraint or claim that fails.

    A problem checks its own constraints, adds its energies to `part_j`, and then calls `conclude`. For each task,
    `load` is the number of tasks that share its UAV, and `fading` is the power gain of its user's link.
    """

    def __init__(self, instance: Instance, plan: Plan, load: Ints | None = None, fading: Floats | None = None) -> None:
        if plan.mode.shape != (instance.tasks,):
            raise AuditError(f"the plan has {plan.mode.size} tasks and the instance {instance.tasks}")
        self.instance = instance
        self.plan = plan
        self.at_caps = np.ones(instance.tasks, dtype=bool)
        self._ones = np.ones(instance.tasks)
        self._load = self._ones if load is None else load
        self._fading = self._ones if fading is None else fading
        self.airborne = (plan.mode == Mode.UAV) | (plan.mode == Mode.RELAY)
        self.user_xyz = _at_height(instance.user_xy.reshape(-1, 2), 0)
        self.device_xyz = _at_height(instance.device_xy, 0)
        self.hover_xyz = _at_height(instance.hover_xy, instance.constants.uav_altitude_m)
        self.latency_s, self.planned_s, self.part_j = self._recompute()

    def require(self, holds: Bools, fault: str) -> None:
        require(self.instance, holds, fault)

    @property
    def user_j(self) -> Floats:
        return self.part_j["user_cpu"] + self.part_j["user_radio"]

    def conclude(self, poll_s: Floats | float = 0.0) -> Audit:
        """Check the plan's claims about each task, and compute the totals."""
        plan = self.plan
        needed_s = self.latency_s + poll_s
        energy_j = np.sum(list(self.part_j.values()), axis=0)
        dropped = plan.mode == Mode.DROPPED
        deadline_s = self.instance.task_deadline_s.ravel()
        over_s = needed_s - deadline_s * (1 + TOLERANCE)
        missed = plan.missed if "missed" in plan.stated else dropped | (over_s > 0)
        self.require(missed | ~dropped, "is dropped but not counted as a miss")
        self.require(missed | (over_s <= 0), "is late but not counted as a miss")
        late = missed & ~dropped
        self.require(~late | (needed_s >= deadline_s * (1 - TOLERANCE)), "is on time but counted as a miss")
        if self.instance.twin_error:
            in_time = self.planned_s <= deadline_s * (1 + TOLERANCE)
            self._require_caps(
                ~in_time, self.planned_s, "is late by the twin's belief without running at full power and CPU"
            )
        else:
            self._require_caps(late, needed_s, "is late without running at full power and full CPU")
        if "latency_s" in plan.stated:
            self.require(dropped | np.isclose(plan.latency_s, self.latency_s, TOLERANCE, 0), "misstates its latency")
        if "energy_j" in plan.stated:
            self.require(np.isclose(plan.energy_j, energy_j, TOLERANCE, 0), "misstates its energy")
        misses = int(missed.sum())
        sync_j = {}
        slot_j = (
            (energy_j + self.instance.constants.miss_penalty_j * missed).reshape(self.instance.slots, -1).sum(axis=1)
        )
        if errors := self.instance.twin_error:
            cpus = self.instance.users + self.instance.devices + self.instance.uavs
            sync_j["sync"] = errors.settings.sync_j * cpus * math.ceil(self.instance.slots / errors.settings.sync_slots)
            slot_j[:: errors.settings.sync_slots] += errors.settings.sync_j * cpus
        total_j = float(energy_j.sum()) + sum(sync_j.values())
        return Audit(
            objective_j=total_j + self.instance.constants.miss_penalty_j * misses,
            energy_j=total_j,
            user_energy_j=float(self.user_j.sum()),
            misses=misses,
            part_j={name: float(part.sum()) for name, part in self.part_j.items()} | sync_j,
            mode_j={m.name.lower(): float(energy_j[plan.mode == m].sum()) for m in Mode if m != Mode.DROPPED},
            mode_share={m.name.lower(): float(np.mean(plan.mode == m)) for m in Mode},
            further={},
            slot_j=slot_j,
            outcomes={"latency_s": np.where(dropped, np.nan, self.latency_s), "energy_j": energy_j, "missed": missed},
        )

    def _require_caps(self, late: Bools, needed_s: Floats, fault: str) -> None:
        holds = ~late | self.at_caps
        deadline_s = self.instance.task_deadline_s.ravel()
        task = holds.argmin()
        excess_s = needed_s[task] - deadline_s[task]
        fault += f": by {excess_s:.2g} s"
        if excess_s < _ROUNDING * deadline_s[task]:
            fault += ", which may be rounding; write powers and frequencies with 7 digits or more"
        self.require(holds, fault)

    def _recompute(self) -> tuple[Floats, Floats, dict[str, Floats]]:
        """Each task's latency, its latency if the twin is right, and its energy by part."""
        instance = self.instance
        plan = self.plan
        c = self.instance.constants
        self.require(np.isin(plan.mode, list(Mode)), "has an unknown mode")
        local, device, uav, relay, _ = (plan.mode == mode for mode in Mode)
        airborne = self.airborne
        user_xyz = self.user_xyz
        self.require(~device | ((plan.device >= 0) & (plan.device < instance.devices)), "names no device")
        self.require(
            ~airborne | ((plan.hover_point >= 0) & (plan.hover_point < instance.points)), "names no hover point"
        )
        number = plan.uav if plan.uav is not None else np.full(instance.tasks, 0 if instance.uavs == 1 else -1)
        self.require(~airborne | ((number >= 0) & (number < instance.uavs)), "names no UAV")
        helper_xyz = np.zeros_like(user_xyz)
        helper_xyz[device] = self.device_xyz[plan.device[device]]
        helper_xyz[airborne] = self.hover_xyz[plan.hover_point[airborne]]

        part_j = {name: np.zeros(instance.tasks) for name in PARTS}
        latency_s = np.zeros(instance.tasks)
        share = self._ones if plan.share is None else np.where(local, 1.0, plan.share)
        self.require((share >= 0) & (share <= 1), "has a share outside 0 to 1")
        bits = share * instance.task_bits.ravel()
        load = self._load
        used = share > 0
        station_xyz = _at_height(np.tile(instance.base_station_xy, (instance.tasks, 1)), 0)
        for part, sends, power_w, cap_w, other_xyz, fading in (
            ("user_radio", used & (device | airborne), plan.tx_power_w, c.user_max_power_w, user_xyz, self._fading),
            ("uav_radio", used & relay, plan.relay_power_w, c.uav_max_power_w / load, station_xyz, self._ones),
        ):
            self._within(sends, power_w > 0, power_w, cap_w, "power")
            # On 1/k of the band there is 1/k of the noise.
            heard_w = (power_w * fading * load)[sends]
            offset_xyz = helper_xyz[sends] - other_xyz[sends]
            time_s = (bits * load)[sends] / self.rate_bps(heard_w, offset_xyz, airborne[sends])
            latency_s[sends] += time_s
            part_j[part][sends] = power_w[sends] * time_s
        cycles = bits * instance.task_cycles_per_bit.ravel()
        planned_s = latency_s.copy()
        user = np.arange(instance.tasks) % instance.users
        for cpu, runs, which in (
            ("user", local, user),
            ("device", used & device, plan.device),
            ("uav", used & uav, number),
        ):
            set_hz = plan.cpu_hz - instance.deviation_hz[cpu].ravel() / load
            self._within(runs, set_hz > 0, plan.cpu_hz, getattr(c, f"{cpu}_max_cpu_hz") / load, "CPU frequency")
            real_hz, believed_hz = set_hz[runs] * np.exp(self._errors(cpu, runs, which))
            latency_s[runs] += cycles[runs] / real_hz
            planned_s[runs] += cycles[runs] / believed_hz
            part_j[f"{cpu}_cpu"][runs] = getattr(c, f"{cpu}_kappa") * real_hz**2 * cycles[runs]
        if plan.local_cpu_hz is not None:
            keeps = share < 1
            real_hz = plan.local_cpu_hz - instance.deviation_hz["user"].ravel()
            self._within(keeps, real_hz > 0, plan.local_cpu_hz, c.user_max_cpu_hz, "local CPU frequency")
            kept_cycles = ((1 - share) * (instance.task_bits * instance.task_cycles_per_bit).ravel())[keeps]
            latency_s[keeps] = np.maximum(latency_s[keeps], kept_cycles / real_hz[keeps])
            part_j["user_cpu"][keeps] = c.user_kappa * real_hz[keeps] ** 2 * kept_cycles
        return latency_s, planned_s, part_j

    def _errors(self, cpu: str, runs: Bools, which: Ints) -> Floats:
        """[2, tasks that run] The hidden error of each task's CPU, and the twin's estimate of it."""
        slot = np.flatnonzero(runs) // self.instance.users
        errors = self.instance.twin_error
        if errors is None:
            return np.zeros((2, len(slot)))
        seen = slot // errors.settings.sync_slots * errors.settings.sync_slots
        now, then = errors.real[cpu][[slot, seen], which[runs]]
        return np.array([now, then * errors.settings.memory ** (slot - seen)])

    def _within(self, applies: Bools, positive: Bools, value: Floats, cap: Floats | float, name: str) -> None:
        self.require(~applies | (positive & (value <= cap * (1 + TOLERANCE))), f"has a {name} outside its limits")
        self.at_caps &= ~applies | (value >= cap * (1 - TOLERANCE))

    def rate_bps(self, power_w: Floats | float, offset_xyz: Floats, by_air: Bools | bool) -> Floats:
        """The rate of links whose ends are `offset_xyz` apart."""
        c = self.instance.constants
        distance_m = np.maximum(np.linalg.norm(offset_xyz, axis=-1), 1)
        across_m = np.linalg.norm(offset_xyz[..., :2], axis=-1)
        if c.air_channel == FREE_SPACE:
            air_gain = c.ref_gain / distance_m**2
        elif isinstance(c.air_channel, str):
            terrain = TERRAINS[c.air_channel]
            elevation_deg = np.angle(across_m + 1j * c.uav_altitude_m, deg=True)
            blocked = 1 - 1 / (1 + terrain.a * np.exp(terrain.b * (terrain.a - elevation_deg)))
            excess_db = blocked * terrain.blocked_db + (1 - blocked) * terrain.sight_db
            air_gain = (299_792_458 / c.carrier_hz / (4 * np.pi * distance_m)) ** 2 / 10 ** (excess_db / 10)
        else:
            table = np.array(c.air_channel)
            air_gain = 10 ** (-np.interp(across_m, table[:, 0], table[:, 1]) / 10)
        gain = np.where(by_air, air_gain, c.ref_gain / distance_m**c.ground_exponent)
        rate_bps: Floats = c.bandwidth_hz * np.log1p(power_w * gain / c.noise_w) / np.log(2)
        return rate_bps


def _at_height(xy: Floats, height_m: float) -> Floats:
    return np.column_stack([xy, np.full(len(xy), height_m)])
