"""What agents see of a slot. It is given the present slot alone, so nothing of a later one can reach them."""

from collections.abc import Sequence

import numpy as np

from dtmec_ray.arrays import Floats, Floats32, Ints
from dtmec_ray.core.spaces import MAX_OBSERVED
from dtmec_ray.problems.fleet.envs.slots import SlotBatch
from dtmec_ray.problems.fleet.envs.spaces import MOVES, RANGES, FleetSpaces, Steering
from dtmec_ray.problems.fleet.planning.rules import Lookahead
from dtmec_ray.problems.fleet.view import FleetView

_LONGEST = max(RANGES)
_UNIT_M = 250.0  # The same on every map, so that weights mean the same on every map.
_FAR = 4.0  # Longer distances are clipped to this.
_LAST_SLOTS = 20


class Observer:
    """Builds the observations of E episodes. Positions are centred, and scaled by half the map's side."""

    def __init__(
        self, spaces: FleetSpaces, steering: Steering, slots: int, allocation: str, rngs: Sequence[np.random.Generator]
    ) -> None:
        from dtmec_ray.problems.fleet.envs.step_kernels import write_raw

        layout = steering.layout
        self._layout = layout
        self.spaces = spaces
        self.steering = steering
        self._write_raw = write_raw
        self._slots = slots
        self._allocation = allocation
        self._rngs = rngs
        self._size = spaces.features + MOVES
        self._centre_xy = (layout.hover_xy.min(axis=0) + layout.hover_xy.max(axis=0)) / 2
        self._scale_m = max(float(np.ptp(layout.hover_xy, axis=0).max()) / 2, layout.constants.uav_altitude_m, 1.0)
        self._hover_xy = self._scaled(layout.hover_xy)
        self._planners = [Lookahead() for _ in rngs]
        self.unit_j = np.zeros(len(rngs))  # Under the twin's observation: the mean local cost of a UAV's load so far.

    def begin(self, now: SlotBatch, slot: int, points: Ints) -> None:
        """Look at a new slot. `points` [E, U] are where the UAVs are."""
        self._now = now
        self._points = points
        self._left = 1 - slot / self._slots
        self._uav_xy = self._hover_xy.take(points, axis=0)
        self._user_xy = self._scaled(now.user_xy)
        self.uavs = np.empty((*points.shape, self._size), dtype=np.float32)  # [E, U, features + 9]
        if self.spaces.observation == "sets":
            parts = set_parts(now, self.steering, points, self._slots - slot)
        else:
            parts = self._raw() if self.spaces.observation == "raw" else [self._twin(slot)]
            if self.spaces.belief:
                mean, std = now.belief
                parts += [mean["uav"][..., None], std[:, None, None]]
        if parts:
            last = _joined(parts, points.shape)
            self.uavs[..., -MOVES - last.shape[2] : -MOVES] = last
        self.uavs[..., -MOVES:] = self.steering.mask.take(points, axis=0)

    def users(self) -> Floats32:
        """[E, M, size] Own position and task, the time left, and the way to each UAV and device."""
        now = self._now
        own_xy = self._user_xy[:, :, None]
        parts = [self._user_xy, now.task, np.full((1, 1, 1), self._left), self._uav_xy[:, None] - own_xy]
        parts.append(self._scaled(self._layout.device_xy) - own_xy)
        if self.spaces.observation == "twin":
            costs_j = np.concatenate([now.ground_j, now.air_costs_j(self._points)[0]], axis=2)
            parts.append(np.log(costs_j / now.ground_j[..., :1]))
        if self.spaces.belief:
            mean, std = now.belief
            parts += [mean["user"][..., None], std[:, None, None]]
        if self.spaces.fading:
            parts += now.log_fading.values()
        return _joined(parts, self._user_xy.shape[:2])

    def state(self) -> Floats32:
        """[E, size] The time left, all positions and all tasks, the twin's belief, and the fading."""
        parts = [np.full((1, 1), self._left), self._uav_xy, self._user_xy, self._now.task]
        if self.spaces.belief:
            mean, std = self._now.belief
            parts += [*mean.values(), std[:, None]]
        if self.spaces.fading:
            parts += self._now.log_fading.values()
        return _joined(parts, (len(self._points),))

    def _scaled(self, xy: Floats) -> Floats:
        scaled: Floats = (xy - self._centre_xy) / self._scale_m
        return scaled

    def _raw(self) -> list[Floats]:
        """Writes positions and tasks. Returns what else is seen of each user: its fading, and the twin's belief."""
        order = self._write_raw(self.uavs, self._uav_xy, self._left, self._user_xy, self._now.task)
        parts = []
        if self.spaces.fading:
            parts.append(np.take_along_axis(self._now.log_fading["air"].swapaxes(1, 2), order, axis=2))
        if self.spaces.belief:
            parts.append(np.take_along_axis(self._now.belief[0]["user"][:, None], order, axis=2))
        return parts

    def _twin(self, slot: int) -> Floats:
        """The features of each move: its profit now minus its flight, and the later profit at each horizon."""
        from dtmec_ray.problems.fleet.planning.planner import onward_j

        moves = self.steering.moves
        targets = self.steering.targets[self._points]
        later = self._slots - 1 - slot
        moves_j = np.empty((*targets.shape, self.spaces.mixture[1]))
        moves_j[..., 0] = -self._layout.flight_j(self._points[..., None], targets)
        for row, (planner, rng) in enumerate(zip(self._planners, self._rngs, strict=True)):
            view = FleetView(
                self._now.tasks.only_slot(row), moves, slot, self._slots, self._points[row], rng, self._allocation
            )
            planner.move(view)
            self.unit_j[row] += (view.seats * view.ground_costs_j[:, 0].mean() - self.unit_j[row]) / (slot + 1)
            for uav, there in enumerate(targets[row]):
                moves_j[row, uav, :, 0] += planner.now_j[uav, there]
                best_j = onward_j(planner.expected_j[uav], *moves, _LONGEST)
                moves_j[row, uav, :, 1:] = best_j[np.minimum(RANGES, later)][:, there].T
        features = (moves_j / self.unit_j[:, None, None, None]).reshape(*self._points.shape, -1)
        return np.concatenate([features, np.full((*self._points.shape, 1), min(later / _LONGEST, 1))], axis=2)


def _joined(parts: Sequence[np.ndarray], lead: tuple[int, ...]) -> Floats32:
    """Flatten the parts, whose first axes broadcast to `lead`, and concatenate them."""
    flat = [part.reshape(*part.shape[: len(lead)], -1) for part in parts if part.size]
    joined = np.concatenate(
        [np.broadcast_to(part, (*lead, part.shape[-1])) for part in flat], axis=-1, dtype=np.float32
    )
    return joined.clip(-MAX_OBSERVED, MAX_OBSERVED, out=joined)


def set_parts(now: SlotBatch, steering: Steering, points: Ints, slots_left: int) -> list[Floats]:
    """The parts of the observation, each [E, U, ...], in the order of `FleetSpaces.sets`."""
    layout = steering.layout
    numbers = np.arange(points.shape[1])
    own_xy = layout.hover_xy[points][:, :, None]
    to_users, user_distance = _way(now.user_xy[:, None] - own_xy)
    others = (numbers[:, None] + numbers[1:]) % len(numbers)
    to_uavs, uav_distance = _way(own_xy[:, others, 0] - own_xy)
    to_station, station_distance = _way(layout.base_station_xy - own_xy)

    # UAVs at the same point see the same. Their own number and heading let each fly a different way.
    earlier = np.broadcast_to(others < numbers[:, None], uav_distance.shape)
    angle = 2 * np.pi * numbers / len(numbers)
    heading = np.broadcast_to(np.column_stack([np.cos(angle), np.sin(angle)])[:, None], to_station.shape)
    own = [
        min(slots_left / _LAST_SLOTS, 1),
        (earlier & (uav_distance == 0)).any(axis=2),
        station_distance[..., 0] / _FAR,
    ]

    # How much nearer it is than the other UAVs.
    lead = np.clip(user_distance[:, others].min(axis=2, initial=_FAR) - user_distance, -1, 1)
    rank = np.minimum(user_distance.argsort(axis=2, kind="stable").argsort(axis=2) / layout.channels, 3)
    device_distance = _way(now.user_xy[:, :, None] - layout.device_xy)[1].min(axis=2, initial=2)
    of_users = [
        *(user_distance, lead, np.tanh(4 * lead), rank),
        *np.moveaxis(now.task[:, None], 3, 0),
        *(device_distance[:, None], now.log_fading["air"].swapaxes(1, 2), now.belief[0]["user"][:, None]),
    ]
    return [
        _side_by_side(own),
        (layout.hover_xy[steering.targets[points]] - own_xy) / steering.reach_m,
        np.concatenate([to_station, heading], axis=2),
        np.concatenate([to_users, _side_by_side(of_users)], axis=3),
        np.concatenate([to_uavs, _side_by_side([uav_distance, earlier])], axis=3),
    ]


def _way(offset_xy: Floats) -> tuple[Floats, Floats]:
    """The direction, which shrinks to 0 directly overhead, and the distance."""
    scaled_xy = offset_xy / _UNIT_M
    distance = np.hypot(scaled_xy[..., 0], scaled_xy[..., 1])
    return scaled_xy / np.hypot(distance, 0.25)[..., None], np.minimum(distance, _FAR)


def _side_by_side(features: list[np.ndarray | float]) -> Floats:
    return np.stack(np.broadcast_arrays(*features), axis=-1)
