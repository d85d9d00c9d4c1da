"""What the offloading problems share: a map, plans that are audited, and their measures."""

import time
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.core.learning import ControllerT
from dtmec_ray.core.measures import (
    DASH_DOT,
    DASHED,
    DOTTED,
    LONG,
    SOLID,
    Axis,
    Breakdown,
    GapPart,
    Look,
    Measure,
    Measures,
)
from dtmec_ray.core.problem import Details, Outcome, Problem
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import Split, TestSet
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.audit import PARTS, Audit
from dtmec_ray.problems.offloading.instance import Instance
from dtmec_ray.problems.offloading.layout import build_world
from dtmec_ray.problems.offloading.plan import Plan
from dtmec_ray.problems.offloading.scenario import Scenario
from dtmec_ray.problems.offloading.survey import warn_if_pointless
from dtmec_ray.problems.offloading.world import World

ENERGY = Measure("energy_j", "energy", "J")
USER_ENERGY = Measure("user_energy_j", "users' energy", "J", in_table=False)
MISSES = Measure("misses", "misses", decimals=2)
_PARTS = {f"{part}_j": part.replace("_", " ").replace("cpu", "CPU").replace("uav", "UAV") for part in (*PARTS, "sync")}
_MODES = {"local_mode_j": "local", "device_mode_j": "device", "uav_mode_j": "UAV", "relay_mode_j": "relay"}
_BOUND = Measure("lower_bound_j", "optimum (lower bound)", "J")
_TWIN_BOUND = Measure("twin_bound_j", "twin's bound", "J")
_PERFECT_TWIN_BOUND = Measure("perfect_twin_bound_j", "perfect twin's bound", "J")
_AXES = {
    "scenario.task_mbit": Axis("Task size L (Mbit)"),
    "scenario.users": Axis("Users M"),
    "scenario.slots": Axis("Slots N"),
    "scenario.deviation_hz": Axis("Twin deviation (GHz)", 1e-9),
    "scenario.user_max_cpu_hz": Axis("User CPU cap (GHz)", 1e-9),
    "scenario.poll_bits": Axis("Polling (kbit)", 1e-3),
    "scenario.noise_w": Axis("Noise power (W)"),
    "scenario.device_kappa": Axis("Device κ"),
    "scenario.start_cpu_share": Axis("Starting CPU share"),
    "scenario.uavs": Axis("UAVs U"),
    "scenario.twin_error.spread": Axis("Standard deviation of the twin's error"),
    "scenario.twin_error.sync_slots": Axis("Slots between synchronisations"),
}
# Two schemes of one problem share neither colour nor marker.
_LOOKS = {
    "paper_ddqn": Look("#0072B2", "o", SOLID),
    "paper_dqn": Look("#E69F00", "s", DASHED),
    "fixed_cpu": Look("#56B4E9", "^", DASH_DOT),
    "no_twin": Look("#882255", "v", DASHED),
    "local": Look("#999933", "P", DOTTED),
    "greedy": Look("#D55E00", "X", DASH_DOT),
    "twin_ddqn": Look("#009E73", "D", SOLID),
    "twin_dqn": Look("#661100", "d", DASHED),
    "twin_general": Look("#117733", "p", DASH_DOT),
    "myopic": Look("#CC79A7", ">", DASHED),
    "lookahead": Look("#332288", "h", LONG),
    "hover": Look("#56B4E9", "s", DOTTED),
    "kmeans": Look("#E69F00", "^", DASH_DOT),
    "optimal": Look("#000000", "*", DOTTED),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Outcome):
    """The outcome of an audited plan."""

    instance: Instance
    plan: Plan
    audit: Audit
    bounds: dict[str, float]

    @classmethod
    def of(
        cls, instance: Instance, plan: Plan, audit: Audit, rounds_j: list[float], bounds: dict[str, float]
    ) -> "Solution":
        summary = {name: getattr(audit, name) for name in ("objective_j", "energy_j", "user_energy_j", "misses")}
        details = {f"{mode}_share": share for mode, share in audit.mode_share.items()}
        details |= {f"{part}_j": energy_j for part, energy_j in audit.part_j.items()}
        details |= {f"{mode}_mode_j": energy_j for mode, energy_j in audit.mode_j.items()}
        summary |= audit.further | bounds
        return cls(summary, details, rounds_j, instance=instance, plan=plan, audit=audit, bounds=bounds)

    @property
    def lower_bound_j(self) -> float:
        return self.bounds["lower_bound_j"]


class OffloadingProblem(Problem[ControllerT]):
    """A problem with instance and plan files. The commands `instance`, `inspect`, `solve` and `score` need one."""

    scenario: ClassVar[type[Scenario]]
    # Core-seconds to evaluate a policy: for each option of a task or, under some observations, for each task.
    option_s: ClassVar[float]
    task_s: ClassVar[Mapping[str, float]]

    @abstractmethod
    def solve(
        self, cases: Sequence[Any], controller: ControllerT, allocation: Any, tolerance: float
    ) -> Iterator[Solution]: ...

    @abstractmethod
    def score(self, instance: Any, plan: Plan | None, route: Ints | None, allocation: Any) -> tuple[Plan, Audit]:
        """Audit a plan and a route from elsewhere. The allocation is for a plan without powers and frequencies."""

    def details(
        self,
        cases: Sequence[Any],
        controller: ControllerT,
        allocation: Any,
        tolerance: float,
        distributions: Sequence[str],
        trace: Sequence[str],
    ) -> Details:
        """One decision covers one slot, including the costs of its options, its allocation and its audit."""
        if controller is self.policies.get("optimal"):
            return Details()  # It sees the whole episode, and most of its work is done with the bound.
        first = cases[0]
        without_costs = self.case(first.instance, first.seed, first.reference)
        started_s = time.process_time()
        solution = next(self.solve([without_costs], controller, allocation, tolerance))
        return Details((time.process_time() - started_s) / len(solution.audit.slot_j))

    def score_in_metres(
        self, instance: Any, plan: Plan | None, route_xy: Floats, allocation: Any
    ) -> tuple[Plan, Audit]:
        """Like `score`, for a route [N, U, 2] that leaves the hover points."""
        raise InputError(f"route: in problem: {self.name}, x and y must be those of a hover point")

    def retimed_j(self, solution: Solution, allocation: Any) -> Floats:
        """[N] Each slot's objective with every task where it is, under that allocation."""
        return self._rescore(solution.instance, solution.plan.untimed(), solution.plan, allocation).slot_j

    def reassigned_j(self, case: Any, plan: Plan, allocation: Any) -> Floats | None:
        """[N] Each slot's objective with the cheapest assignment on the plan's route; None if slots are coupled."""
        return self._rescore(case.instance, None, plan, allocation).slot_j

    def _rescore(self, instance: Any, plan: Plan | None, flown: Plan, allocation: Any) -> Audit:
        """Audit `plan` on the route of `flown`, whether that is one of hover points or in metres."""
        if flown.route_xy is None:
            return self.score(instance, plan, flown.route, allocation)[1]
        return self.score_in_metres(instance, plan, flown.route_xy, allocation)[1]

    def world(self, scenario: Scenario, folders: Sequence[Path] = ()) -> World:
        return build_world(scenario)

    def check_worlds(self, worlds: Sequence[World], where: str) -> None:
        # A sweep may include values at which nobody offloads. A map on which nobody ever offloads is a mistake.
        maps = defaultdict(list)
        for world in worlds:
            maps[world.area_xy.tobytes(), world.device_xy.tobytes(), world.hover_xy.tobytes()].append(world)
        for alike in maps.values():
            warn_if_pointless([world.draw("test", 0) for world in alike], where)

    def check_episodes(self, world: World, counts: Mapping[Split, int]) -> TestSet:
        """Recorded paths and tasks are divided among the splits, so the splits never overlap."""
        return world.test_set(counts["test"])

    def default_allocation(self, world: Any, varied: Collection[str] = ()) -> str:
        """`robust` if the twin can be wrong, since `joint` would trust it and miss many deadlines."""
        keys = [*varied, *getattr(world, "vary", ())]
        return "robust" if world.twin_error or any(key.partition(".")[0] == "twin_error" for key in keys) else "joint"

    def episode_s(self, world: World, observation: str | None = None) -> float:
        if observation and observation in self.task_s:
            return world.steps * self.task_s[observation]
        return world.options * self.option_s


def offloading_problem(problem: Problem) -> OffloadingProblem:
    if not isinstance(problem, OffloadingProblem):
        raise InputError(f"problem: {problem.name} has no map and no instance files; use `run` or `evaluate` for it")
    return problem


def map_world(scenario: Any) -> World:
    """The world of a scenario that has a map."""
    return offloading_problem(problem_of(scenario)).world(scenario)


def energy_measures(about: str, objective_axis: str = "", **further: Measure) -> Measures:
    """An objective in joules with its lower bound, energy and misses. `further` measures get figures of their own."""
    objective = Measure("objective_j", "objective", "J", objective_axis)
    policy_gap = GapPart("policy_gap", "and the policy", _TWIN_BOUND, objective)
    in_three = (
        GapPart("twin_error_gap", "of it, the twin's error", _PERFECT_TWIN_BOUND, _TWIN_BOUND),
        GapPart("slack_gap", "the bound's slack", _BOUND, _PERFECT_TWIN_BOUND),
        policy_gap,
    )
    # For results that lack the perfect twin's bound, as those of earlier releases do.
    in_two = (
        GapPart("twin_error_gap", "of it, the twin's error and the bound's slack", _BOUND, _TWIN_BOUND),
        policy_gap,
    )
    return Measures(
        main=objective,
        about=about,
        others=(ENERGY, USER_ENERGY, MISSES, *further.values()),
        beside=MISSES,
        bound=_BOUND,
        mean_bound=_TWIN_BOUND,
        gap_splits=(in_three, in_two),
        figures={"energy": objective, **further},
        breakdowns=(
            Breakdown("energy_by_part", "Mean energy by component.", ENERGY, _PARTS),
            Breakdown("energy_by_mode", "Mean energy by offloading mode.", ENERGY, _MODES),
        ),
        axes=_AXES,
        looks=_LOOKS,
    )
