"""How far each budget is ahead of the clock, and what the training reward charges for that.

A flat battery bites hundreds of steps later, beyond the discount's reach; the charge brings it
forward. Flight is not charged, since its return comes as late and would be undervalued.
The constants were chosen on validation episodes of the `battery` scenario.
"""

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.problems.diten.costs.budgets import budgets_j
from dtmec_ray.problems.diten.episodes import Episodes

_MAX_PRESSURE = 3.0
# For a user, and for a device or the UAV.
_PRICE_ON_PACE = (1.0, 1.9)
_STEEPNESS = (5.3, 2.7)
# A user may yet wander far from every helper, and a flat one drops tasks. So it should keep shares of its budget
# that follow the time left, its root (as the standard deviation of its needs does), and neither.
_USER_SHARE_BY_TIME = 0.31
_USER_SHARE_BY_ROOT = 0.24
_USER_RESERVE = 0.09
_SHARE_OF_LEAST_NEED = 0.72  # And this much of the least that its remaining tasks would take.
_HELPER_RESERVE = 0.02


def budget_pressure(episodes: Episodes, least_j: Floats) -> Floats:
    """[E, M + K + 1] What should be left of each budget over what is: 1 on pace, 0 without a budget.

    `least_j` [E, M] is the least that each user could lately have spent on a task.
    """
    layout = episodes.layout
    whole_j = budgets_j(layout)
    time_left = 1 - episodes.task / layout.tasks
    user_share = _USER_SHARE_BY_TIME * time_left + _USER_SHARE_BY_ROOT * time_left**0.5 + _USER_RESERVE
    share = _by_budget(episodes, (user_share, time_left + _HELPER_RESERVE))
    bounded = np.isfinite(whole_j)
    needed_j = np.tile(np.where(bounded, np.maximum(whole_j, 1e-9), 0) * share, (episodes.size, 1))
    needed_j[:, : layout.users] += _SHARE_OF_LEAST_NEED * least_j * layout.slots * time_left
    return np.minimum(needed_j / np.maximum(episodes.left_j, 1e-12), _MAX_PRESSURE)


def pacing_prices(episodes: Episodes, pressure: Floats) -> Floats:
    """[E, M + K + 1] Joules of reward charged for each joule of a budget."""
    return _by_budget(episodes, _PRICE_ON_PACE) * pressure ** _by_budget(episodes, _STEEPNESS)


def _by_budget(episodes: Episodes, user_and_helper: tuple[float, float]) -> Floats:
    return np.repeat(user_and_helper, [episodes.layout.users, episodes.layout.devices + 1])
