"""The scenario that names a user's env."""

import copy
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, JsonValue, Tag, field_validator, model_validator

from dtmec_ray.config.schema import Count, Section, tuples_as_lists
from dtmec_ray.core.measures import EPISODE_GROUP, USES_SIMULATOR
from dtmec_ray.core.world import SPLITS, BaseScenario, Split
from dtmec_ray.user_code.live_classes import remembered

RETURN = "episode_return"
BOUND = "return_bound"
# Columns that the tables and Tune's results already use.
_TAKEN = {
    RETURN, BOUND, "part", "scheme", "seed", "seeds", "train_episodes", "selected", "policy", "episode", "episodes",
    "status", "gap", "loss", "epsilon", "done", "news", "failure", "config", "timesteps_total",
    "training_iteration", "trial_id", "line", "along", "row", "outside", EPISODE_GROUP, USES_SIMULATOR, "missing_seeds",
}  # fmt: skip


class Metric(Section):
    """How the values under one key of `info` become a number for an episode."""

    over_steps: Literal["sum", "mean", "last", "max", "min"] | None = Field(
        None, description="sum, mean, last, max or min. null means sum, and is refused for a mean or a running total."
    )
    over_agents: Literal["sum", "mean", "max", "min"] | None = Field(
        None,
        description="sum, mean, max or min; episode_return takes it too. null means sum, and is refused for a value "
        "that all agents share.",
    )
    ratio: tuple[str, str] | None = Field(
        None, description="Two keys of `info`. The metric is the ratio of their totals."
    )
    better: Literal["lower", "higher"] | None = Field(
        None, description="lower or higher. With it, schemes are compared on this metric, and the best is bold."
    )
    cdf: bool = Field(False, description="Draw the distribution of the single values over all test episodes.")

    @model_validator(mode="after")
    def _ratio_of_totals(self) -> Self:
        if self.ratio and self.reductions != ("sum", "sum"):
            raise ValueError("a ratio is of two totals, so it takes neither over_steps nor over_agents")
        return self

    @property
    def definition(self) -> dict[str, Any]:
        """The keys on which its values depend; empty for a plain sum."""
        given = self.model_dump(mode="json", include={"over_steps", "over_agents", "ratio"}, exclude_defaults=True)
        return {key: value for key, value in given.items() if value != "sum"}

    @property
    def reductions(self) -> tuple[str, str]:
        """The aggregation over the steps, and that over the agents."""
        return self.over_steps or "sum", self.over_agents or "sum"


_SUM = Metric()
Metrics = Annotated[
    Annotated[tuple[str, ...], Tag("<names>")] | Annotated[dict[str, Metric], Tag("<mapping>")],
    Discriminator(lambda value: "<mapping>" if isinstance(value, Mapping) else "<names>"),
]


class CustomScenario(BaseScenario):
    """The scenario for a user's env. Any scenario with the key `env` has this type."""

    problem: Literal["custom"] = Field("custom", description="custom: your own env.")
    env: str = Field(description="A class or function as module:Name, or a registered Gymnasium id.")
    args: dict[str, JsonValue] = Field(
        default={}, description="Its keyword arguments; sweep one as scenario.args.NAME."
    )
    metrics: Metrics = Field((), description="Keys of `info`: a list, each summed over an episode, or a mapping.")
    max_steps: Count | None = Field(None, description="Truncate an episode after this many steps; null: the env does.")
    reuse: bool = Field(False, description="Play one episode after another on one env, in place of a new env for each.")
    split_args: dict[Split, dict[str, JsonValue]] = Field(
        default={}, description="Arguments that differ for train, validation or test, such as the days to replay."
    )

    @classmethod
    def sweep_keys(cls) -> list[str]:
        return ["env", "args", "args.", "max_steps", "reuse", "split_args", "split_args."]

    @classmethod
    def long_form(cls, field: str, given: Any) -> Any:
        return {name: {} for name in given} if field == "metrics" and isinstance(given, list | tuple) else given

    def ignored_keys(self) -> dict[str, str]:
        in_all = set.intersection(*(set(self.split_args.get(split, {})) for split in SPLITS))
        return {f"args.{name}": "beside split_args, which give it for every split" for name in in_all}

    def hides_in_test(self, key: str) -> str:
        section, _, name = key.partition(".")
        is_hidden = section == "args" and name.partition(".")[0] in self.split_args.get("test", {})
        return f"split_args.test.{name}" if is_hidden else ""

    @property
    def info_metrics(self) -> dict[str, Metric]:
        """All metrics except the return, by name."""
        if isinstance(self.metrics, tuple):
            return dict.fromkeys(self.metrics, _SUM)
        return {name: metric for name, metric in self.metrics.items() if name != RETURN}

    @property
    def info_keys(self) -> list[str]:
        """The keys of `info` that the metrics read."""
        return list(dict.fromkeys(key for name, metric in self.info_metrics.items() for key in metric.ratio or (name,)))

    @property
    def of_return(self) -> Metric:
        return _SUM if isinstance(self.metrics, tuple) else self.metrics.get(RETURN, _SUM)

    def args_of(self, split: Split) -> dict[str, Any]:
        """The env's arguments for a split. They are a copy, which the env may change."""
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
        if isinstance(metrics, Mapping):
            return {name: {} if keys is None else keys for name, keys in metrics.items()}
        return [metrics] if isinstance(metrics, str) else metrics

    @field_validator("metrics")
    @classmethod
    def _usable_as_columns(cls, metrics: Metrics) -> Metrics:
        names = list(metrics)
        if isinstance(metrics, dict) and RETURN in metrics:
            names.remove(RETURN)
            if metrics[RETURN].definition.keys() - {"over_agents"} or metrics[RETURN].better or metrics[RETURN].cdf:
                raise ValueError(f"{RETURN} takes over_agents alone")
        for name in names:
            if not re.fullmatch(r"[^\W\d][\w /-]*", name):
                raise ValueError(
                    f"'{name}' must start with a letter, and have only letters, digits, spaces, _, - and /"
                )
            if name in _TAKEN or names.count(name) > 1:
                raise ValueError(f"'{name}' is a column already; give it another key in `info`")
        return metrics
