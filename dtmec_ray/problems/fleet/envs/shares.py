"""`actions: shares` for our learners: UAVs and users are all agents, and one network steers and splits."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dtmec_ray.arrays import Floats, Floats32
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.agent import FleetAgent
from dtmec_ray.problems.fleet.envs.batch import FleetBatch
from dtmec_ray.problems.fleet.envs.observer import Observer
from dtmec_ray.problems.fleet.envs.shape import FleetShape
from dtmec_ray.problems.fleet.envs.source import EpisodeSource
from dtmec_ray.problems.offloading import require_sizes
from dtmec_ray.problems.training import Act, EnvBatch, Shape, TrainingEnvs


@dataclass(frozen=True)
class ShareShape(Shape):
    """A row has a UAV's features and then a user's; those of the other kind are 0. The same goes for actions."""

    fleet: FleetShape

    def __post_init__(self) -> None:
        if not self.fleet.splits:
            raise InputError("actions: shares needs a scenario with offloading: partial")

    @property
    def features(self) -> int:
        return self.fleet.features + self.fleet.user_features

    @property
    def axes(self) -> int:
        return self.fleet.axes + self.fleet.user_axes

    @property
    def actions(self) -> int:
        return 2 * self.axes

    @property
    def agents(self) -> int:
        return self.fleet.uavs + self.fleet.users

    def card_keys(self) -> dict[str, Any]:
        return self.fleet.card_keys()

    def require_trained_for(self, card: Mapping[str, Any]) -> None:
        require_sizes(card, self.fleet, ("users", "uavs", "devices"))

    def rows(self, observer: Observer) -> Floats32:
        """[E (U + M), features]"""
        uavs, features = self.fleet.uavs, self.fleet.features
        rows = np.zeros((len(observer.uavs), self.agents, self.features), dtype=np.float32)
        rows[:, :uavs, :features], rows[:, uavs:, features:] = observer.uavs[..., :features], observer.users()
        return rows.reshape(-1, self.features)

    def parted(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The UAVs' velocities [E, U, 2] and the users' requests [E, M, size], from a row for each agent."""
        by_episode, uavs, axes = actions.reshape(-1, self.agents, self.axes), self.fleet.uavs, self.fleet.axes
        return by_episode[:, :uavs, :axes], by_episode[:, uavs:, axes:]


class ShareBatch(EnvBatch):
    def __init__(self, batch: FleetBatch) -> None:
        self._batch, self._shape = batch, ShareShape(batch.shape)

    @property
    def done(self) -> bool:
        return self._batch.done

    def observe(self) -> Floats32:
        return self._shape.rows(self._batch.observer)

    def step(self, actions: np.ndarray) -> Floats:
        unit_j = self._batch.task_unit_j
        scaled: Floats = (self._batch.play(*self._shape.parted(actions))[1] / unit_j[:, None]).ravel()
        return scaled

    def scores(self) -> list[dict[str, float]]:
        return self._batch.scores()


class ShareEnvs(TrainingEnvs):
    def __init__(self, env_config: Mapping[str, Any]) -> None:
        self._source = EpisodeSource(**{**env_config, "actions": "continuous", "agents": "all"})
        self.shape = ShareShape(self._source.shape)

    def batches(self, numbers: Sequence[tuple[int, int]]) -> Iterator[EnvBatch]:
        for batch in self._source.batches(numbers):
            assert isinstance(batch, FleetBatch)
            yield ShareBatch(batch)

    def require_fit(self, *, any_size: bool, fast: bool) -> None:
        self._source.require_fit(any_size=any_size, fast=fast)


def share_controller(make_act: Callable[[Shape], Act], card: Mapping[str, Any]) -> FleetAgent:
    """A saved policy that was trained on `ShareEnvs`."""
    acts = functools.cache(make_act)

    class SavedPolicy(FleetAgent):
        _trained_with: ClassVar = {key: card[key] for key in ("belief", "fading")}

        def act(self, observation: Floats32) -> Any:
            shape = ShareShape(self._observer.shape)
            return np.concatenate(shape.parted(acts(shape)(shape.rows(self._observer))), axis=None)

    return SavedPolicy(None, card["observation"], "continuous", "one_for_all")
