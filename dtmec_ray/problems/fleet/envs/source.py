"""A scenario with an env's settings: what both envs and the trainers draw their episodes from."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from dtmec_ray.errors import InputError, warn
from dtmec_ray.inputs.schema import validate
from dtmec_ray.inputs.yaml_files import Source
from dtmec_ray.model.base import Split
from dtmec_ray.model.scenario import Scenario
from dtmec_ray.model.world import World
from dtmec_ray.problems.fleet.envs.batch import FleetBatch
from dtmec_ray.problems.fleet.envs.shape import FleetSettings, FleetShape
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.solve import plan_for
from dtmec_ray.problems.offloading import InstanceEnvs, map_world
from dtmec_ray.problems.scenario_file import load_scenario

AnyScenario = str | Path | Mapping[str, Any] | Scenario | World


class EpisodeSource(InstanceEnvs):
    """Holds the one episode that an env has under way, too."""

    shape: FleetShape

    def __init__(self, scenario: AnyScenario = "fleet", render_mode: str | None = None, **settings: Any) -> None:
        if isinstance(scenario, Mapping) and hasattr(scenario, "worker_index"):  # RLlib's `env_config`.
            settings = dict(scenario) | settings
            scenario, render_mode = settings.pop("scenario", "fleet"), settings.pop("render_mode", render_mode)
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
        self.shape = self.shape_of(self.draw(self.settings.split, 0))
        self._episode: FleetBatch | None = None

    def draw(self, split: Split, *number: int) -> FleetInstance:
        return _of_a_fleet(self.world.draw(split, *number))

    def shape_of(self, instance: FleetInstance) -> FleetShape:
        return FleetShape.of(instance, self.settings.observation, self.settings.actions)

    def batch(self, instances: Sequence[FleetInstance], seeds: Sequence[Any]) -> FleetBatch:
        """Several episodes side by side. The seeds drive the twin's forecasts."""
        return FleetBatch(instances, self.settings, seeds)

    def start(self, rng: np.random.Generator, options: Mapping[str, Any] | None) -> FleetBatch:
        number = int(rng.integers(2**62))
        instance = _of_a_fleet((options or {}).get("instance") or self.draw(self.settings.split, number))
        given = self.shape_of(instance)
        if len({(s.features, s.state_size, s.uavs, s.users, s.devices) for s in (given, self.shape)}) > 1:
            raise InputError("the instance differs from the env's scenario in its UAVs, users, devices or twin_error")
        self._episode = self.batch([instance], [number])
        return self._episode

    def episode(self, *, open_: bool = False) -> FleetBatch:
        """The episode under way; with `open_`, only if it has slots left."""
        if self._episode is None or (open_ and self._episode.done):
            raise gym.error.ResetNeeded("call reset() first")
        return self._episode

    def picture(self) -> Any:
        if self.render_mode is None:
            return None
        from dtmec_ray.drawing.map import frame

        episode = self.episode()
        plan = plan_for(episode.layout, episode.route[0], episode.options[0], self.settings.allocation)
        return frame(episode.layout, plan, episode.slot * episode.layout.users)


def _of_a_fleet(instance: Any) -> FleetInstance:
    if not isinstance(instance, FleetInstance):
        raise InputError(f"this env needs problem: fleet, not {getattr(instance, 'problem', type(instance).__name__)}")
    return instance
