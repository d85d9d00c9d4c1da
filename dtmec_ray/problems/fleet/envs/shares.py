"""`actions: shares` for our learners: UAVs and users are all agents, and one network steers and splits."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dtmec_ray.arrays import Floats, Floats32
from dtmec_ray.core.learning import Act, EnvBatch, TrainingEnvs
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.agent import FleetAgent
from dtmec_ray.problems.fleet.envs.batch import EpisodeSource, FleetBatch
from dtmec_ray.problems.fleet.envs.observer import Observer
from dtmec_ray.problems.fleet.envs.spaces import FleetSpaces
from dtmec_ray.problems.offloading.training import require_sizes


@dataclass(frozen=True)
class ShareSpaces(Spaces):
    """A row has a UAV's features and then a user's. Those of the other kind are 0, and so are its actions."""

    fleet: FleetSpaces

    def __post_init__(self) -> None:
        if not self.fleet.splits:
            raise InputError("actions: shares needs a scenario with offloading: partial")

    @property
    def features(self) -> int:
        return self.fleet.features + self.fleet.user_features

    @property
    def action_dims(self) -> int:
        return self.fleet.action_dims + self.fleet.user_action_dims

    @property
    def actions(self) -> int:
        return 2 * self.action_dims

    @property
    def agents(self) -> int:
        return self.fleet.uavs + self.fleet.users

    def trained_sizes(self) -> dict[str, Any]:
        return self.fleet.trained_sizes()

    def require_trained_for(self, metadata: Mapping[str, Any]) -> None:
        require_sizes(metadata, self.fleet, ("users", "uavs", "devices"))

    def rows(self, observer: Observer) -> Floats32:
        """[E (U + M), features] A row for each agent of each episode."""
        uavs = self.fleet.uavs
        features = self.fleet.features
        rows = np.zeros((len(observer.uavs), self.agents, self.features), dtype=np.float32)
        rows[:, :uavs, :features] = observer.uavs[..., :features]
        rows[:, uavs:, features:] = observer.users()
        return rows.reshape(-1, self.features)

    def parted(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The UAVs' velocities [E, U, 2] and the users' requests [E, M, size], from a row for each agent."""
        by_episode = actions.reshape(-1, self.agents, self.action_dims)
        uavs = self.fleet.uavs
        action_dims = self.fleet.action_dims
        return by_episode[:, :uavs, :action_dims], by_episode[:, uavs:, action_dims:]


class ShareBatch(EnvBatch):
    def __init__(self, batch: FleetBatch) -> None:
        self._batch = batch
        self._spaces = ShareSpaces(batch.spaces)

    @property
    def done(self) -> bool:
        return self._batch.done

    def observe(self) -> Floats32:
        return self._spaces.rows(self._batch.observer)

    def step(self, actions: np.ndarray) -> Floats:
        unit_j = self._batch.task_unit_j
        scaled: Floats = (self._batch.play(*self._spaces.parted(actions))[1] / unit_j[:, None]).ravel()
        return scaled

    def scores(self) -> list[dict[str, float]]:
        return self._batch.scores()


class ShareEnvs(TrainingEnvs):
    def __init__(self, env_config: Mapping[str, Any]) -> None:
        self._source = EpisodeSource(**{**env_config, "actions": "continuous", "agents": "all"})
        self.spaces = ShareSpaces(self._source.spaces)

    def batches(self, numbers: Sequence[tuple[int, int]]) -> Iterator[EnvBatch]:
        for batch in self._source.batches(numbers):
            assert isinstance(batch, FleetBatch)
            yield ShareBatch(batch)

    def require_fit(self, *, any_size: bool, fast: bool) -> None:
        self._source.require_fit(any_size=any_size, fast=fast)


def share_controller(make_act: Callable[[Spaces], Act], metadata: Mapping[str, Any]) -> FleetAgent:
    """A saved policy that was trained on `ShareEnvs`."""
    acts = functools.cache(make_act)

    class SavedPolicy(FleetAgent):
        _trained_with: ClassVar = {key: metadata[key] for key in ("belief", "fading")}

        def act(self, observation: Floats32) -> Any:
            spaces = ShareSpaces(self._observer.spaces)
            return np.concatenate(spaces.parted(acts(spaces)(spaces.rows(self._observer))), axis=None)

    return SavedPolicy(None, metadata["observation"], "continuous", "one_for_all")
