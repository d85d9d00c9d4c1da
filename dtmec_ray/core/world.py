"""What every problem has: a scenario, and the world, which is the scenario with its files loaded."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from dtmec_ray.config.schema import Section
from dtmec_ray.files import digest
from dtmec_ray.user_code.plugins import Plugin

Split = Literal["test", "validation", "train"]
SPLITS: tuple[Split, ...] = ("test", "validation", "train")


class TestSet(NamedTuple):
    """What the tables must know about the test episodes."""

    groups: Sequence[int] = ()  # Each episode's group; empty if all are independent. A group counts once.
    notes: Sequence[str] = ()


class BaseScenario(Section):
    """The keys under `scenario` in a study. A problem's own class adds its keys, each with a default."""

    problem: str

    @classmethod
    def sweep_keys(cls) -> list[str]:
        """The dotted keys that a study can sweep. One that ends in a dot stands for any key below it."""
        return [key for key in cls.model_fields if key != "problem"]

    @classmethod
    def anchored(cls, key: str, value: Any, folder: Path) -> Any:
        """The value of a dotted key, with any file path in it resolved against `folder`."""
        return value

    def ignored_keys(self) -> dict[str, str]:
        """The dotted keys that have no effect here, each with the reason."""
        return {}

    def hides_in_test(self, key: str) -> str:
        """The key that overrides this dotted key in the test episodes; an empty string if there is none."""
        return ""


class BaseWorld(ABC):
    """A loaded scenario: all that is needed to draw instances. It is pickled and sent to every node."""

    scenario: BaseScenario
    traits: tuple[str, ...] = ()  # Its unusual properties. `runs/old_work` uses them to detect a wrong old result.
    has_fixed_length: bool = True  # Whether all episodes have `steps` steps.

    def fingerprint(self, split: Split) -> str:
        """A hash that is equal for worlds that give the same instances in that split."""
        return digest(self.scenario.model_dump(mode="json", exclude_none=True))

    @property
    @abstractmethod
    def steps(self) -> int:
        """The number of decisions in an episode, or an estimate. Tune's logs use it as their step count."""

    @property
    def options(self) -> int:
        """A measure of the work in evaluating one episode. It is used to divide the work between actors."""
        return self.steps

    @property
    def has_bound(self) -> bool:
        """Whether each episode's results come with a bound."""
        return False

    @property
    def plugins(self) -> list[Plugin]:
        """The user's code that it runs."""
        return []

    @abstractmethod
    def draw(self, split: Split, *number: int) -> Any:
        """Instance `number` of a split: all that one episode depends on. Its attribute `problem` names its problem."""


def stream(split: Split, number: tuple[int, ...], purpose: int) -> np.random.Generator:
    """The random generator for one purpose in one instance. No two splits share a stream."""
    return np.random.default_rng(np.random.SeedSequence(number, spawn_key=(SPLITS.index(split), purpose)))
