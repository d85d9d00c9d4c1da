"""The Gymnasium environment `dtmec_ray/Diten-v0`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from pydantic import Field

from dtmec_ray.arrays import Bools, Floats32
from dtmec_ray.config.schema import Joules, Section, validate
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.registry import load_scenario
from dtmec_ray.core.spaces import MAX_OBSERVED
from dtmec_ray.core.world import Split
from dtmec_ray.errors import InputError
from dtmec_ray.problems.diten.costs import LIKELY_LATE, option_costs
from dtmec_ray.problems.diten.envs.batch import BatchEnv
from dtmec_ray.problems.diten.envs.spaces import ActionSet, DitenSpaces, Observation
from dtmec_ray.problems.diten.episodes import Episodes
from dtmec_ray.problems.diten.instance import DROP, DitenInstance
from dtmec_ray.problems.diten.refinement.refine import Allocation, cost_model_for, rule_for
from dtmec_ray.problems.diten.refinement.schedule import Schedule
from dtmec_ray.problems.offloading.base import map_world
from dtmec_ray.problems.offloading.scenario import Scenario
from dtmec_ray.problems.offloading.world import World

ENV_ID = "dtmec_ray/Diten-v0"


class EnvSettings(Section):
    """The env's keyword arguments, beside `scenario`."""

    actions: ActionSet = "paper"
    observation: Observation = "paper"
    allocation: Allocation = "alternating"
    reward: Literal["true", "shaped"] = "true"
    soft_clip_j: Joules = Field(3.0, gt=0)
    split: Split = "train"


class MaskedDiscrete(gym.spaces.Discrete):  # type: ignore[type-arg]
    """A Discrete space that also accepts a boolean mask in `sample`. Gymnasium requires int8."""

    def sample(self, mask: Any = None, *args: Any, **kwargs: Any) -> Any:
        boolean = isinstance(mask, np.ndarray) and mask.dtype == np.bool_
        return super().sample(mask.astype(np.int8) if boolean else mask, *args, **kwargs)


class DitenEnv(gym.Env[Floats32, np.int64]):
    """A digital twin edge network in which each step places one task.

    Actions: 0 is local; then each device; then the UAV at each hover point; then one relay action
    (`actions="paper"`, via the cheapest allowed point) or a relay via each point (`actions="full"`).

    Observations: a float vector of features (`observation="paper"` or `"twin"`) that ends with the
    action mask. `info["action_mask"]` and `action_masks()` give the mask too. A masked action is not an
    error: the task runs locally, or is dropped if the user's budget forbids that, and
    `info["invalid_action"]` is true. Under `twin_error` the features end with the twin's belief.
    `observation="forecast"` with `actions="shortlist"` offers the six best options as `lookahead` values them.

    Reward: minus the task's share of the objective, at the costs that `allocation` expects; for the
    paper's three, those of `fixed`. `reward="shaped"` gives the form that the built-in schemes learn
    from; `info["cost_j"]` is always the unshaped cost.

    An episode terminates after slots x users steps and is never truncated. Each reset draws a new
    instance from `split`, unless `options={"instance": ...}` gives one.

    `render_mode="rgb_array"` draws the present slot. RLlib can be given this class or a subclass,
    with the keyword arguments as `env_config`.

    Args:
        scenario: A shipped name, a YAML file, or a mapping of scenario keys.
        render_mode: None, or "rgb_array".
        settings: `actions`, `observation`, `allocation`, `reward` and `split` as above, and `soft_clip_j`: the cost in
            joules above which the shaped reward is compressed by a logarithm.

    >>> env = dtmec_ray.DitenEnv({"users": 4}, allocation="joint")
    >>> observation, info = env.reset(seed=0)
    >>> observation, reward, terminated, truncated, info = env.step(0)
    >>> observation.shape, reward == -info["cost_j"]
    ((45,), True)
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 12}  # noqa: RUF012

    def __init__(
        self,
        scenario: str | Path | Mapping[str, Any] | Scenario | World = "paper",
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(scenario, Mapping) and hasattr(scenario, "worker_index"):  # RLlib's `env_config`.
            settings = dict(scenario) | settings
            scenario = settings.pop("scenario", "paper")
            render_mode = settings.pop("render_mode", render_mode)
        if render_mode not in (None, "rgb_array"):
            raise InputError(f"{ENV_ID}: render_mode: expected rgb_array or None, not {render_mode!r}")
        self.render_mode = render_mode
        self.world = scenario if isinstance(scenario, World) else map_world(load_scenario(scenario))
        self.settings = validate(EnvSettings, settings, Source(ENV_ID))
        self.spaces = self.spaces_of(self.draw(self.settings.split, 0))
        self.action_space = MaskedDiscrete(self.spaces.actions)
        self.observation_space = gym.spaces.Box(
            -MAX_OBSERVED, MAX_OBSERVED, (self.spaces.features + self.spaces.actions,), np.float32
        )
        self._batch: BatchEnv | None = None
        self._observation: Floats32 = np.zeros(self.spaces.features + self.spaces.actions, dtype=np.float32)

    def draw(self, split: Split, *number: int) -> DitenInstance:
        """An instance of this env's scenario."""
        instance = self.world.draw(split, *number)
        if not isinstance(instance, DitenInstance):
            raise InputError(f"{ENV_ID} is the paper's problem, and the scenario has problem: {instance.problem}")
        return instance

    def batch(self, instances: Sequence[DitenInstance], seeds: Sequence[Any] | None = None) -> BatchEnv:
        """A batch of this env's episodes. The `seeds` are for the twin's forecasts."""
        costs = [option_costs(instance, cost_model_for(self.settings.allocation, instance)) for instance in instances]
        return BatchEnv(
            Episodes(costs),
            self.settings.observation,
            self.settings.actions,
            seeds,
            soft_clip_j=self.settings.soft_clip_j,
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        super().reset(seed=seed)
        instance = (options or {}).get("instance")
        if not instance:
            instance = self.draw(self.settings.split, int(self.np_random.integers(2**62)))
        given = self.spaces_of(instance)
        # The forecast observation has one size for any number of users, devices and hover points.
        any_size = given.observation == "forecast" and given.features == self.spaces.features
        if given != self.spaces and not any_size:
            raise InputError(
                "the instance differs from the env's scenario in users, devices, hover points, budgets or twin_error"
            )
        self._batch = self.batch([instance])
        self._observation = self._batch.observe()[0]
        return self._observation.copy(), {"action_mask": self.action_masks()}

    def step(self, action: np.int64 | int) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if self._batch is None or self._batch.episodes.done:
            raise gym.error.ResetNeeded("call reset() before step()")
        if not 0 <= action < self.spaces.actions:
            raise InputError(f"action {action} is outside {self.action_space}")
        episodes = self._batch.episodes
        invalid = not self._observation[self.spaces.features + action]
        cost_j, shaped = self._batch.play(np.array([action], dtype=np.int64).reshape(1))
        self._observation = self._batch.observe()[0]
        option = episodes.options[0, episodes.task - 1]
        info = {
            "action_mask": self.action_masks(),
            "invalid_action": invalid,
            "cost_j": float(cost_j[0]),
            "missed": bool(option == DROP or episodes.task_risk[episodes.task - 1, 0, option] > LIKELY_LATE),
        }
        reward = shaped[0] if self.settings.reward == "shaped" else -cost_j[0]
        return self._observation.copy(), float(reward), episodes.done, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._batch is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        from dtmec_ray.problems.offloading.analysis.map import frame

        episodes = self._batch.episodes
        rule = rule_for(episodes.costs[0].cost_model)
        return frame(episodes.layout, Schedule.start(episodes.layout, episodes.options[0], rule).plan(), episodes.task)

    def action_masks(self) -> Bools:
        """The actions that are allowed now."""
        return self._observation[self.spaces.features :].astype(np.bool_)

    def spaces_of(self, instance: DitenInstance) -> DitenSpaces:
        return DitenSpaces.of(instance, self.settings.observation, self.settings.actions)


class RllibDitenEnv(DitenEnv):
    """The same env with RLlib's constructor: one mapping of the keyword arguments."""

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        super().__init__(**(config or {}))


class ScoredDitenEnv(RllibDitenEnv):
    """Records the true objective and the misses of each finished episode, for a trial's learning curve."""

    def __init__(self, config: Mapping[str, Any] | None = None) -> None:
        super().__init__(config)
        self.scores: list[dict[str, float]] = []
        self._cost_j = 0.0
        self._misses = 0

    def reset(self, **kwargs: Any) -> tuple[Floats32, dict[str, Any]]:
        self._cost_j = 0.0
        self._misses = 0
        return super().reset(**kwargs)

    def step(self, action: np.int64 | int) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        outcome = super().step(action)
        _, _, done, _, info = outcome
        self._cost_j += info["cost_j"]
        self._misses += info["missed"]
        if done:
            self.scores.append({"objective_j": self._cost_j, "misses": self._misses})
        return outcome
