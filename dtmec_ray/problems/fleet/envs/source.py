"""A scenario with an env's settings: what both envs and the trainers draw their episodes from."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from dtmec_ray.config.schema import validate
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.scenario_file import load_scenario
from dtmec_ray.core.world import Split
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.fleet.costs.option_costs import is_joint
from dtmec_ray.problems.fleet.envs.batch import FleetBatch
from dtmec_ray.problems.fleet.envs.spaces import FleetSettings, FleetSpaces
from dtmec_ray.problems.fleet.envs.steering import Steering
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.offloading.base import map_world
from dtmec_ray.problems.offloading.scenario import Scenario
from dtmec_ray.problems.offloading.training import InstanceEnvs
from dtmec_ray.problems.offloading.world import World

AnyScenario = str | Path | Mapping[str, Any] | Scenario | World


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
