"""The paper's state as an observation."""

import numpy as np

from dtmec_ray.arrays import Floats32
from dtmec_ray.problems.diten.episodes import Episodes

# A typical task of the `paper` scenario.
_USUAL_BITS = 1e8
_USUAL_CYCLES = 25


class PaperView:
    """Users' positions (the present user's first), the task, whose turn it is, and the UAV's position."""

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        layout = episodes.layout
        fixed_xy = np.concatenate([layout.device_xy, layout.hover_xy])
        centre_xy = (fixed_xy.min(axis=0) + fixed_xy.max(axis=0)) / 2
        scale_m = max(float(np.ptp(fixed_xy, axis=0).max()) / 4, layout.constants.uav_altitude_m / 4, 1.0)
        instances = [costs.instance for costs in episodes.costs]
        self._hover = (layout.hover_xy - centre_xy) / scale_m
        user = (np.stack([i.user_xy for i in instances], axis=1) - centre_xy) / scale_m
        self._users = np.concatenate([user, user], axis=2).reshape(layout.slots, episodes.size, -1)
        # Logarithms keep the inputs moderate whatever the scenario's orders of magnitude.
        task = [
            [i.task_bits / _USUAL_BITS, i.task_cycles_per_bit / _USUAL_CYCLES, i.task_deadline_s / i.turn_s]
            for i in instances
        ]
        self._task = 2 * np.log(task).reshape(episodes.size, 3, -1).transpose(2, 0, 1)

    def write(self, out: Floats32) -> None:
        episodes = self._episodes
        users = self._episodes.layout.users
        slot, user = divmod(episodes.task, users)
        out[:, : 2 * users] = self._users[slot, :, 2 * user : 2 * (user + users)]
        out[:, 2 * users + user] = 1
        out[:, -6:-3] = self._task[episodes.task]
        out[:, -3:-1] = self._hover[episodes.point]
        out[:, -1] = episodes.pinned
