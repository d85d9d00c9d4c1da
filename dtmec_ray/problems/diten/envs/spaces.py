"""The sizes of observations and actions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dtmec_ray.arrays import Bools, Floats32
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.errors import InputError
from dtmec_ray.problems.diten.instance import DitenInstance
from dtmec_ray.problems.diten.planning.rules import RULE
from dtmec_ray.problems.offloading.training import require_sizes

Observation = Literal["paper", "twin", "forecast"]
ActionSet = Literal["paper", "full", "shortlist"]
POINT_FEATURES = 6
CONTEXT_FEATURES = 4
SHORTLIST = 6
# Under the twin observation, an option is not explored if its regret exceeds this many typical task costs.
_EXPLORED_REGRET = 15.0
# For each forecast: the decay of its running mean, and its horizon in slots. The first is that of `lookahead`.
FORECASTS = (RULE, (0.9, 0), (0.9, 8), (0.7, 8), (0.7, 30), (0.97, 30), (0.97, 100))


@dataclass(frozen=True)
class DitenSpaces(Spaces):
    """The sizes that fix the observation and action spaces."""

    observation: Observation
    action_set: ActionSet
    users: int
    devices: int
    points: int
    budgets: bool
    belief: bool = False

    def __post_init__(self) -> None:
        if (self.observation == "forecast") != (self.action_set == "shortlist"):
            raise InputError("observation: forecast and actions: shortlist go only with each other")

    @classmethod
    def of(
        cls, instance: DitenInstance, observation: Observation, action_set: ActionSet, belief: bool | None = None
    ) -> "DitenSpaces":
        sizes = (instance.users, instance.devices, instance.points)
        belief = instance.twin_error is not None if belief is None else belief
        return cls(observation, action_set, *sizes, instance.constants.has_budgets, belief)

    @property
    def turns(self) -> int:
        """The number of actions in one slot."""
        return self.users

    @property
    def mixture(self) -> tuple[int, int, int]:
        """The forecast observation: the candidates, the features of each, and those of the context."""
        return SHORTLIST, len(FORECASTS), CONTEXT_FEATURES

    @property
    def options(self) -> int:
        return 1 + self.devices + 2 * self.points

    @property
    def actions(self) -> int:
        if self.action_set == "shortlist":
            return SHORTLIST
        return self.options if self.action_set == "full" else self.devices + self.points + 2

    @property
    def twin_sections(self) -> list[int]:
        """The lengths of: regret, point features, context and UAV state; under budgets also spending and pressure."""
        sections = [self.options, self.points * POINT_FEATURES, CONTEXT_FEATURES, 2]
        return [*sections, self.options, self.options, self.devices + 2] if self.budgets else sections

    @property
    def features(self) -> int:
        """Length of an observation without its mask."""
        forecast = SHORTLIST * len(FORECASTS) + CONTEXT_FEATURES
        sizes = {"paper": 3 * self.users + 6, "twin": sum(self.twin_sections), "forecast": forecast}
        return sizes[self.observation] + self.belief_features

    @property
    def belief_features(self) -> int:
        """The number of final features that hold the twin's belief about the user, each device and the UAV."""
        return 3 + self.devices if self.belief else 0

    def explored(self, observation: Floats32) -> Bools:
        allowed = super().explored(observation)
        if self.observation == "twin" and self.action_set == "full":
            regret = np.where(allowed, observation[:, : self.options], np.inf)
            allowed &= regret <= regret.min(axis=1, keepdims=True) + _EXPLORED_REGRET
        return allowed

    def trained_sizes(self) -> dict[str, Any]:
        return {"users": self.users, "devices": self.devices, "points": self.points, "belief": self.belief}

    def require_trained_for(self, metadata: Mapping[str, Any]) -> None:
        if self.observation == "paper":
            require_sizes(metadata, self, ("users", "devices", "points"))
