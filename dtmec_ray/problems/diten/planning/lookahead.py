"""The strongest rule that needs no learning: plan the route on a running mean of past slots."""

from collections.abc import Sequence

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.problems.diten.planning.budget_prices import BudgetPrices, weighted_j
from dtmec_ray.problems.diten.planning.route import cost_by_point_j
from dtmec_ray.problems.diten.view import Decision, SlotView

RULE = (0.9, 30)  # The decay of the running mean, and the horizon in slots.


class RouteValues:
    """The cost-to-go from each hover point, for the rest of this slot and the next slots, under F forecasts.

    All costs are at the budgets' weights.
    """

    def __init__(self, forecasts: Sequence[tuple[float, int]] = (RULE,)) -> None:
        self._decay, self._horizon = np.array(forecasts).T
        self._prices = BudgetPrices()
        self._weights: Floats | None = None
        self._mean_j: Floats = np.zeros((len(forecasts), 1))

    def weigh(self, view: SlotView) -> Floats:
        self._weights = self._prices.update(view)
        return self._weights

    def begin(self, view: SlotView) -> None:
        self.cost_j, self.flight_j = weighted_j(view, view.prices, self._weights)  # [M, A], [Q, Q]
        point_j = cost_by_point_j(self.cost_j, len(self.flight_j))
        point_j -= point_j.min(axis=1, keepdims=True)
        slot_j = point_j.sum(axis=0)
        self._mean_j = (
            self._mean_j + (slot_j - self._mean_j) * np.maximum(1 - self._decay, 1 / (view.slot + 1))[:, None]
        )
        # If costs are constant, the best route has at most one flight, which is made at once.
        stay_j = self._mean_j * np.minimum(self._horizon, view.slots - 1 - view.slot)[:, None]
        onward_j = (stay_j[:, None, :] + self.flight_j).min(axis=2)
        # [M, F, Q] The cost-to-go after each user's turn, with the UAV fixed at each point for this slot.
        self.bound_j: Floats = (slot_j - point_j.cumsum(axis=0))[:, None] + onward_j

    def staying_j(self, user: int, point: int, pinned: bool) -> Floats:
        """[F] The cost-to-go after a turn that does not use the UAV."""
        bound_j = self.bound_j[user]
        staying_j: Floats = bound_j[:, point] if pinned else (bound_j + self.flight_j[point]).min(axis=1)
        return staying_j


class Lookahead(RouteValues):
    """Each task takes the option with the least sum of its cost and the cost-to-go of the UAV's position."""

    _slot = -1

    def choose(self, decision: Decision) -> int:
        if decision.slot != self._slot:
            self._slot = decision.slot
            self.begin(decision.view)
        user = decision.user
        here = decision.uav_point
        point = decision.hover_point
        flying_j = (self.flight_j[here] + self.bound_j[user, 0])[point]
        after_j = np.where(point < 0, self.staying_j(user, here, decision.uav_pinned)[0], flying_j)
        return int(np.where(decision.allowed, self.cost_j[user] + after_j, np.inf).argmin())
