"""The twin's observation: option costs, and what the present and past slots cost from each hover point."""

import numpy as np

from dtmec_ray.arrays import Floats, Floats32, Ints
from dtmec_ray.problems.diten.costs import budgets_j
from dtmec_ray.problems.diten.envs.spaces import CONTEXT_FEATURES
from dtmec_ray.problems.diten.episodes import Episodes
from dtmec_ray.problems.diten.instance import DROP, LOCAL
from dtmec_ray.problems.diten.planning.route import cost_by_point_j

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
# A task's regret is clipped at this many typical task costs.
_MAX_REGRET = 10.0
_DECAY = np.array([0.8, 0.98])
_NEED_DECAY = 0.8
_HORIZON_SLOTS = np.array([6, 30])
_END_IN_SIGHT_SLOTS = 20  # An episode end that is further away than this affects no choice.
# These bring the features to a size of about 1. Saved policies were trained with them.
_HORIZON_SCALES = (2, 8)
_POINT_SCALE = 4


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
    """[E, M + K + 1] The penalty in the reward for each joule that is taken from a budget.

    It penalises spending that is ahead of schedule. An empty battery causes misses hundreds of steps later, beyond the
    discount's horizon, so the penalty is charged early. Flight is not penalised, since its benefit comes just as late
    and would be undervalued. The constants were chosen on validation episodes of the `battery` scenario.
    """
    return _by_budget(episodes, _PRICE_ON_PACE) * pressure ** _by_budget(episodes, _STEEPNESS)


def _by_budget(episodes: Episodes, user_and_helper: tuple[float, float]) -> Floats:
    return np.repeat(user_and_helper, [episodes.layout.users, episodes.layout.devices + 1])


class TwinView:
    """Reads one slot at a time, when it begins, so nothing of a later slot can reach a policy.

    Costs are regrets (the excess over the task's cheapest option) in units of the mean cheapest
    energy so far. That lets the same weights serve other maps and task sizes.
    """

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self._slot = -1
        self._typical_j = np.zeros((episodes.size, 1))
        self._least_j = np.zeros((episodes.size, episodes.layout.users))
        self._means_j = np.zeros((len(_DECAY), episodes.size, episodes.layout.points))

    def write(self, out: Floats32) -> None:
        """Fill `out` [E, features] in the order of `DitenSpaces.twin_sections`."""
        episodes = self._episodes
        layout = self._episodes.layout
        slot, user = divmod(episodes.task, layout.users)
        if slot != self._slot:
            self._begin(slot)
        cost_j = episodes.cost_j
        if episodes.has_budgets:
            cost_j = cost_j.copy()
            cost_j[~episodes.allowed.any(axis=1), LOCAL] = layout.constants.miss_penalty_j
        out[:, : layout.options] = (cost_j - self._floor_j[user]) / self._unit_j
        context = layout.options + self._points.shape[2]
        out[:, layout.options : context] = self._points[user]
        out[:, context : context + 2] = (
            1 - (user + 1) / layout.users,
            min((layout.slots - 1 - slot) / _END_IN_SIGHT_SLOTS, 1),
        )
        state = context + CONTEXT_FEATURES
        out[:, state] = episodes.point
        out[:, state + 1] = episodes.pinned
        if episodes.has_budgets:
            pressure = self._pressure
            out[:, context + 2] = pressure[:, : layout.users].max(axis=1)
            out[:, context + 3] = pressure[:, -1]
            spends = np.hstack([episodes.user_spend_j, episodes.task_helper_j[episodes.task]]) / self._unit_j
            out[:, state + 2 :] = np.hstack([spends, pressure[:, user, None], pressure[:, layout.users :]])

    def reward(self, options: Ints) -> Floats:
        """[E] Minus the regret of the `options` that are about to be taken, including the pacing penalty."""
        episodes = self._episodes
        rows = self._episodes.rows
        cost_j = episodes.cost_j[rows, options]
        if episodes.has_budgets:
            cost_j += self._prices[:, episodes.user] * episodes.user_spend_j[rows, options]
            cost_j += self._prices[rows, episodes.payer[options]] * episodes.task_helper_j[episodes.task, rows, options]
            cost_j[options == DROP] = episodes.layout.constants.miss_penalty_j
        return (self._floor_j[episodes.user, :, 0] - cost_j) / self._unit_j[:, 0]

    def _begin(self, slot: int) -> None:
        episodes = self._episodes
        layout = self._episodes.layout
        self._slot = slot
        tasks = slice(slot * layout.users, (slot + 1) * layout.users)
        cost_j = episodes.task_cost_j[tasks]  # [M, E, A]
        energy_j = cost_j - layout.constants.miss_penalty_j * episodes.task_risk[tasks]
        self._typical_j += (energy_j.min(axis=2).mean(axis=0)[:, None] - self._typical_j) / (slot + 1)
        self._unit_j: Floats = np.maximum(self._typical_j, 1e-12)
        if episodes.has_budgets:
            least_j = np.where(episodes.task_risk[tasks] > 0, np.inf, episodes.task_user_j[tasks]).min(axis=2).T
            least_j = np.where(np.isfinite(least_j), least_j, self._least_j)
            self._least_j += (least_j - self._least_j) * max(1 - _NEED_DECAY, 1 / (slot + 1))
            self._pressure = budget_pressure(episodes, self._least_j)
            prices = pacing_prices(episodes, self._pressure)
            self._prices = prices
            cost_j = cost_j + prices[:, : layout.users].T[..., None] * episodes.task_user_j[tasks]
            cost_j += prices[:, episodes.payer[:-1]] * episodes.task_helper_j[tasks]
        self._floor_j: Floats = cost_j.min(axis=2, keepdims=True)

        regret_j = np.minimum(
            cost_by_point_j(cost_j, layout.points) - self._floor_j, _MAX_REGRET * self._unit_j
        )  # [M, E, Q]
        slot_j = regret_j.sum(axis=0)
        rest_j = slot_j - regret_j.cumsum(axis=0)
        self._means_j += (slot_j - self._means_j) * np.maximum(1 - _DECAY, 1 / (slot + 1))[:, None, None]
        ahead_j = self._means_j * np.minimum(layout.slots - 1 - slot, _HORIZON_SLOTS)[:, None, None]
        # From each point: the minimum of one flight plus the cost at the point where it ends.
        reach_j = [(stay_j[:, None, :] + layout.flight_j).min(axis=2) for stay_j in (*rest_j, *ahead_j)]
        onward_j = [each_j / scale for each_j, scale in zip(reach_j[-2:], _HORIZON_SCALES, strict=True)]
        features_j = (rest_j, np.array(reach_j[:-2]), *self._means_j, *onward_j)
        points = np.stack(np.broadcast_arrays(*features_j), axis=-1) / (_POINT_SCALE * self._unit_j[..., None])
        self._points: Floats = points.reshape(layout.users, episodes.size, -1)
