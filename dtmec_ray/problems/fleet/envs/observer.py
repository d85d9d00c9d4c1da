"""What agents see of a slot. It is given the present slot alone, so nothing of a later one can reach them."""

from collections.abc import Sequence

import numpy as np

from dtmec_ray.arrays import Floats, Floats32, Ints
from dtmec_ray.problems.fleet.envs.shape import RANGES, FleetShape
from dtmec_ray.problems.fleet.envs.slots import SlotBatch
from dtmec_ray.problems.fleet.envs.steering import Steering
from dtmec_ray.problems.fleet.instance import FleetInstance, Moves
from dtmec_ray.problems.fleet.lookahead import Lookahead
from dtmec_ray.problems.fleet.view import FleetView
from dtmec_ray.problems.training import MAX_OBSERVED

_LONGEST = max(RANGES)


class Observer:
    """Follows E episodes. Positions are in half the side of the hover points' extent, from its middle."""

    def __init__(
        self,
        shape: FleetShape,
        layout: FleetInstance,
        moves: Moves,
        slots: int,
        allocation: str,
        rngs: Sequence[np.random.Generator],
    ) -> None:
        self.shape, self.steering, self._layout = shape, Steering(layout, moves), layout
        self._moves, self._slots, self._allocation, self._rngs = moves, slots, allocation, rngs
        self._centre_xy = (layout.hover_xy.min(axis=0) + layout.hover_xy.max(axis=0)) / 2
        self._scale_m = max(float(np.ptp(layout.hover_xy, axis=0).max()) / 2, layout.constants.uav_altitude_m, 1.0)
        self._planners = [Lookahead() for _ in rngs]
        self.unit_j = np.zeros(len(rngs))  # Under the twin's observation: the mean local cost of a UAV's load so far.

    def begin(self, now: SlotBatch, slot: int, points: Ints) -> None:
        """Look at a new slot. `points` [E, U] are where the UAVs are."""
        self._now, self._points, c = now, points, self._layout.constants
        self._left = np.full((len(points), 1), 1 - slot / self._slots)
        self._uav_xy, self._user_xy = self._scaled(self._layout.hover_xy[points]), self._scaled(now.user_xy)
        # The shares of a user's CPU and of a band that the task needs, and the share of the slot that it has.
        cpu = now.task_bits * now.task_cycles_per_bit / now.task_deadline_s / c.user_max_cpu_hz
        band = now.task_bits / now.task_deadline_s / c.bandwidth_hz
        self._task = np.log(np.stack([cpu, band, now.task_deadline_s / c.slot_s], axis=-1))
        self._mean, self._std = now.error_mean, now.error_std[:, None]
        parts = self._raw() if self.shape.observation == "raw" else [self._twin(slot)]
        parts += self._belief(self._mean["uav"][..., None], self._std[:, None])
        self.uavs = _joined([*parts, self.steering.mask(points)], points.shape)  # [E, U, features + 9]

    def users(self) -> Floats32:
        """[E, M, size] Own position and task, the time left, and the way to each UAV and device."""
        now, own_xy = self._now, self._user_xy[:, :, None]
        parts = [self._user_xy, self._task, self._left[:, None], self._uav_xy[:, None] - own_xy]
        parts.append(self._scaled(self._layout.device_xy) - own_xy)
        if self.shape.observation == "twin":
            ground_j = now.ground_costs_j(self._allocation)
            costs_j = np.concatenate([ground_j, now.air_costs_j(self._points, self._allocation)], axis=2)
            parts.append(np.log(costs_j / ground_j[..., :1]))
        parts += self._belief(self._mean["user"][..., None], self._std[:, None])
        return _joined(parts, self._user_xy.shape[:2])

    def state(self) -> Floats32:
        """[E, size] The time left, all positions and all tasks, and the twin's belief."""
        parts = [self._left, self._uav_xy, self._user_xy, self._task]
        return _joined(parts + self._belief(*self._mean.values(), self._std), (len(self._points),))

    def _belief(self, *parts: Floats) -> list[Floats]:
        """These parts, if observations carry the twin's belief."""
        return list(parts) if self.shape.belief else []

    def _scaled(self, xy: Floats) -> Floats:
        scaled: Floats = (xy - self._centre_xy) / self._scale_m
        return scaled

    def _raw(self) -> list[np.ndarray]:
        """Own number and position, the time left, then the way to the other UAVs and to the users, nearest first."""
        own_xy, rows = self._uav_xy[:, :, None], np.arange(len(self._points))[:, None, None]
        others, users = (
            ((xy[:, None] - own_xy) ** 2).sum(axis=3).argsort(axis=2, kind="stable")
            for xy in (self._uav_xy, self._user_xy)
        )
        parts = [np.eye(self.shape.uavs)[None], self._uav_xy, self._left[:, None]]
        parts += [self._uav_xy[rows, others[..., 1:]] - own_xy, self._user_xy[rows, users] - own_xy]
        return [*parts, self._task[rows, users], *self._belief(self._mean["user"][rows, users])]

    def _twin(self, slot: int) -> Floats:
        """For each move: what it earns now less its flight, and what can be earned from there at each range."""
        from dtmec_ray.problems.fleet.kernels import onward_j

        targets, later = self.steering.targets(self._points), self._slots - 1 - slot
        moves_j = np.empty((*targets.shape, self.shape.mixture[1]))
        moves_j[..., 0] = -self._layout.flight_j(self._points[..., None], targets)
        for row, (planner, rng) in enumerate(zip(self._planners, self._rngs, strict=True)):
            view = FleetView(
                self._now.episode(row), self._moves, slot, self._slots, self._points[row], rng, self._allocation
            )
            planner.move(view)
            self.unit_j[row] += (view.seats * view.ground_costs_j[:, 0].mean() - self.unit_j[row]) / (slot + 1)
            for uav, there in enumerate(targets[row]):
                moves_j[row, uav, :, 0] += planner.now_j[uav, there]
                best_j = onward_j(planner.expected_j[uav], *self._moves, _LONGEST)
                moves_j[row, uav, :, 1:] = best_j[np.minimum(RANGES, later)][:, there].T
        features = (moves_j / self.unit_j[:, None, None, None]).reshape(*self._points.shape, -1)
        return np.concatenate([features, np.full((*self._points.shape, 1), min(later / _LONGEST, 1))], axis=2)


def _joined(parts: Sequence[np.ndarray], lead: tuple[int, ...]) -> Floats32:
    """Parts whose first axes broadcast to `lead`, each flattened, side by side."""
    flat = [part.reshape(*part.shape[: len(lead)], -1) for part in parts if part.size]
    joined = np.concatenate(
        [np.broadcast_to(part, (*lead, part.shape[-1])) for part in flat], axis=-1, dtype=np.float32
    )
    return joined.clip(-MAX_OBSERVED, MAX_OBSERVED, out=joined)
