"""What a refiner is asked to do."""

from dataclasses import dataclass

from dtmec_ray.core.policy import Policy
from dtmec_ray.core.trainer import TrainerConfig
from dtmec_ray.core.world import BaseWorld
from dtmec_ray.errors import RunError
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.study import Evaluation


@dataclass(frozen=True)
class StoredPolicy:
    """A checkpoint's policy, which the refiner fetches from the run folder."""

    folder: str
    sha256: str
    agent: TrainerConfig

    def fetch(self, store: Store) -> Policy:
        contents = {}
        for name in self.agent.policy_files:
            content = store.read(f"{self.folder}/{name}")
            if content is None:
                raise RunError(f"{self.folder} is missing")
            contents[name] = content
        return self.agent.load_policy(contents)


@dataclass(frozen=True, eq=False)
class RefineJob:
    """One policy under one allocation, and the file that its results go to."""

    label: str
    file: str
    world: BaseWorld
    policy: Policy | StoredPolicy
    allocation: str
    evaluation: Evaluation
    seconds: float  # Estimated.
    needs: tuple[str, ...]  # Files that are made first: those of its instances' bounds, and any of a `LevelJob`.
    at_test_point: bool = False  # Whether the world is one of `evaluation.sweep`.


@dataclass(frozen=True, eq=False)
class DetailsJob:
    """A selected policy's time for a decision, its trace, and the single values behind its distributions."""

    label: str
    file: str
    world: BaseWorld
    policy: Policy | StoredPolicy
    allocation: str
    evaluation: Evaluation
    seconds: float
    needs: tuple[str, ...]
    distributions: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class BoundsJob:
    """The bounds of some test episodes, which all schemes and refiners then share."""

    label: str
    file: str
    world: BaseWorld
    episodes: range
    seconds: float
    needs: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class LevelJob:
    """A rule on the first validation episodes: those behind the learning curves or, under a search, all."""

    label: str
    file: str
    world: BaseWorld
    policy: Policy
    allocation: str
    evaluation: Evaluation
    episodes: int
    seconds: float
    needs: tuple[str, ...] = ()


Job = RefineJob | DetailsJob | BoundsJob | LevelJob
