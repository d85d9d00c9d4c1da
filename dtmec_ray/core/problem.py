"""The interface through which studies, run folders, execution and reporting see a problem."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, cast

from dtmec_ray.config.schema import Section, suggestion
from dtmec_ray.core.learning import ControllerT, LearningSetup
from dtmec_ray.core.measures import Measures
from dtmec_ray.core.world import BaseScenario, BaseWorld, Split, TestSet
from dtmec_ray.errors import InputError

DEFAULT_TOLERANCE = 1e-4


class Case:
    """An instance together with cached results that all schemes share, such as its bounds.

    `known` is an earlier value of `reference` for this instance, perhaps from another process.
    """

    def __init__(self, instance: Any, seed: int = 0, known: dict[str, Any] | None = None) -> None:
        self.instance = instance
        self.seed = seed
        self._known = known

    @property
    def reference(self) -> dict[str, Any]:
        """The bounds, and any other results of their search that are worth storing, as JSON data."""
        if self._known is None:
            self._known = self._find_reference()
        return self._known

    @property
    def bounds(self) -> dict[str, float]:
        return {key: value for key, value in self.reference.items() if "bound" in key}

    def _find_reference(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a policy achieved on one instance."""

    summary: dict[str, float]  # By the columns of the problem's measures.
    details: dict[str, float] = field(default_factory=dict)  # Further columns of `results.csv`.
    rounds: list[float] = field(default_factory=list)  # The main measure after each round of refinement, if any.
    totals: Any = None  # The totals from which `Problem.measured` computes other metrics.

    @property
    def row(self) -> dict[str, float]:
        return self.summary | self.details


@dataclass(frozen=True)
class Details:
    """The timing, trace and distributions of a selected policy, as plain data."""

    decision_s: float = math.nan  # The CPU time of one decision.
    values: dict[str, list[list[float]]] = field(default_factory=dict)  # By metric, each episode's single values.
    trace: list[dict[str, Any]] = field(default_factory=list)  # The first episode's rows of `traces.csv`.


class RuleArgs(Section):
    """The `args` of a built-in rule. All of them enter the hash of its results, so a default may change."""

    @property
    def work(self) -> float:
        """The time of an episode, relative to that of a rule that tries no actions."""
        return 1.0

    def weakness(self, world: Any) -> str:
        """Why the rule is too weak a baseline here, as the end of a sentence; an empty string if it is not."""
        return ""


class Problem(ABC, Generic[ControllerT]):
    """One problem. Its folder's `problem.py` sets `PROBLEM` to an instance of a subclass.

    A controller makes a policy's decisions. Each problem has its own type of controller, which only it calls.
    """

    name: ClassVar[str]
    scenario: ClassVar[type[BaseScenario]]
    learning: LearningSetup[ControllerT]
    # A line of help and the keys of each built-in scheme.
    schemes: ClassVar[Mapping[str, tuple[str, dict[str, Any]]]]
    # The built-in policies that do not train.
    policies: Mapping[str, ControllerT] = {}
    rule_args: ClassVar[Mapping[str, type[RuleArgs]]] = {}  # The `args` of the rules that `rule_with_args` builds.
    rules_on_copies: ClassVar[tuple[str, ...]] = ()  # The built-in policies that try actions on the simulator.
    case: ClassVar[type[Case]] = Case
    allocations: ClassVar[tuple[str, ...]] = ("joint",)

    @abstractmethod
    def world(self, scenario: Any, folders: Sequence[Path] = (Path(),)) -> BaseWorld:
        """Load the scenario's files, and warn about suspicious settings. Users' modules are in `folders`."""

    @abstractmethod
    def measures(self, scenario: Any) -> Measures:
        """What is measured under that scenario."""

    @abstractmethod
    def solve(
        self, cases: Sequence[Any], controller: ControllerT, allocation: Any, tolerance: float
    ) -> Iterator[Outcome]:
        """Play instances of one scenario, in order. The last two arguments are for problems that refine a plan."""

    def details(
        self,
        cases: Sequence[Any],
        controller: ControllerT,
        allocation: Any,
        tolerance: float,
        distributions: Sequence[str],
        trace: Sequence[str],
    ) -> Details:
        """Play as `solve` does, and keep the single values of some metrics and the trace of some keys."""
        return Details()

    def measured(self, scenario: Any, totals: Any) -> dict[str, float] | None:
        """The measures of an earlier episode, computed from its `totals`; None if those are not enough."""
        return None

    def check_trace(self, world: Any, keys: Sequence[str]) -> None:
        """Raise `InputError` if these keys cannot be traced."""
        raise InputError(f"it is for your own env; under problem: {self.name}, `dtmec explain --html` replays a policy")

    def rule_with_args(self, name: str, args: Any) -> ControllerT:
        """The controller of one of `rule_args`."""
        raise NotImplementedError

    def own_controller(self, policy: Any) -> ControllerT:
        """The controller for a user's class or object. Raises `InputError` if it is not a policy for this problem."""
        return cast(ControllerT, policy)

    def try_controller(self, controller: ControllerT, instance: Any) -> None:
        """Raise `InputError` if the controller could not even start on the instance."""
        next(self.solve([self.case(instance)], controller, self.allocations[0], DEFAULT_TOLERANCE))

    def check_worlds(self, worlds: Sequence[Any], where: str) -> None:
        """Check the loaded scenarios before a study starts, and raise `InputError` or warn."""

    def check_scheme(self, scheme: Mapping[str, Any]) -> None:
        """Raise `InputError` if the scheme's keys are invalid for this problem."""
        if scheme["polls"]:
            raise InputError(f"polls: there is no polling under problem: {self.name}")

    def with_env_args(self, keys: dict[str, Any], env_args: Mapping[str, Any]) -> dict[str, Any]:
        """The scenario's keys for a scheme that has its own variant of the env."""
        raise InputError(f"env_args: they are for your own env, and problem: {self.name} has no arguments")

    def with_train_args(self, keys: dict[str, Any], train_args: Mapping[str, Any]) -> dict[str, Any]:
        """The scenario's keys for a scheme that trains with other arguments of the env."""
        raise InputError(f"train_args: they are for your own env, and problem: {self.name} has no arguments")

    def scenario_for(
        self, keys: dict[str, Any], scheme: Mapping[str, Any], schemes: Sequence[Mapping[str, Any]]
    ) -> dict[str, Any]:
        """The scenario's keys as they apply to one of a study's schemes."""
        return keys

    def episode_s(self, world: Any, observation: str | None = None) -> float:
        """Estimated core-seconds for one episode of a rule, or of a network with that observation."""
        return float(world.steps * 1e-4)

    def default_allocation(self, world: Any, varied: Collection[str] = ()) -> str:
        """The default for a scenario or an instance. `varied` lists the scenario keys that the study sweeps."""
        return self.allocations[0]

    def check_episodes(self, world: Any, counts: Mapping[Split, int]) -> TestSet:
        """Raise `InputError` if a test episode is also among the first `counts` of another split."""
        return TestSet()

    def allocation(self, name: str) -> str:
        """`name`, if this problem has such an allocation."""
        if name not in self.allocations:
            raise InputError(f"unknown allocation '{name}' for {self.name}; {suggestion(name, self.allocations)}")
        return name
