"""Episodes as agents meet them, side by side: the one implementation behind both envs and all training."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dtmec_ray.allocation.groups import time_groups
from dtmec_ray.allocation.joint import full_power_timing
from dtmec_ray.arrays import Floats, Floats32, Ints
from dtmec_ray.model.batch import InstanceBatch
from dtmec_ray.problems.fleet import costs
from dtmec_ray.problems.fleet.assignment import assign_tasks, best_options, first_come
from dtmec_ray.problems.fleet.envs.observer import Observer
from dtmec_ray.problems.fleet.envs.shape import FleetSettings, FleetShape
from dtmec_ray.problems.fleet.envs.slots import SlotBatch
from dtmec_ray.problems.fleet.envs.steering import numbers
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.training import EnvBatch


class FleetBatch(EnvBatch):
    """E episodes on one map. A step computes costs at the points that the UAVs reach, and nowhere else."""

    def __init__(self, instances: Sequence[FleetInstance], settings: FleetSettings, seeds: Sequence[Any]) -> None:
        self.instances, self.settings, self.slot = instances, settings, 0
        layout = self.layout = instances[0]
        self.shape = FleetShape.of(layout, settings.observation, settings.actions)
        rngs = [np.random.default_rng(seed) for seed in seeds]
        self.observer = Observer(self.shape, layout, layout.moves, layout.slots, settings.allocation, rngs)
        self.points = np.tile(layout.uav_start, (len(instances), 1))
        self.route = np.repeat(self.points[:, None], layout.slots, axis=1)  # [E, N, U]
        self.options = np.zeros((len(instances), layout.slots, layout.users), dtype=np.int64)
        self._ground_j = np.stack([costs.ground_costs_j(each, settings.allocation) for each in instances], axis=1)
        self._episodes, self._total_j = InstanceBatch(instances), np.zeros(len(instances))
        self._begin()

    @property
    def done(self) -> bool:
        return self.slot == self.layout.slots

    def play(self, actions: Any, requests: Any = None) -> tuple[Floats, Floats]:
        """Move the UAVs and serve the slot, with the options that the users request or else the cheapest.

        Returns each episode's share of the objective [E], and the rewards of the UAVs and then of any users.
        """
        layout, ground_j = self.layout, self._ground_j[self.slot]
        points = self.observer.steering.landing(self.points, actions, self.settings.actions)
        both_j = self._now.air_costs_j(points, self.settings.allocation)
        if requests is None:
            options = best_options(ground_j, both_j, layout.channels)
        else:
            options = first_come(numbers(requests, ground_j.shape[:2], self.shape.options, "user"), layout)
        task_j = np.take_along_axis(np.concatenate([ground_j, both_j], axis=2), options[..., None], axis=2)[..., 0]
        flight_j = layout.flight_j(self.points, points)
        rewards = self._rewards(ground_j, both_j, options, task_j, flight_j)
        self.points, self.route[:, self.slot :], self.options[:, self.slot] = points, points[:, None], options
        self.slot += 1
        if not self.done:
            self._begin()
        return task_j.sum(axis=1) + flight_j.sum(axis=1), rewards

    def observe(self) -> Floats32:
        """[E U, size] Each UAV's observation; after the last slot, that of the last slot."""
        return self.observer.uavs.reshape(self.points.size, -1)

    def states(self) -> Floats32:
        """[E U, size] The global state, once for each UAV."""
        return self.observer.state().repeat(self.shape.uavs, axis=0)

    def step(self, actions: np.ndarray) -> Floats:
        """`play` for a learner: a row for each UAV, with rewards in units of the local cost of a UAV's load."""
        unit_j = self.layout.channels * self._ground_j[: self.slot + 1, :, :, 0].mean(axis=(0, 2))
        cost_j, rewards = self.play(actions)
        self._total_j += cost_j
        scaled: Floats = (rewards / unit_j[:, None]).ravel()
        return scaled

    def shaping(self) -> Floats | float:
        """[E U] Under the twin's observation, what `lookahead` expects each UAV to earn from here, in those units."""
        if self.done or self.shape.observation != "twin":
            return 0.0
        moves, features, _ = self.shape.mixture
        best: Floats = (
            self.observe()[:, : moves * features].reshape(-1, moves, features)[..., :2].sum(axis=2).max(axis=1)
        )
        return best

    def scores(self) -> list[dict[str, float]]:
        """The misses are the tasks that the twin expects to be late even at full speed."""
        scores = []
        for instance, route, options, total_j in zip(
            self.instances, self.route, self.options, self._total_j, strict=True
        ):
            mode, target, uav = instance.destinations(route, options)
            groups = time_groups(instance, mode, target, full_power_timing, uav)
            scores.append({"objective_j": total_j, "misses": sum(group.stages.late.sum() for group in groups)})
        return scores

    def _begin(self) -> None:
        self._now = SlotBatch.of(self._episodes, self.slot)
        self.observer.begin(self._now, self.slot, self.points)

    def _rewards(self, ground_j: Floats, both_j: Floats, options: Ints, task_j: Floats, flight_j: Floats) -> Floats:
        layout, kind, with_users = self.layout, self.settings.reward, self.settings.agents == "all"
        if kind == "marginal":
            air_j = np.minimum(*np.split(both_j, 2, axis=2))
            without_j = [
                assign_tasks(ground_j, np.delete(air_j, uav, axis=2), layout.channels)[1] for uav in range(layout.uavs)
            ]
            marginal: Floats = (np.array(without_j) - task_j).sum(axis=2).T - flight_j
            return marginal
        saved_j = ground_j[..., 0] - task_j
        tasks = saved_j if self.settings.savings else -task_j
        if kind == "team":
            team = tasks.sum(axis=1) - flight_j.sum(axis=1)
            return np.repeat(team[:, None], layout.uavs + (layout.users if with_users else 0), axis=1)
        uav = np.where(options > layout.devices, (options - 1 - layout.devices) % layout.uavs, -1)
        credit_j = (uav[..., None] == np.arange(layout.uavs)) * saved_j[..., None] / (2 if with_users else 1)
        uavs, rest = credit_j.sum(axis=1) - flight_j, tasks - credit_j.sum(axis=2)
        return np.hstack([uavs, rest]) if with_users else uavs + rest.sum(axis=1, keepdims=True) / layout.uavs
