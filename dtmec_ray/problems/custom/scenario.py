"""The scenario that names a user's env."""

import copy
import re
from typing import Any, Literal

from pydantic import Field, JsonValue, field_validator

from dtmec_ray.config.schema import Count, tuples_as_lists
from dtmec_ray.core.world import BaseScenario, Split
from dtmec_ray.user_code.live_classes import remembered

RETURN = "episode_return"
BOUND = "return_bound"
# Columns that the tables and Tune's results have already.
_TAKEN = {
    RETURN, BOUND, "part", "scheme", "seed", "seeds", "train_episodes", "selected", "policy", "episode", "episodes",
    "status", "gap", "loss", "epsilon", "done", "news", "failure", "config", "rounds_j", "timesteps_total",
    "training_iteration", "trial_id", "line", "along", "row", "outside",
}  # fmt: skip


class CustomScenario(BaseScenario):
    """A scenario with the key `env` is this one."""

    problem: Literal["custom"] = Field("custom", description="custom: your own env.")
    env: str = Field(description="A class or function as module:Name, or a registered Gymnasium id.")
    args: dict[str, JsonValue] = Field(
        default={}, description="Its keyword arguments; sweep one as scenario.args.NAME."
    )
    metrics: tuple[str, ...] = Field((), description="Keys of `info`, each summed over an episode.")
    max_steps: Count | None = Field(None, description="Truncate an episode after this many steps; null: the env does.")
    reuse: bool = Field(False, description="Play one episode after another on one env, in place of a new env for each.")
    split_args: dict[Split, dict[str, JsonValue]] = Field(
        default={}, description="Arguments that differ for train, validation or test, such as the days to replay."
    )

    @classmethod
    def sweep_keys(cls) -> list[str]:
        return ["env", "args", "args.", "max_steps", "reuse", "split_args", "split_args."]

    def args_of(self, split: Split) -> dict[str, Any]:
        """A copy, which the env may change."""
        return copy.deepcopy(self.args | self.split_args.get(split, {}))

    @field_validator("env", mode="before")
    @classmethod
    def _named(cls, env: Any) -> Any:
        return remembered(env) if callable(env) else env

    @field_validator("args", "split_args", mode="before")
    @classmethod
    def _plain(cls, args: Any) -> Any:
        return tuples_as_lists(args)

    @field_validator("metrics", mode="before")
    @classmethod
    def _listed(cls, metrics: Any) -> Any:
        return [metrics] if isinstance(metrics, str) else metrics

    @field_validator("metrics")
    @classmethod
    def _usable_as_columns(cls, metrics: tuple[str, ...]) -> tuple[str, ...]:
        for name in metrics:
            if not re.fullmatch(r"[^\W\d][\w /-]*", name):
                raise ValueError(
                    f"'{name}' must start with a letter, and have only letters, digits, spaces, _, - and /"
                )
            if name in _TAKEN or metrics.count(name) > 1:
                raise ValueError(f"'{name}' is a column already; give it another key in `info`")
        return metrics
