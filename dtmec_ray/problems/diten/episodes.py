"""The rules of an episode, for a batch of instances of one scenario."""

from collections.abc import Callable, Sequence

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.problems.diten.costs import OptionCosts, budgets_j, option_costs, option_payer
from dtmec_ray.problems.diten.instance import DROP, LOCAL


class Episodes:
    """E episodes at the same task. The instances must share their map and constants.

    Before each step, `cost_j` and `allowed` [E, A] describe the options of the present task.
    """

    cost_j: Floats  # With flight and miss penalty.
    allowed: Bools

    def __init__(self, costs: Sequence[OptionCosts]) -> None:
        self.costs = costs
        layout = costs[0].instance
        self.layout = layout
        self.size = len(costs)
        self.rows = np.arange(self.size)
        self.task = 0
        self.point = np.full(self.size, layout.uav_start)
        self.pinned = np.zeros(self.size, dtype=bool)
        self.left_j = np.tile(budgets_j(layout), (self.size, 1))
        self.options = np.full((self.size, layout.tasks), DROP)
        self.has_budgets = layout.constants.has_budgets
        self.payer = option_payer(layout)
        self.task_cost_j = np.stack([c.cost_j for c in costs], axis=1)  # [tasks, E, A], without the flight
        self.task_risk = np.stack([c.risk for c in costs], axis=1)
        self.task_user_j = np.stack([c.user_j for c in costs], axis=1)
        self.weights = np.ones((self.size, layout.slots, self.left_j.shape[1]))

        point = layout.option_point[:-1]
        self._airborne = point >= 0
        self._flight_j = np.where(self._airborne, layout.flight_j[:, point], 0.0)
        self._reachable = ~self._airborne | (point == np.arange(layout.points)[:, None])
        self.task_helper_j = np.stack([c.helper_j for c in costs], axis=1) - layout.idle_j * self._airborne
        self._offer()

    @property
    def done(self) -> bool:
        return self.task == self.layout.tasks

    @property
    def user(self) -> int:
        return self.task % self.layout.users

    @property
    def user_spend_j(self) -> Floats:
        """[E, A] What each option takes from the user's budget."""
        spend_j: Floats = self.task_user_j[self.task]
        return spend_j

    def misses(self) -> Floats:
        """[E] The number of tasks so far that were dropped or, as the allocation expects, late."""
        options = self.options[:, : self.task]
        risk = self.task_risk[np.arange(self.task), self.rows[:, None], options]
        count: Floats = np.where(options == DROP, 1.0, risk).sum(axis=1)
        return count

    def reweigh(self, row: int, weights: Floats) -> None:
        """Before a slot's first task, retime its options for the least weighted energy, with a weight for each budget.

        Only `joint` costs can shift energy from a user to its helper; others stay as they are.
        """
        layout = self.layout
        costs = self.costs[row]
        if costs.cost_model != "joint" or not self.has_budgets:
            return
        slot = self.task // layout.users
        tasks = slice(self.task, self.task + layout.users)
        now = option_costs(costs.instance.only_slot(slot), "joint", weights)
        self.weights[row, slot] = weights
        self.task_cost_j[tasks, row] = now.cost_j
        self.task_user_j[tasks, row] = now.user_j
        self.task_helper_j[tasks, row] = now.helper_j - layout.idle_j * self._airborne
        self._offer()

    def cheapest(self, among: slice = slice(0, None), cost_j: Floats | None = None) -> Ints:
        """[E] The cheapest allowed option of a range, or `DROP` if it has none."""
        allowed = self.allowed[:, among]
        if not allowed.size:
            return np.full(self.size, DROP)
        best = np.where(allowed, (self.cost_j if cost_j is None else cost_j)[:, among], np.inf).argmin(axis=1)
        return np.where(allowed[self.rows, best], best + among.start, DROP)

    def permitted(self, options: Ints) -> Ints:
        """`options`, with each forbidden one replaced by local computing or, if that is forbidden too, by a drop."""
        valid = (options != DROP) & self.allowed[self.rows, options]
        return options if valid.all() else np.where(valid, options, np.where(self.allowed[:, LOCAL], LOCAL, DROP))

    def step(self, options: Ints) -> Floats:
        """Take one option in each episode, as far as it is permitted; return its share of the objective."""
        rows = self.rows
        options = self.permitted(options)
        served = options != DROP
        cost_j = np.where(served, self.cost_j[rows, options], self.layout.constants.miss_penalty_j)
        if self.has_budgets:
            self.left_j[:, self.user] -= served * self.user_spend_j[rows, options]
            self.left_j[rows, self.payer[options]] -= served * self._helper_spend_j[rows, options]
        self.options[:, self.task] = options
        point = self.layout.option_point[options]
        airborne = point >= 0
        self.point = np.where(airborne, point, self.point)
        self.task += 1
        self.pinned = (self.pinned | airborne) if self.user else np.zeros(self.size, dtype=bool)
        if not self.done:
            self._offer()
        return cost_j

    def _offer(self) -> None:
        flight_j = self._flight_j[self.point]
        self.cost_j = self.task_cost_j[self.task] + flight_j
        self.allowed = self._reachable[self.point] | ~self.pinned[:, None]
        if self.has_budgets:
            self._helper_spend_j = self.task_helper_j[self.task] + flight_j
            self.allowed &= self.user_spend_j <= self.left_j[:, self.user, None]
            self.allowed &= self._helper_spend_j <= self.left_j[:, self.payer[:-1]]


# A controller gets new episodes and a seed for each. It returns the function that chooses each task's options.
Controller = Callable[[Episodes, Sequence[int]], Callable[[], Ints]]


def roll_out(controller: Controller, costs: Sequence[OptionCosts], seeds: Sequence[int]) -> Episodes:
    """The episodes, played to their end by `controller`."""
    episodes = Episodes(costs)
    choose = controller(episodes, seeds)
    while not episodes.done:
        episodes.step(choose())
    return episodes
