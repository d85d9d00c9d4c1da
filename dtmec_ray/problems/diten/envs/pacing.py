"""Pacing of the energy budgets: the training reward penalises spending that is ahead of schedule.

An empty battery causes misses hundreds of steps later, beyond the discount's horizon, so the penalty is charged early.
Flight is not penalised, since its benefit comes just as late and would be undervalued. The constants were chosen on
validation episodes of the `battery` scenario.
"""

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.problems.diten.costs.budgets import budgets_j
from dtmec_ray.problems.diten.episodes import Episodes

_MAX_PRESSURE = 3.0
# For a user, and for a device or the UAV.
_PRICE_ON_PACE = (1.0, 1.9)
_STEEPNESS = (5.3, 2.7)
# A user with an empty battery drops tasks. So it should keep three shares of its budget: one proportional to the time
# left, one to its square root (like the standard deviation of its needs), and a constant one.
_USER_SHARE_BY_TIME = 0.31
_USER_SHARE_BY_ROOT = 0.24
_USER_RESERVE = 0.09
_SHARE_OF_LEAST_NEED = 0.72  # It also keeps this share of the least energy that its tasks still need.
_HELPER_RESERVE = 0.02


def budget_pressure(episodes: Episodes, least_j: Floats) -> Floats:
    """[E, M + K + 1] The energy that should be left over the energy that is left. It is 0 without a budget.

    `least_j` [E, M] is the running mean of the least energy that each user's tasks needed.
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
    """[E, M + K + 1] The penalty in the reward for each joule that is taken from a budget."""
    return _by_budget(episodes, _PRICE_ON_PACE) * pressure ** _by_budget(episodes, _STEEPNESS)


def _by_budget(episodes: Episodes, user_and_helper: tuple[float, float]) -> Floats:
    return np.repeat(user_and_helper, [episodes.layout.users, episodes.layout.devices + 1])
