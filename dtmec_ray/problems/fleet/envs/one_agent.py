"""All of a fleet's agents as one: their observations one after another, and their actions too."""

from typing import Any

import gymnasium as gym
import numpy as np

from dtmec_ray.arrays import Floats32
from dtmec_ray.core.spaces import box
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.observer import Observer
from dtmec_ray.problems.fleet.envs.spaces import MOVES, FleetSpaces


class OneAgent:
    """The UAVs come first, and then the users if they choose too."""

    def __init__(self, spaces: FleetSpaces, *, with_users: bool) -> None:
        self._spaces = spaces
        self._users = spaces.users if with_users else 0
        self.observation_space = box(spaces.uavs * (spaces.features + MOVES) + self._users * spaces.user_features)
        self.action_space: gym.Space[Any]
        if spaces.action_dims:
            self.action_space = box(
                spaces.action_dims * spaces.uavs + self._users * (spaces.user_action_dims or spaces.options), 1.0
            )
        else:
            self.action_space = gym.spaces.MultiDiscrete([MOVES] * spaces.uavs + [spaces.options] * self._users)

    def observe(self, observer: Observer) -> Floats32:
        """[E, size] A new array."""
        uavs = observer.uavs.reshape(len(observer.uavs), -1)
        return np.hstack([uavs, observer.users().reshape(len(uavs), -1)]) if self._users else uavs.copy()

    def masks(self, observer: Observer) -> list[np.ndarray]:
        """A mask [E, choices] for each part of a discrete action. It is 1 for each distinct choice."""
        masks = observer.uavs[..., -MOVES:].astype(np.int8)
        users = [np.ones((len(masks), self._spaces.options), dtype=np.int8) for _ in range(self._users)]
        return [masks[:, uav] for uav in range(self._spaces.uavs)] + users

    def actions(self, actions: Any, episodes: int) -> tuple[Any, Any]:
        """Split the actions into those of the UAVs and, if they choose, those of the users."""
        if not self._users:
            return actions, None
        spaces = self._spaces
        size = int(np.prod(self.action_space.shape or ()))
        try:
            values = np.asarray(actions, dtype=np.float64).reshape(episodes, size)
        except (ValueError, TypeError):
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            raise InputError(f"actions: expected {size} finite numbers, for UAVs and users, not {actions!r:.80}")
        moves, requests = np.split(values, [spaces.uavs * (spaces.action_dims or 1)], axis=1)
        if spaces.action_dims and not spaces.user_action_dims:
            requests = requests.reshape(episodes, spaces.users, -1).argmax(axis=2)
        return moves, requests
