"""How the offloading problems are learned: batches of instances, and the sizes that a policy was trained for."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import Field

from dtmec_ray.config.schema import Joules, Section
from dtmec_ray.core.learning import EnvBatch, TrainingEnvs
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import Split
from dtmec_ray.errors import InputError
from dtmec_ray.problems.offloading.instance import Instance
from dtmec_ray.problems.offloading.layout import TRIED_DRAWS
from dtmec_ray.problems.offloading.world import World


class OffloadingTraining(Training):
    """The training keys, with one for the paper's env."""

    soft_clip_j: Joules = Field(
        3.0, gt=0, description="A cost above this is compressed by a logarithm in the reward (paper observation)."
    )


class TrainedSizes(Section):
    """The sizes of the training scenario, as a saved policy's metadata records them."""

    users: int = 0
    devices: int = 0
    points: int = 0
    uavs: int = 1
    belief: bool = Field(False, description="Whether its observation has the twin's belief.")
    fading: bool = Field(False, description="Whether its observation has the links' fading.")


class InstanceEnvs(TrainingEnvs):
    """Training episodes that are instances of a world. Those that share a map are played as one batch."""

    world: World

    @abstractmethod
    def draw(self, split: Split, *number: int) -> Any: ...

    @abstractmethod
    def spaces_of(self, instance: Any) -> Spaces: ...

    @abstractmethod
    def batch(self, instances: Sequence[Any], seeds: Sequence[Any]) -> EnvBatch:
        """A batch of these instances. The `seeds` are for the twin's forecasts."""

    def batches(self, numbers: Sequence[tuple[int, int]]) -> Iterator[EnvBatch]:
        instances = [self.draw("train", *number) for number in numbers]
        for rows in alike_runs(instances, len(instances)):
            yield self.batch(instances[rows], numbers[rows])

    def require_fit(self, *, any_size: bool, fast: bool) -> None:
        instances = [self.draw("train", number) for number in range(TRIED_DRAWS if self.world.scenario.vary else 0)]
        sizes: list[set[Any]] = [{self.spaces_of(instance).features for instance in instances}]
        if not (any_size and fast):
            sizes.append({self.spaces_of(instance) for instance in instances})
        if not fast:
            sizes.append({instance.slots for instance in instances})
        if any(len(distinct) > 1 for distinct in sizes):
            raise InputError(
                "scenario.vary: only the mixture network, on the fast path, trains on episodes of several sizes"
            )


def alike_runs(instances: Sequence[Instance], most: int) -> Iterator[slice]:
    """Slices of at most `most` consecutive instances that can be played in one batch."""
    first = 0
    for index in range(1, len(instances) + 1):
        if index in (len(instances), first + most) or not instances[first].shares_layout(instances[index]):
            yield slice(first, index)
            first = index


def require_sizes(metadata: Mapping[str, Any], spaces: Spaces, keys: Sequence[str]) -> None:
    """Raise `InputError` unless a saved policy was trained for the values that `spaces` has of these keys."""
    trained = tuple(metadata[key] for key in keys)
    given = tuple(getattr(spaces, key) for key in keys)
    if trained != given:
        names = ", ".join(keys).replace("points", "hover points")
        raise InputError(f"the policy was trained for ({names}) = {trained}, not {given}")
