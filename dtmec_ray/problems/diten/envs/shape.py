"""The sizes of observations and actions."""

from dataclasses import dataclass
from typing import Literal

from dtmec_ray.problems.diten.instance import DitenInstance

Observation = Literal["paper", "twin"]
ActionSet = Literal["paper", "full"]
BOUND = 1e6
POINT_FEATURES = 6
CONTEXT_FEATURES = 4


@dataclass(frozen=True)
class Shape:
    """The sizes that fix the observation and action spaces."""

    observation: Observation
    action_set: ActionSet
    users: int
    devices: int
    points: int
    budgets: bool

    @classmethod
    def of(cls, instance: DitenInstance, observation: Observation, action_set: ActionSet) -> "Shape":
        return cls(
            observation, action_set, instance.users, instance.devices, instance.points, instance.constants.has_budgets
        )

    @property
    def options(self) -> int:
        return 1 + self.devices + 2 * self.points

    @property
    def actions(self) -> int:
        return self.options if self.action_set == "full" else self.devices + self.points + 2

    @property
    def twin_sections(self) -> list[int]:
        """Lengths of: regret, point features, context, UAV state; under budgets, both spends and pressure."""
        sections = [self.options, self.points * POINT_FEATURES, CONTEXT_FEATURES, 2]
        return [*sections, self.options, self.options, self.devices + 2] if self.budgets else sections

    @property
    def features(self) -> int:
        """Length of an observation without its mask."""
        return 3 * self.users + 6 if self.observation == "paper" else sum(self.twin_sections)
