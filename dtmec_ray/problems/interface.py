"""All that studies, run folders, execution and reporting know of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dtmec_ray.arrays import Ints
from dtmec_ray.errors import InputError
from dtmec_ray.inputs.schema import suggestion
from dtmec_ray.model.audit import Audit
from dtmec_ray.model.instance import Instance
from dtmec_ray.model.plan import Plan
from dtmec_ray.model.scenario import Scenario
from dtmec_ray.problems.measures import Measures

DEFAULT_TOLERANCE = 1e-4
BOUND = 1e6  # Of every number in an observation.
# What makes a plan's choices. Only its own problem looks inside.
Controller = Any


class Case(ABC):
    """An instance, with what all schemes share: its prices and its bounds.

    `known` is what `reference` gave for this instance before, perhaps in another process.
    """

    def __init__(self, instance: Instance, seed: int = 0, known: dict[str, Any] | None = None) -> None:
        self.instance, self.seed, self._known = instance, seed, known

    @property
    def reference(self) -> dict[str, Any]:
        """`lower_bound_j`, any other `*_bound_j`, and whatever else is worth keeping from their search, for JSON."""
        if self._known is None:
            self._known = self._find_reference()
        return self._known

    @property
    def bounds(self) -> dict[str, float]:
        return {key: value for key, value in self.reference.items() if key.endswith("_bound_j")}

    @abstractmethod
    def _find_reference(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Solution:
    """An audited plan, the objective after each round of its refinement, and the instance's bounds."""

    instance: Instance
    plan: Plan
    audit: Audit
    rounds_j: list[float]
    bounds: dict[str, float]

    @property
    def lower_bound_j(self) -> float:
        return self.bounds["lower_bound_j"]

    @property
    def summary(self) -> dict[str, float]:
        """The figures that `dtmec solve` prints."""
        fields = ("objective_j", "energy_j", "user_energy_j", "misses")
        return {name: getattr(self.audit, name) for name in fields} | self.audit.further | self.bounds

    @property
    def row(self) -> dict[str, float]:
        """The summary, with each mode's share and the energy by part and by mode."""
        return (
            self.summary
            | {f"{mode}_share": share for mode, share in self.audit.mode_share.items()}
            | {f"{part}_j": energy_j for part, energy_j in self.audit.part_j.items()}
            | {f"{mode}_mode_j": energy_j for mode, energy_j in self.audit.mode_j.items()}
        )


@dataclass(frozen=True)
class Problem:
    """One problem. Its scenario class names its instance class and its constants."""

    name: str
    scenario: type[Scenario]
    # What is measured under a scenario.
    measures: Callable[[Any], Measures]
    case: type[Case]
    # Cases of one scenario, a controller, an allocation and its tolerance. Yields in order.
    solve: Callable[[Sequence[Any], Controller, Any, float], Iterator[Solution]]
    # An instance, a plan and a route from elsewhere, and the allocation for a plan that lacks powers and frequencies.
    score: Callable[[Any, Plan | None, Ints | None, Any], tuple[Plan, Audit]]
    allocations: tuple[str, ...]
    policies: Mapping[str, Controller]
    # The controller for a user's class or object.
    custom: Callable[[Any], Controller]
    # Raises InputError if the controller could not even start on the instance.
    rehearse: Callable[[Controller, Any], None]
    # A line of help and the keys of each built-in scheme.
    schemes: Mapping[str, tuple[str, dict[str, Any]]]
    # What a scheme that trains may observe and do.
    observations: tuple[str, ...]
    actions: tuple[str, ...]
    # The built-in scheme that fills in what a scheme with these keys leaves out.
    base: Callable[[Mapping[str, Any]], str]
    # The observation and actions that each built-in network but `mlp` needs.
    networks: Mapping[str, tuple[str, str]]
    # The allocation under which a policy for each allocation trains; several may share one policy.
    trains_under: Callable[[str], str]
    # Core-seconds for one option of one task, when a policy is scored.
    option_s: float

    def allocation(self, name: str) -> str:
        """`name`, if this problem has such an allocation."""
        if name not in self.allocations:
            raise InputError(f"unknown allocation '{name}' for {self.name}; {suggestion(name, self.allocations)}")
        return name

    def misfit(self, network: str, observation: str, actions: str) -> str:
        """Why these do not make an agent for this problem; empty if they do."""
        for key, name, known in (("observation", observation, self.observations), ("actions", actions, self.actions)):
            if name not in known:
                return f"unknown {key} '{name}'; {suggestion(name, known)}"
        needs = self.networks.get(network, (observation, actions))
        if needs != (observation, actions):
            return f"the {network} network needs observation: {needs[0]} and actions: {needs[1]}"
        return ""


def batches(instances: Sequence[Instance], most: int) -> Iterator[slice]:
    """Runs of at most that many instances that can be played together."""
    first = 0
    for index in range(1, len(instances) + 1):
        if index in (len(instances), first + most) or not instances[first].shares_layout(instances[index]):
            yield slice(first, index)
            first = index
