"""What a policy for the paper's problem knows of a whole slot. Built-in policies and users' own get the very same."""

from typing import Any, NamedTuple

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.problems.diten.allocation.costs import option_costs
from dtmec_ray.problems.diten.episodes import Episodes


class Prices(NamedTuple):
    """[..., M, A] For each task and option, flight aside."""

    cost_j: Floats  # The share of the objective.
    user_j: Floats  # What the user's budget pays.
    helper_j: Floats  # What the budget `payer` pays; the UAV's is net of the idle hover that it gets back.
    miss_chance: Floats


class SlotView:
    """One slot, before its first task. It holds nothing of a later slot; to use earlier ones, remember them.

    There are M users, K devices, Q hover points and A options. Budgets are numbered: the users, the devices, the UAV.

    Attributes:
        slot, slots: The present slot, and their number.
        prices: The `Prices` [M, A] of this slot's tasks, at the costs of the allocation.
        user_xy [M, 2], task_bits, task_cycles_per_bit, task_deadline_s [M]: This slot's.
        hover_xy [Q, 2], device_xy [K, 2], base_station_xy [2]
        uav_point: Where the UAV is as the slot begins.
        flight_j [Q, Q]: The energy to fly between hover points.
        hover_point, payer [A]: Each option's point or -1, and the budget that pays its helper.
        budgets_left_j [M + K + 1]: Infinite without a budget.
        error_mean: The mean of the twin's belief about its error, for each `user`, `device` and `uav`.
        error_spread: The standard deviation of that belief.
        constants: The scenario's radios, CPUs and budgets.
        rng: Seeded by the episode.

    Positions are in metres, and `prices` are costs in joules. A policy gets the view as `decision.view`.

    >>> class Looks:
    ...     def choose(self, decision):
    ...         print(decision.view.prices.cost_j.shape)  # users, options
    ...         return 0
    >>> _ = dtmec_ray.solve(dtmec_ray.instance(slots=1, users=1), Looks)
    (1, 41)
    """

    def __init__(self, episodes: Episodes, row: int, rng: np.random.Generator) -> None:
        costs, layout = episodes.costs[row], episodes.layout
        self.slot, self.slots, self.rng = episodes.task // layout.users, layout.slots, rng
        now = self._now = costs.instance.only_slot(self.slot)
        self._cost_model, self.constants = costs.cost_model, now.constants
        tasks = np.s_[self.slot * layout.users : (self.slot + 1) * layout.users, row]
        tables = (episodes.task_cost_j, episodes.task_user_j, episodes.task_helper_j, episodes.task_risk)
        self.prices = Prices(*(table[tasks].copy() for table in tables))
        self.user_xy, self.task_bits = now.user_xy[0], now.task_bits[0]
        self.task_cycles_per_bit, self.task_deadline_s = now.task_cycles_per_bit[0], now.task_deadline_s[0]
        self.hover_xy, self.device_xy = now.hover_xy.copy(), now.device_xy.copy()
        self.base_station_xy, self.uav_point = now.base_station_xy.copy(), int(episodes.point[row])
        self.hover_point, self.payer = layout.option_point[:-1].copy(), episodes.payer[:-1].copy()
        self.budgets_left_j = episodes.left_j[row].copy()
        self.error_mean, self.error_spread = now.belief()

    @property
    def flight_j(self) -> Floats:
        return self._now.flight_j

    def imagine(
        self, user_xy: Any, task_bits: Any, task_cycles_per_bit: Any, task_deadline_s: Any, weights: Any = None
    ) -> Prices:
        """[F, M, A] The costs in F slots of your own making, with positions [F, M, 2] and tasks [F, M].

        With `weights`, one for each budget, `joint` times each option for the least weighted energy.
        """
        made = self._now.imagined(user_xy, task_bits, task_cycles_per_bit, task_deadline_s)
        costs = option_costs(made, self._cost_model, None if weights is None or made.twin_error else np.array(weights))
        tables = (costs.cost_j, costs.user_j, costs.helper_j - made.idle_j * (self.hover_point >= 0), costs.risk)
        return Prices(*(table.reshape(made.slots, made.users, -1) for table in tables))
