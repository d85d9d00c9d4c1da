"""What the offloading problems share: a map, plans that are audited, and batches of instances."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import InputError
from dtmec_ray.model.audit import Audit
from dtmec_ray.model.base import Split
from dtmec_ray.model.instance import Instance
from dtmec_ray.model.layout import TRIED_DRAWS, build_world
from dtmec_ray.model.plan import Plan
from dtmec_ray.model.scenario import Scenario
from dtmec_ray.model.world import World
from dtmec_ray.problems.interface import Outcome, Problem
from dtmec_ray.problems.registry import problem_of
from dtmec_ray.problems.survey import warn_if_pointless
from dtmec_ray.problems.training import Controller, EnvBatch, Shape, TrainingEnvs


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


class OffloadingProblem(Problem):
    """Has instance and plan files, so `instance`, `inspect`, `solve` and `score` work for it."""

    scenario: ClassVar[type[Scenario]]
    # Core-seconds to score a policy: for each option of a task or, under some observations, for each task.
    option_s: ClassVar[float]
    task_s: ClassVar[Mapping[str, float]]

    @abstractmethod
    def solve(
        self, cases: Sequence[Any], controller: Controller, allocation: Any, tolerance: float
    ) -> Iterator[Solution]: ...

    @abstractmethod
    def score(self, instance: Any, plan: Plan | None, route: Ints | None, allocation: Any) -> tuple[Plan, Audit]:
        """Audit a plan and a route from elsewhere. The allocation is for a plan without powers and frequencies."""

    def score_in_metres(
        self, instance: Any, plan: Plan | None, route_xy: Floats, allocation: Any
    ) -> tuple[Plan, Audit]:
        """The same for a route [N, U, 2] that leaves the hover points."""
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
        # A sweep may well pass through values at which nobody offloads; a map on which nobody ever does is a mistake.
        maps = defaultdict(list)
        for world in worlds:
            maps[world.area_xy.tobytes(), world.device_xy.tobytes(), world.hover_xy.tobytes()].append(world)
        for alike in maps.values():
            warn_if_pointless([world.draw("test", 0) for world in alike], where)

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


class InstanceEnvs(TrainingEnvs):
    """Training episodes that are instances of a world. Those that share a map are played as one batch."""

    world: World

    @abstractmethod
    def draw(self, split: Split, *number: int) -> Any: ...

    @abstractmethod
    def shape_of(self, instance: Any) -> Shape: ...

    @abstractmethod
    def batch(self, instances: Sequence[Any], seeds: Sequence[Any]) -> EnvBatch:
        """The seeds drive the twin's forecasts."""

    def batches(self, numbers: Sequence[tuple[int, int]]) -> Iterator[EnvBatch]:
        instances = [self.draw("train", *number) for number in numbers]
        for rows in alike_runs(instances, len(instances)):
            yield self.batch(instances[rows], numbers[rows])

    def require_fit(self, *, any_size: bool, fast: bool) -> None:
        instances = [self.draw("train", number) for number in range(TRIED_DRAWS if self.world.scenario.vary else 0)]
        sizes: list[set[Any]] = [{self.shape_of(instance).features for instance in instances}]
        if not (any_size and fast):
            sizes.append({self.shape_of(instance) for instance in instances})
        if not fast:
            sizes.append({instance.slots for instance in instances})
        if any(len(distinct) > 1 for distinct in sizes):
            raise InputError(
                "scenario.vary: only the mixture network, on the fast path, trains on episodes of several sizes"
            )


def alike_runs(instances: Sequence[Instance], most: int) -> Iterator[slice]:
    """Runs of at most that many instances that can be played side by side."""
    first = 0
    for index in range(1, len(instances) + 1):
        if index in (len(instances), first + most) or not instances[first].shares_layout(instances[index]):
            yield slice(first, index)
            first = index


def require_sizes(card: Mapping[str, Any], shape: Shape, keys: Sequence[str]) -> None:
    """Raise `InputError` unless a saved policy was trained for the shape's values of these keys."""
    trained, given = tuple(card[key] for key in keys), tuple(getattr(shape, key) for key in keys)
    if trained != given:
        names = ", ".join(keys).replace("points", "hover points")
        raise InputError(f"the policy was trained for ({names}) = {trained}, not {given}")
