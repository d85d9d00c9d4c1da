"""Playing episodes with a rule, built in or a user's own, and checking its answers."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dtmec_ray.arrays import Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.diten.costs.option_costs import LIKELY_LATE
from dtmec_ray.problems.diten.episodes import Controller, Episodes
from dtmec_ray.problems.diten.instance import DROP
from dtmec_ray.problems.diten.view import Decision, Policy, SlotView
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.user_code.calls import class_name, for_new_episode, guarded


def custom_controller(policy: Policy | Callable[[], Policy]) -> Controller:
    """Drive episodes with a user's policy. An object can follow only one episode at a time."""
    name = class_name(policy)
    if not callable(getattr(policy, "choose", None)):
        advice = "; it can move a fleet, so add base: fleet to the scenario" if hasattr(policy, "move") else ""
        raise InputError(f"{name} has no method choose(self, decision){advice}")

    def start(episodes: Episodes, seeds: Sequence[int]) -> Callable[[], Ints]:
        rules = [for_new_episode(name, policy) for _ in seeds]
        rngs = [np.random.default_rng(seed) for seed in seeds]
        modes = np.array([mode.name.lower() for mode in Mode])[episodes.layout.option_mode[:-1]]

        views: dict[int, SlotView] = {}

        def choose_one(row: int) -> int:
            if not episodes.user:
                views[row] = begin_slot(episodes, row, rules[row], rngs[row], name)
            if not episodes.allowed[row].any():
                return DROP
            answer = guarded(name, rules[row].choose, _decision(episodes, row, modes, views[row]))
            option = operator.index(answer) if hasattr(answer, "__index__") else DROP
            if not (0 <= option < len(modes) and episodes.allowed[row, option]):
                slot = episodes.task // episodes.layout.users
                raise InputError(
                    f"{name} chose {answer!r} for user {episodes.user} in slot {slot}: not an allowed option"
                )
            return option

        return lambda: np.array([choose_one(row) for row in range(episodes.size)])

    return start


def begin_slot(episodes: Episodes, row: int, rule: Any, rng: np.random.Generator, name: str) -> SlotView:
    """Ask `rule` for the budgets' weights, if it has `weigh`, and return the view of the slot."""
    if episodes.has_budgets and hasattr(rule, "weigh"):
        answer = guarded(name, rule.weigh, SlotView(episodes, row, rng))
        count = episodes.left_j.shape[1]
        weights = guarded(f"{name}.weigh's answer", np.asarray, answer, np.float64)
        if weights.shape != (count,) or not ((weights > 0) & (weights < np.inf)).all():
            raise InputError(f"{name}.weigh: expected {count} finite weights above 0, not {answer!r:.80}")
        episodes.reweigh(row, weights)
    return SlotView(episodes, row, rng)


def _decision(episodes: Episodes, row: int, modes: np.ndarray, view: SlotView) -> Decision:
    """The policy's input. Its arrays are copies, so the policy cannot change the instance or read later slots."""
    costs = episodes.costs[row]
    task = episodes.task
    instance = costs.instance
    slot, user = divmod(task, instance.users)
    return Decision(
        slot=slot,
        user=user,
        slots=instance.slots,
        cost_j=episodes.cost_j[row].copy(),
        flight_j=episodes.cost_j[row] - episodes.task_cost_j[task, row],
        user_energy_j=episodes.task_user_j[task, row].copy(),
        late=episodes.task_risk[task, row] > LIKELY_LATE,
        allowed=episodes.allowed[row].copy(),
        mode=modes.copy(),
        device=instance.option_device[:-1].copy(),
        hover_point=instance.option_point[:-1].copy(),
        uav_point=int(episodes.point[row]),
        user_xy=instance.user_xy[slot].copy(),
        device_xy=instance.device_xy.copy(),
        hover_xy=instance.hover_xy.copy(),
        task_bits=float(instance.task_bits[slot, user]),
        task_cycles_per_bit=float(instance.task_cycles_per_bit[slot, user]),
        task_deadline_s=float(instance.task_deadline_s[slot, user]),
        user_budget_left_j=float(episodes.left_j[row, user]),
        uav_budget_left_j=float(episodes.left_j[row, -1]),
        rng=view.rng,
        uav_pinned=bool(episodes.pinned[row]),
        view=view,
    )
