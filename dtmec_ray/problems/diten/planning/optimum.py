"""The `optimal` policy and the lower bound, with budgets priced by Lagrange multipliers."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.diten.costs import CostModel, OptionCosts, budgets_j, option_costs, option_payer, spending_j
from dtmec_ray.problems.diten.episodes import Episodes, roll_out
from dtmec_ray.problems.diten.instance import DROP, LOCAL, DitenInstance
from dtmec_ray.problems.diten.planning.route import best_options
from dtmec_ray.problems.diten.planning.rules import BASELINES
from dtmec_ray.problems.diten.refinement.refine import joint_schedule, rule_for
from dtmec_ray.problems.diten.refinement.schedule import Schedule

_MAX_RELAXATIONS = 60
_CONVEX_TRIES = 6
_CLOSE_ENOUGH = 2e-3
_PRICE_MARKUPS = (1.0, 1.03, 1.1, 1.25, 1.5, 2.0, 4.0)


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The optimum of the Lagrangian relaxation. `prices` holds the multiplier of each budget."""

    prices: Floats
    options: Ints
    bound_j: float
    overspend_j: Floats


def relax(costs: OptionCosts, cost_model: CostModel) -> list[Relaxed]:
    """Search for the multipliers that give the highest bound. Returns all results, best first; each is valid."""
    instance = costs.instance
    bounded = np.isfinite(budgets_j(instance))
    found = [_relaxed(costs, np.zeros(len(bounded)))]
    if (found[0].overspend_j <= 0).all():
        return found
    from scipy.optimize import minimize

    scale_j = max(found[0].bound_j, 1e-12) / 10

    def loss(free: Floats) -> tuple[float, Floats]:
        if len(found) > _MAX_RELAXATIONS:
            raise StopIteration
        prices = np.zeros(len(bounded))
        prices[bounded] = np.maximum(free, 0)
        found.append(_relaxed(option_costs(instance, "joint", 1 + prices) if cost_model == "joint" else costs, prices))
        return -found[-1].bound_j / scale_j, -found[-1].overspend_j[bounded] / scale_j

    with contextlib.suppress(StopIteration):
        start = np.zeros(bounded.sum())
        minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[(0, 1e6)] * len(start), options={"ftol": 1e-6})
    return sorted(found, key=lambda relaxed: -relaxed.bound_j)


def clairvoyant_bound_j(instance: DitenInstance) -> float:
    """The optimum if every hidden error is known, and any task may be missed at the cost of the penalty alone."""
    known = replace(instance, twin_error=instance.twin_error and instance.twin_error.known())
    cost_j = option_costs(known, "joint").cost_j
    cost_j[:, LOCAL] = np.minimum(cost_j[:, LOCAL], instance.constants.miss_penalty_j)
    return best_options(instance, cost_j)[1]


def optimal_options(costs: OptionCosts, cost_model: CostModel, relaxed: list[Relaxed]) -> Ints:
    """The exact optimum where no budget binds; otherwise the best feasible options found."""
    instance = costs.instance
    best = relaxed[0]
    if len(relaxed) == 1 and DROP not in best.options:
        return best.options

    def settle(options: Ints) -> Schedule | None:
        if cost_model == "joint":
            return joint_schedule(instance, options)
        schedule = Schedule.start(instance, options, rule_for(cost_model))
        return schedule if schedule.within_budgets() else None

    # Powers and frequencies can often absorb the small overspend of a relaxed optimum.
    distinct = {r.options.tobytes(): r for r in relaxed if DROP not in r.options}.values()
    nearest = sorted(distinct, key=lambda r: float(np.abs(r.overspend_j) @ best.prices + r.overspend_j.clip(0).sum()))
    feasible: list[Schedule] = []
    for candidate in nearest[: _CONVEX_TRIES if cost_model == "joint" else None]:
        if schedule := settle(candidate.options):
            feasible.append(schedule)
            if schedule.objective_j() <= best.bound_j * (1 + _CLOSE_ENOUGH):
                return schedule.options
    # Options that were played under the episode's rules are always feasible.
    played = [*_play_at_prices(costs, best.prices), *(roll_out(b, [costs], [0]).options[0] for b in BASELINES.values())]
    feasible += filter(None, map(settle, played))
    return min(feasible, key=Schedule.objective_j).options


def _weighted_j(costs: OptionCosts, prices: Floats) -> Floats:
    instance = costs.instance
    user_price = np.tile(prices[: instance.users], instance.slots)[:, None]
    helper_j = costs.helper_j - instance.idle_j * (instance.option_point[:-1] >= 0)
    return costs.cost_j + user_price * costs.user_j + prices[option_payer(instance)[:-1]] * helper_j


def _relaxed(costs: OptionCosts, prices: Floats) -> Relaxed:
    instance = costs.instance
    c = costs.instance.constants
    cost_j = _weighted_j(costs, prices) if prices.any() else costs.cost_j
    # Only a user's budget can forbid the local option, and so force a drop.
    drops = (cost_j[:, LOCAL] > c.miss_penalty_j) & (c.user_budget_j is not None)
    cost_j[drops, LOCAL] = c.miss_penalty_j
    options, total_j = best_options(instance, cost_j, 1 + prices[-1])
    options[drops & (options == LOCAL)] = DROP
    task = np.arange(instance.tasks)
    served = options != DROP
    spent_j = spending_j(
        instance, options, served * costs.user_j[task, options], served * costs.helper_j[task, options]
    )
    limit_j = budgets_j(instance)
    bounded = np.isfinite(limit_j)
    return Relaxed(
        prices, options, total_j - float(prices[bounded] @ limit_j[bounded]), np.where(bounded, spent_j - limit_j, 0)
    )


def _play_at_prices(costs: OptionCosts, prices: Floats) -> Ints:
    """For each markup on the multipliers, follow the relaxed optimum as far as the budgets allow."""
    instance: DitenInstance = costs.instance
    weighted_j = np.stack([_weighted_j(costs, prices * markup) for markup in _PRICE_MARKUPS], axis=1)
    wanted = np.stack(
        [
            best_options(instance, weighted_j[:, i], 1 + prices[-1] * markup)[0]
            for i, markup in enumerate(_PRICE_MARKUPS)
        ]
    )

    def follow(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
        def choose() -> Ints:
            task = episodes.task
            flight_j = episodes.cost_j - episodes.task_cost_j[task]
            second = episodes.cheapest(cost_j=weighted_j[task] + flight_j * (1 + prices[-1]))
            return np.where(episodes.allowed[episodes.rows, wanted[:, task]], wanted[:, task], second)

        return choose

    return roll_out(follow, [costs] * len(_PRICE_MARKUPS), [0] * len(_PRICE_MARKUPS)).options
