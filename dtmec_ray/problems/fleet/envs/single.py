"""The Gymnasium environment `dtmec_ray/Fleet-v0`."""

from typing import Any

import gymnasium as gym
import numpy as np

from dtmec_ray.arrays import Bools, Floats32
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.shape import MOVES
from dtmec_ray.problems.fleet.envs.source import AnyScenario, EpisodeSource
from dtmec_ray.problems.training import box

ENV_ID = "dtmec_ray/Fleet-v0"


class FleetEnv(gym.Env[Floats32, np.ndarray]):
    """`FleetParallelEnv` with one agent for all UAVs, and the same arguments but for `agents` and `reward`.

    The observation is those of the U UAVs, one after another. An action is U moves, or with `actions="continuous"`
    2 U numbers: each UAV's velocity to the east and the north. The reward is the team's.

    Args:
        scenario: A shipped name, a YAML file, or a mapping of scenario keys.
        render_mode: None, or "rgb_array".
        settings: `actions`, `observation`, `savings`, `allocation` and `split`, as for `FleetParallelEnv`.

    >>> env = dtmec_ray.FleetEnv("fleet")
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step([0, 1, 3])  # stay, east, north
    >>> observation.shape, reward == -info["cost_j"]
    ((357,), True)
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 12}  # noqa: RUF012

    def __init__(self, scenario: AnyScenario = "fleet", render_mode: str | None = None, **settings: Any) -> None:
        self.source = self.arena = EpisodeSource(scenario, render_mode, **settings)  # `arena` is its released name.
        shape, self.render_mode = self.source.shape, self.source.render_mode
        for key, only in (("agents", "uavs"), ("reward", "team")):
            if getattr(self.source.settings, key) != only:
                raise InputError(f"{ENV_ID}: {key}: one agent allows only {only}; FleetParallelEnv has the others")
        self.observation_space = box(shape.uavs * (shape.features + MOVES))
        discrete = shape.action_set == "discrete"
        self.action_space = gym.spaces.MultiDiscrete([MOVES] * shape.uavs) if discrete else box(2 * shape.uavs, 1.0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        super().reset(seed=seed)
        return self.source.start(self.np_random, options).observe().flatten(), self._info()

    def step(self, action: Any) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        episode = self.source.episode(open_=True)
        cost_j, rewards = episode.play(action)
        info = self._info() | {"cost_j": float(cost_j[0])}
        return episode.observe().flatten(), float(rewards[0, 0]), episode.done, False, info

    def action_masks(self) -> Bools:
        """[9 U] The UAVs' masks, one after another."""
        return self.source.episode().observe()[:, -MOVES:].ravel() > 0

    def render(self) -> Any:
        return self.source.picture()

    def _info(self) -> dict[str, Any]:
        """A mask for each UAV, as `MultiDiscrete.sample` takes them."""
        masks = self.action_masks().astype(np.int8).reshape(-1, MOVES)
        return {"action_mask": tuple(masks)} if self.source.shape.action_set == "discrete" else {}
