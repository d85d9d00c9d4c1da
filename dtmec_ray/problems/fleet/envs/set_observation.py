"""The observation `sets`: the users and the other UAVs, relative to one UAV. It holds no absolute position."""

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.envs.slots import SlotBatch
from dtmec_ray.problems.fleet.envs.steering import Steering

_UNIT_M = 250.0  # The same on every map, so that weights mean the same on every map.
_FAR = 4.0  # Longer distances are clipped to this.
_LAST_SLOTS = 20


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
