"""The Gymnasium environment `dtmec_ray/Fleet-v0`."""

from typing import Any

import gymnasium as gym
import numpy as np

from dtmec_ray.arrays import Bools, Floats32
from dtmec_ray.errors import InputError
from dtmec_ray.problems.fleet.envs.batch import FleetBatch
from dtmec_ray.problems.fleet.envs.one_agent import OneAgent
from dtmec_ray.problems.fleet.envs.source import AnyScenario, EpisodeSource

ENV_ID = "dtmec_ray/Fleet-v0"


class FleetEnv(gym.Env[Floats32, np.ndarray]):
    """`FleetParallelEnv` with one agent for all, and the same arguments but for `reward`, which is the team's.

    The observation joins those of the U UAVs, one after another. An action is U moves, or with `actions="continuous"`
    2 U numbers: each UAV's velocity to the east and the north.

    With `agents="all"`, the users' observations and actions follow. A user's continuous action is a score for each
    option, of which the highest counts, and under `offloading: partial` its share.

    Args:
        scenario: A shipped name, a YAML file, or a mapping of scenario keys.
        render_mode: None, or "rgb_array".
        settings: `actions`, `observation`, `agents`, `savings`, `allocation` and `split`, as for `FleetParallelEnv`.

    >>> env = dtmec_ray.FleetEnv("fleet")
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step([0, 1, 3])  # stay, east, north
    >>> observation.shape, reward == -info["cost_j"]
    ((357,), True)
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 12}  # noqa: RUF012

    def __init__(self, scenario: AnyScenario = "fleet", render_mode: str | None = None, **settings: Any) -> None:
        self.source = EpisodeSource(scenario, render_mode, **settings)
        self.render_mode = self.source.render_mode
        self._agent = one_agent(self.source)
        self.observation_space = self._agent.observation_space
        self.action_space = self._agent.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        super().reset(seed=seed)
        episode = self.source.start(self.np_random, options)
        return self._agent.observe(episode.observer)[0], self._info(episode)

    def step(self, action: Any) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        episode = self.source.episode(open_=True)
        cost_j, rewards = episode.play(*self._agent.actions(action, 1))
        info = self._info(episode) | {"cost_j": float(cost_j[0])}
        return self._agent.observe(episode.observer)[0], float(rewards[0, 0]), episode.done, False, info

    def action_masks(self) -> Bools:
        """The masks of an action's parts, one after another: 9 for each UAV, and then those of any users."""
        masks: Bools = np.hstack(self._agent.masks(self.source.episode().observer))[0] > 0
        return masks

    def render(self) -> Any:
        return self.source.picture()

    def _info(self, episode: FleetBatch) -> dict[str, Any]:
        """A mask for each part of an action, as `MultiDiscrete.sample` takes them."""
        if episode.spaces.action_dims:
            return {}
        return {"action_mask": tuple(mask[0] for mask in self._agent.masks(episode.observer))}


def one_agent(source: EpisodeSource) -> OneAgent:
    if source.settings.reward != "team":
        raise InputError(f"{ENV_ID}: reward: one agent allows only team; FleetParallelEnv has the others")
    return OneAgent(source.spaces, with_users=source.settings.agents == "all")
