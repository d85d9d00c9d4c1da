"""Costs from the compiled `joint`, for a twin that is never wrong. They agree with `array_costs` to rounding."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.costs import cost_kernels
from dtmec_ray.problems.fleet.costs.task_run import Run
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.instance import CPUS, Mode

_BLOCK_CELLS = 50_000


@dataclass(eq=False)
class CompiledCosts:
    """N rows of M tasks on one map. A row is a slot, or one episode's present slot."""

    layout: FleetInstance
    figures: cost_kernels.Figures
    backhaul_signal: Floats  # [Q]
    tasks: Floats  # [N, M, 6], as `cost_kernels` reads them.
    user_xy: Floats  # [N, M, 2]
    air_gain: Floats  # [N, M, U]
    device_gain: Floats  # [N, M, K]

    @classmethod
    def of(cls, instances: Sequence[FleetInstance]) -> "CompiledCosts":
        """The rows are the first slot of each instance, then the second of each, and so on."""
        layout = instances[0]
        c = instances[0].constants
        figures = cost_kernels.Figures(*(float(getattr(c, name)) for name in cost_kernels.Figures._fields))
        stacked = (np.stack(same, axis=1) for same in zip(*map(_arrays, instances), strict=True))
        rows = (array.reshape(layout.slots * len(instances), *array.shape[2:]) for array in stacked)
        return cls(layout, figures, physics.air_snr_per_w(layout.base_station_xy, layout.hover_xy, c), *rows)

    def rows(self, some: slice) -> "CompiledCosts":
        arrays = (self.tasks[some], self.user_xy[some], self.air_gain[some], self.device_gain[some])
        return CompiledCosts(self.layout, self.figures, self.backhaul_signal, *arrays)

    def ground_j(self) -> Floats:
        """[N, M, 1 + K] Each task's cost locally and on each device."""
        signal = self._device_signal().reshape(len(self._flat), self.layout.devices)
        costs_j = cost_kernels.ground_j(self._flat, self.figures, self.layout.splits, signal)
        return costs_j.reshape(*self.tasks.shape[:2], -1)

    def route_j(self, route: Ints) -> Floats:
        """[L, N, M, 2 U] Each task's cost on each UAV of `route` [N, U], and relayed by each."""
        signals = self._air_signal(route), self.backhaul_signal[route]
        return cost_kernels.route_j(self._flat, self.figures, self.layout.splits, self.layout.loads, *signals)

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
            table_j[:, some] = cost_kernels.points_j(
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
        found = cost_kernels.runs(self._flat, self.figures, mode, layout.load_of(uav), share, signal, backhaul_signal)
        return Run(*found), signal, backhaul_signal

    @property
    def _flat(self) -> Floats:
        return self.tasks.reshape(-1, self.tasks.shape[2])

    def _air_signal(self, route: Ints) -> Floats:
        ends_xy = self.user_xy[:, :, None], self.layout.hover_xy.take(route, axis=0)[:, None]
        return self.air_gain * physics.air_snr_per_w(*ends_xy, self.layout.constants, cost_kernels.terrain_loss_db)

    def _device_signal(self) -> Floats:
        layout = self.layout
        return self.device_gain * physics.ground_snr_per_w(self.user_xy[:, :, None], layout.device_xy, layout.constants)


def _arrays(instance: FleetInstance) -> tuple[Floats, Floats, Floats, Floats]:
    top_hz = (getattr(instance.constants, f"{cpu}_max_cpu_hz") - instance.deviation_hz[cpu] for cpu in CPUS)
    cycles = instance.task_bits * instance.task_cycles_per_bit
    tasks = np.stack([instance.task_bits, cycles, instance.task_deadline_s, *top_hz], axis=2)
    gains = instance.fading_gains()
    return tasks, instance.user_xy, gains["air"], gains["device"]
