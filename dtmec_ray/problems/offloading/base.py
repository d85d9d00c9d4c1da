"""What the offloading problems share: a map, and plans that are audited."""

import time
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.core.learning import ControllerT
from dtmec_ray.core.problem import Details, Outcome, Problem
from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import Split, TestSet
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.audit import Audit
from dtmec_ray.problems.offloading.instance import Instance
from dtmec_ray.problems.offloading.layout import build_world
from dtmec_ray.problems.offloading.plan import Plan
from dtmec_ray.problems.offloading.scenario import Scenario
from dtmec_ray.problems.offloading.survey import warn_if_pointless
from dtmec_ray.problems.offloading.world import World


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
