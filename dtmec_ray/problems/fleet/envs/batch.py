"""A batch of episodes as the agents see them. All of the fleet's envs and all training use it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from dtmec_ray.arrays import Floats, Floats32, Ints
from dtmec_ray.config.schema import validate
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.learning import EnvBatch
from dtmec_ray.core.registry import load_scenario
from dtmec_ray.core.world import Split
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.fleet.costs.option_costs import is_joint
from dtmec_ray.problems.fleet.envs.observer import Observer
from dtmec_ray.problems.fleet.envs.slots import Episodes, SlotBatch
from dtmec_ray.problems.fleet.envs.spaces import FleetSettings, FleetSpaces, Steering, user_requests
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.planning.assignment import assign_tasks, at_own_load, best_options, chosen, first_come
from dtmec_ray.problems.fleet.plans import plan_for, timed_groups
from dtmec_ray.problems.offloading.allocation.timing import full_power_timing
from dtmec_ray.problems.offloading.base import map_world
from dtmec_ray.problems.offloading.plan import Plan
from dtmec_ray.problems.offloading.scenario import Scenario
from dtmec_ray.problems.offloading.training import InstanceEnvs
from dtmec_ray.problems.offloading.world import World

AnyScenario = str | Path | Mapping[str, Any] | Scenario | World


class FleetBatch(EnvBatch):
    """E episodes on one map. A step computes costs at the points that the UAVs reach, and nowhere else."""

    def __init__(
        self, instances: Sequence[FleetInstance], settings: FleetSettings, seeds: Sequence[Any], steering: Steering
    ) -> None:
        self.instances = instances
        self.settings = settings
        self.slot = 0
        layout = instances[0]
        self.layout = layout
        self.spaces = FleetSpaces.of(layout, settings.observation, settings.actions)
        rngs = [np.random.default_rng(seed) for seed in seeds]
        self.observer = Observer(self.spaces, steering, layout.slots, settings.allocation, rngs)
        self.points = np.tile(layout.uav_start, (len(instances), 1))
        self.route = np.repeat(self.points[:, None], layout.slots, axis=1)  # [E, N, U]
        self.options = np.zeros((len(instances), layout.slots, layout.users), dtype=np.int64)
        self.shares = np.full(self.options.shape, np.nan)  # NaN where nobody chose one.
        self._episodes = Episodes(instances, settings.allocation)
        self._total_j = np.zeros(len(instances))
        self._begin()

    @property
    def done(self) -> bool:
        return self.slot == self.layout.slots

    def play(self, actions: Any, requests: Any = None) -> tuple[Floats, Floats]:
        """Move the UAVs and serve the slot, with what the users request or else the cheapest options.

        Returns each episode's share of the objective [E], and the rewards of the UAVs and then of any users.
        """
        points, flight_j = self.observer.steering.fly(self.points, actions, self.settings.actions)
        if requests is None:
            both_j = self._now.air_costs_j(points)
            options, task_j = best_options(self._now.ground_j, both_j, self.layout.channels)
        else:
            options, task_j = self._as_requested(points, requests)
        cost_j = task_j.sum(axis=1) + flight_j.sum(axis=1)
        if self.settings.reward == "marginal":
            rewards = self._marginal_j(both_j, task_j) - flight_j
        else:
            rewards = self._rewards(options, task_j, flight_j, cost_j)
        self.points = points
        self.route[:, self.slot :] = points[:, None]
        self.options[:, self.slot] = options
        self.slot += 1
        self._total_j += cost_j
        if not self.done:
            self._begin()
        return cost_j, rewards

    def plan(self, episode: int) -> Plan:
        """The plan of that episode so far. In later slots the UAVs hover, and all tasks are local."""
        choices = (self.route[episode], self.options[episode], self.settings.allocation, self.shares[episode])
        return plan_for(self.instances[episode], *choices)

    @property
    def task_unit_j(self) -> Floats:
        """[E] The mean local cost of a task so far."""
        unit_j: Floats = self._episodes.ground_j[: self.slot + 1, :, :, 0].mean(axis=(0, 2))
        return unit_j

    def observe(self) -> Floats32:
        """[E U, size] Each UAV's observation; after the last slot, that of the last slot."""
        return self.observer.uavs.reshape(self.points.size, -1)

    def states(self) -> Floats32:
        return self.observer.state()

    def step(self, actions: np.ndarray) -> Floats:
        """`play` for a learner, with a row for each UAV. Rewards are divided by the local cost of a UAV's full load."""
        unit_j = self.layout.channels * self.task_unit_j
        scaled: Floats = (self.play(actions)[1] / unit_j[:, None]).ravel()
        return scaled

    def shaping(self) -> Floats | float:
        """[E U] What `lookahead` expects each UAV to earn from here, scaled like the rewards. Needs `twin`."""
        if self.done or self.spaces.observation != "twin":
            return 0.0
        moves, features, _ = self.spaces.mixture
        best: Floats = (
            self.observe()[:, : moves * features].reshape(-1, moves, features)[..., :2].sum(axis=2).max(axis=1)
        )
        return best

    def scores(self) -> list[dict[str, float]]:
        """Each episode's objective, and the tasks that the twin expects to be late even at full speed."""
        return [{"objective_j": total_j, "misses": self._late(row)} for row, total_j in enumerate(self._total_j)]

    def _late(self, episode: int) -> int:
        if self.layout.splits:
            return int(self.plan(episode).missed.sum())
        groups = timed_groups(self.instances[episode], self.route[episode], self.options[episode], full_power_timing)
        return int(sum(group.stages.late.sum() for group in groups))

    def _begin(self) -> None:
        self._now = SlotBatch(self._episodes, self.slot)
        self.observer.begin(self._now, self.slot, self.points)

    def _as_requested(self, points: Ints, requests: Any) -> tuple[Ints, Floats]:
        """[E, M] The options that the users get, and their costs."""
        wishes, shares = user_requests(requests, len(points), self.spaces)
        options = first_come(wishes, self.layout)
        if shares is not None:
            self.shares[:, self.slot] = shares
            return options, self._now.split_costs_j(points, options, shares)
        air_j = at_own_load(self._now.air_costs_j(points), self.layout.uav_of(options))
        return options, chosen(np.concatenate([self._now.ground_j, air_j], axis=2), options)

    def _marginal_j(self, both_j: Floats, task_j: Floats) -> Floats:
        """[E, U] How much more the tasks would cost without each UAV."""
        layout = self.layout
        air_j = np.minimum(*np.split(both_j, 2, axis=3))
        without_j = [
            assign_tasks(self._now.ground_j, np.delete(air_j, uav, axis=3), layout.channels)[1]
            for uav in range(layout.uavs)
        ]
        marginal_j: Floats = (np.array(without_j) - task_j).sum(axis=2).T
        return marginal_j

    def _rewards(self, options: Ints, task_j: Floats, flight_j: Floats, cost_j: Floats) -> Floats:
        layout = self.layout
        with_users = self.settings.agents == "all"
        local_j = self._now.ground_j[..., 0]
        if self.settings.reward == "team":
            team: Floats = (local_j - task_j).sum(axis=1) - flight_j.sum(axis=1) if self.settings.savings else -cost_j
            return team[:, None].repeat(layout.uavs + (layout.users if with_users else 0), axis=1)
        saved_j = local_j - task_j
        tasks = saved_j if self.settings.savings else -task_j
        serves = layout.uav_of(options)[..., None] == np.arange(layout.uavs)
        credit_j = serves * saved_j[..., None] / (2 if with_users else 1)
        uavs = credit_j.sum(axis=1) - flight_j
        rest = tasks - credit_j.sum(axis=2)
        return np.hstack([uavs, rest]) if with_users else uavs + rest.sum(axis=1, keepdims=True) / layout.uavs


class EpisodeSource(InstanceEnvs):
    """Draws episodes for an env or a trainer. It also holds the env's present episode."""

    spaces: FleetSpaces

    def __init__(self, scenario: AnyScenario = "fleet", render_mode: str | None = None, **settings: Any) -> None:
        if isinstance(scenario, Mapping) and hasattr(scenario, "worker_index"):  # RLlib's `env_config`.
            settings = dict(scenario) | settings
            scenario = settings.pop("scenario", "fleet")
            render_mode = settings.pop("render_mode", render_mode)
        if isinstance(scenario, Mapping) and not {"base", "problem"} & scenario.keys():
            scenario = {"problem": "fleet", **scenario}
        if render_mode not in (None, "rgb_array"):
            raise InputError(f"render_mode: expected rgb_array or None, not {render_mode!r}")
        self.render_mode = render_mode
        self.world = scenario if isinstance(scenario, World) else map_world(load_scenario(scenario))
        self.settings = validate(FleetSettings, settings, Source("the fleet's env"))
        if self.settings.reward == "marginal" and self.settings.agents == "all":
            raise InputError("reward: marginal needs the exact assignment, and so agents: uavs")
        if self.settings.reward == "marginal" and self.settings.savings:
            warn("savings: has no effect under reward: marginal, a difference in which the local cost cancels")
        first = self.draw(self.settings.split, 0)
        is_joint(first, self.settings.allocation)
        self.spaces = self.spaces_of(first)
        self._steering: Steering | None = None
        self._episode: FleetBatch | None = None

    def draw(self, split: Split, *number: int) -> FleetInstance:
        return _of_a_fleet(self.world.draw(split, *number))

    def spaces_of(self, instance: FleetInstance) -> FleetSpaces:
        return FleetSpaces.of(instance, self.settings.observation, self.settings.actions)

    def batch(self, instances: Sequence[FleetInstance], seeds: Sequence[Any]) -> FleetBatch:
        """A batch of episodes. The `seeds` are for the twin's forecasts."""
        if self._steering is None or not self._steering.layout.shares_layout(instances[0]):
            self._steering = Steering(instances[0], instances[0].moves)
        return FleetBatch(instances, self.settings, seeds, self._steering)

    def start(self, rng: np.random.Generator, options: Mapping[str, Any] | None) -> FleetBatch:
        instance, number = self.next_instance(rng, options)
        self._episode = self.batch([instance], [number])
        return self._episode

    def next_instance(self, rng: np.random.Generator, options: Mapping[str, Any] | None) -> tuple[FleetInstance, int]:
        """What a reset with these options plays, and the episode's seed."""
        number = int(rng.integers(2**62))
        instance = _of_a_fleet((options or {}).get("instance") or self.draw(self.settings.split, number))
        both = (self.spaces_of(instance), self.spaces)
        if len({(s.features, s.state_size, s.uavs, s.users, s.devices, s.user_action_dims) for s in both}) > 1:
            keys = "UAVs, users, devices, twin_error, fading or offloading"
            raise InputError(f"the instance differs from the env's scenario in its {keys}")
        return instance, number

    def episode(self, *, open_: bool = False) -> FleetBatch:
        """The present episode. With `open_`, it must have slots left."""
        if self._episode is None or (open_ and self._episode.done):
            raise gym.error.ResetNeeded("call reset() first")
        return self._episode

    def picture(self, batch: FleetBatch | None = None, episode: int = 0) -> Any:
        if self.render_mode is None:
            return None
        from dtmec_ray.problems.offloading.analysis.map import frame

        batch = batch or self.episode()
        return frame(batch.instances[episode], batch.plan(episode), batch.slot * batch.layout.users)


def _of_a_fleet(instance: Any) -> FleetInstance:
    if not isinstance(instance, FleetInstance):
        raise InputError(f"this env needs problem: fleet, not {getattr(instance, 'problem', type(instance).__name__)}")
    return instance
