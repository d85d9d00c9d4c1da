"""What a rule sees in the paper's problem, and playing episodes with one. Built-in and users' rules get the same."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.problems.diten.costs import LIKELY_LATE, option_costs
from dtmec_ray.problems.diten.episodes import Controller, Episodes
from dtmec_ray.problems.diten.instance import DROP
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.user_code.location import class_name, for_new_episode, guarded


class Prices(NamedTuple):
    """[..., M, A] The costs of each task and option, without the flight."""

    cost_j: Floats  # The share of the objective.
    user_j: Floats  # What the user's budget pays.
    helper_j: Floats  # What the budget `payer` pays. The UAV's idle hover is already subtracted.
    miss_chance: Floats


class SlotView:
    """One slot, before its first task. It holds nothing of a later slot; to use earlier ones, remember them.

    There are M users, K devices, Q hover points and A options. Budgets are numbered: the users, the devices, the UAV.

    Attributes:
        slot, slots: The present slot, and their number.
        prices: The `Prices` [M, A] of this slot's tasks, at the costs of the allocation.
        user_xy [M, 2], task_bits, task_cycles_per_bit, task_deadline_s [M]: This slot's positions and tasks.
        hover_xy [Q, 2], device_xy [K, 2], base_station_xy [2]: The map.
        uav_point: Where the UAV is as the slot begins.
        flight_j [Q, Q]: The energy to fly between hover points.
        hover_point, payer [A]: Each option's point or -1, and the budget that pays its helper.
        budgets_left_j [M + K + 1]: The remaining energy of each budget; infinite where there is none.
        error_mean: The mean of the twin's belief about its error, for each `user`, `device` and `uav`.
        error_spread: The standard deviation of that belief.
        constants: The scenario's radios, CPUs and budgets.
        rng: A NumPy generator that the episode seeds.

    Positions are in metres, and `prices` are costs in joules. A policy gets the view as `decision.view`.

    >>> class Looks:
    ...     def choose(self, decision):
    ...         print(decision.view.prices.cost_j.shape)  # users, options
    ...         return 0
    >>> _ = dtmec_ray.solve(dtmec_ray.instance(slots=1, users=1), Looks)
    (1, 41)
    """

    def __init__(self, episodes: Episodes, row: int, rng: np.random.Generator) -> None:
        costs = episodes.costs[row]
        layout = episodes.layout
        self.slot = episodes.task // layout.users
        self.slots = layout.slots
        self.rng = rng
        now = costs.instance.only_slot(self.slot)
        self._now = now
        self._cost_model = costs.cost_model
        self.constants = now.constants
        tasks = np.s_[self.slot * layout.users : (self.slot + 1) * layout.users, row]
        tables = (episodes.task_cost_j, episodes.task_user_j, episodes.task_helper_j, episodes.task_risk)
        self.prices = Prices(*(table[tasks].copy() for table in tables))
        self.user_xy = now.user_xy[0]
        self.task_bits = now.task_bits[0]
        self.task_cycles_per_bit = now.task_cycles_per_bit[0]
        self.task_deadline_s = now.task_deadline_s[0]
        self.hover_xy = now.hover_xy.copy()
        self.device_xy = now.device_xy.copy()
        self.base_station_xy = now.base_station_xy.copy()
        self.uav_point = int(episodes.point[row])
        self.hover_point = layout.option_point[:-1].copy()
        self.payer = episodes.payer[:-1].copy()
        self.budgets_left_j = episodes.left_j[row].copy()
        self.error_mean, self.error_spread = now.belief()

    @property
    def flight_j(self) -> Floats:
        return self._now.flight_j

    def imagine(
        self, user_xy: Any, task_bits: Any, task_cycles_per_bit: Any, task_deadline_s: Any, weights: Any = None
    ) -> Prices:
        """Compute the costs [F, M, A] of F hypothetical slots, for a forecast of your own.

        Args:
            user_xy: The users' positions [F, M, 2], in metres.
            task_bits, task_cycles_per_bit, task_deadline_s: The tasks; each broadcasts to [F, M].
            weights: A weight for each budget. `joint` then times each option for the least weighted energy.
        """
        made = self._now.imagined(user_xy, task_bits, task_cycles_per_bit, task_deadline_s)
        costs = option_costs(made, self._cost_model, None if weights is None or made.twin_error else np.array(weights))
        tables = (costs.cost_j, costs.user_j, costs.helper_j - made.idle_j * (self.hover_point >= 0), costs.risk)
        return Prices(*(table.reshape(made.slots, made.users, -1) for table in tables))


@dataclass(frozen=True, eq=False)
class Decision:
    """What a policy for the paper's problem knows at one task.

    There are M users, K devices, Q hover points and A = 1 + K + 2 Q options: local, each device, the UAV at each
    point, and the relay via each point. All arrays are copies.

    Attributes:
        slot, user: Whose task this is, counted from 0.
        slots: The slots in the episode.
        cost_j [A]: Each option's share of the objective, with flight and miss penalty, in joules.
        flight_j [A]: The flight within `cost_j`.
        user_energy_j [A]: What the user's battery would pay.
        late [A]: Whether the task would miss its deadline.
        allowed [A]: Whether the option may be chosen. At least one may.
        mode [A]: "local", "device", "uav" or "relay".
        device, hover_point [A]: The option's device and hover point; -1 where it has none.
        uav_point: The hover point at which the UAV is.
        uav_pinned: Whether an earlier task has fixed this slot's hover point.
        user_xy [M, 2], device_xy [K, 2], hover_xy [Q, 2]: Positions in this slot, in metres.
        task_bits, task_cycles_per_bit, task_deadline_s: The task's size, its work for each bit, and its deadline.
        user_budget_left_j: What is left of this user's budget; infinite without one.
        uav_budget_left_j: The same for the UAV, less the idle hover still to come.
        rng: A NumPy generator that the episode seeds.
        view: A `SlotView`, with all tasks of this slot, all budgets and the twin's belief.

    >>> class Thrifty:
    ...     def choose(self, decision):
    ...         return (decision.user_energy_j + 1e9 * (decision.late | ~decision.allowed)).argmin()
    >>> dtmec_ray.solve(dtmec_ray.instance(slots=5), Thrifty).summary["misses"]
    0
    """

    slot: int
    user: int
    slots: int
    cost_j: Floats
    flight_j: Floats
    user_energy_j: Floats
    late: Bools
    allowed: Bools
    mode: np.ndarray
    device: Ints
    hover_point: Ints
    uav_point: int
    user_xy: Floats
    device_xy: Floats
    hover_xy: Floats
    task_bits: float
    task_cycles_per_bit: float
    task_deadline_s: float
    user_budget_left_j: float
    uav_budget_left_j: float
    rng: np.random.Generator
    uav_pinned: bool = False
    view: SlotView = None  # type: ignore[assignment]


class Policy(Protocol):
    """A decision rule. A class is instantiated for each episode; an object is used as it is.

    If it has a method `reset(self)`, that is called before each episode: clear there whatever it remembers.

    It may also have `weigh(self, view)`, which under budgets returns a weight for each budget as a slot begins.
    `joint` then times that slot's options for the least weighted energy, which shifts energy between the payers.

    >>> class Local:
    ...     def choose(self, decision):
    ...         return 0
    >>> dtmec_ray.evaluate(Local, "paper", episodes=1, slots=5)["local_share"].item()
    1.0
    """

    def choose(self, decision: Decision) -> int:
        """Return the number of an allowed option for the task that `decision` describes."""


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
