"""The policies that need no learning: fixed rules, and `lookahead`, which plans on a running mean of past slots."""

from collections.abc import Callable, Sequence

import numpy as np

from dtmec_ray.arrays import Floats, Ints, pick_allowed
from dtmec_ray.problems.diten.episodes import Controller, Episodes
from dtmec_ray.problems.diten.instance import LOCAL
from dtmec_ray.problems.diten.planning.route import best_route, cost_by_point_j
from dtmec_ray.problems.diten.view import Decision, Prices, SlotView
from dtmec_ray.problems.offloading.instance import Mode

RULE = (0.9, 30)  # The decay of the running mean, and the horizon in slots.
# Chosen on validation episodes of `battery`.
_FORECAST_SLOTS = 16
_STEP = 0.3
_FIRST_STEPS = 5
_RESERVE = 2.5
_SPARE_SLOTS = 2.0
_DRIFT = 0.3
_MAX_WEIGHT = 1e3


def local(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
    """Always local."""
    return lambda: np.full(episodes.size, LOCAL)


def greedy(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
    """The cheapest device."""
    return lambda: episodes.cheapest(episodes.layout.columns(Mode.DEVICE))


def myopic(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
    """The cheapest allowed option now, flight included."""
    return episodes.cheapest


def random(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
    """Uniform over the allowed options."""
    draws = np.stack([np.random.default_rng(seed).random(episodes.layout.tasks) for seed in seeds], axis=1)
    return lambda: pick_allowed(episodes.allowed, draws[episodes.task])


BASELINES: dict[str, Controller] = {"local": local, "greedy": greedy, "random": random, "myopic": myopic}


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


def weighted_j(view: SlotView, prices: Prices, weights: Floats | None) -> tuple[Floats, Floats]:
    """The costs of the options and of the flights, with each budget's energy multiplied by its weight."""
    if weights is None:
        return prices.cost_j, view.flight_j
    extra = weights - 1
    cost_j = prices.cost_j + extra[: len(view.user_xy), None] * prices.user_j + extra[view.payer] * prices.helper_j
    return cost_j, weights[-1] * view.flight_j


class BudgetPrices:
    """Updates the weights. In its forecast, users keep their velocity with noise, and past tasks are resampled."""

    def __init__(self) -> None:
        self._tasks: list[Floats] = []
        self._places: list[Floats] = []

    def update(self, view: SlotView) -> Floats:
        """[M + K + 1] Multiply each weight by a power of the ratio of forecast spending to remaining energy."""
        self._tasks.append(np.column_stack([view.task_bits, view.task_cycles_per_bit, view.task_deadline_s]))
        self._places.append(view.user_xy)
        if not view.slot:
            self._weights = np.ones(len(view.budgets_left_j))
        users = len(view.user_xy)
        left = view.slots - view.slot
        # A user with an empty battery drops tasks. So it keeps a reserve, in proportion to the standard deviation of
        # its future needs.
        reserve = (np.arange(len(self._weights)) < users) * (_RESERVE / np.sqrt(left) + _SPARE_SLOTS / left)
        for _ in range(1 if view.slot else _FIRST_STEPS):
            needed_j = self._spending_j(view, left) * (1 + reserve)
            ratio = np.clip(needed_j / np.maximum(view.budgets_left_j, 1e-12), 0.1, 10.0)
            self._weights = np.clip(self._weights * ratio ** max(_STEP, left**-0.5), 1.0, _MAX_WEIGHT)
        return self._weights

    def _spending_j(self, view: SlotView, left: int) -> Floats:
        """[M + K + 1] The spending in the `left` slots, estimated from a few sampled slots on their best route."""
        users = len(view.user_xy)
        span = left / _FORECAST_SLOTS
        tasks = view.rng.choice(np.concatenate(self._tasks), (_FORECAST_SLOTS, users))
        prices = view.imagine(self._positions(view, left), tasks[..., 0], tasks[..., 1], tasks[..., 2], self._weights)
        cost_j, flight_j = weighted_j(view, prices, self._weights)
        route = best_route(span * cost_by_point_j(cost_j, len(flight_j)).sum(axis=1), flight_j, view.uav_point)[0]
        usable = (view.hover_point < 0) | (view.hover_point == route[1:, None, None])
        option = np.where(usable, cost_j, np.inf).argmin(axis=2)[..., None]
        user_j, helper_j = (np.take_along_axis(table, option, axis=2) for table in (prices.user_j, prices.helper_j))
        spent_j = span * np.bincount(view.payer[option.ravel()], helper_j.ravel(), len(self._weights))
        spent_j[:users] = span * user_j.sum(axis=(0, 2))
        spent_j[-1] += view.flight_j[route[:-1], route[1:]].sum()
        return np.asarray(spent_j, dtype=np.float64)

    def _positions(self, view: SlotView, left: int) -> Floats:
        """[F, M, 2] Forecast positions, reflected into the bounding box of all positions so far."""
        recent = self._places[-4:]
        step_xy = (recent[-1] - recent[0]) / max(1, len(recent) - 1)
        ahead = ((np.arange(_FORECAST_SLOTS) + 0.5) * (left - 1) / _FORECAST_SLOTS)[:, None, None]
        noise_xy = _DRIFT * np.sqrt(np.mean(step_xy**2)) * view.rng.standard_normal((_FORECAST_SLOTS, *step_xy.shape))
        seen_xy = np.concatenate([view.hover_xy, view.device_xy, *self._places])
        low = seen_xy.min(axis=0)
        size_m = np.maximum(np.ptp(seen_xy, axis=0), 1.0)
        folded: Floats = (
            low + size_m - np.abs((view.user_xy + ahead * (step_xy + noise_xy) - low) % (2 * size_m) - size_m)
        )
        return folded
