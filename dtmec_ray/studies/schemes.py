"""Schemes: who decides, and which allocation refines the plan."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from dtmec_ray import migrations
from dtmec_ray.inputs.schema import Section, suggestion
from dtmec_ray.problems.interface import Problem
from dtmec_ray.problems.registry import DEFAULT, problem_named

_LEARNING_KEYS = ("algorithm", "network", "observation", "actions")


def merged_training(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Training keys, with `over` winning key by key, within `rllib` too."""
    both = all(isinstance(keys.get("rllib"), Mapping) for keys in (under, over))
    return {**under, **over, **({"rllib": under["rllib"] | over["rllib"]} if both else {})}


def problem_at(info: ValidationInfo) -> Problem:
    """The problem of the study that is being checked, which is the validation's context."""
    problem: Problem = info.context or problem_named(DEFAULT)
    return problem


class Scheme(Section):
    """A fixed `policy`, or an `algorithm` that trains a `network`."""

    name: str = Field(
        min_length=1, max_length=100, description="Its name in tables and figures. A built-in name also sets the base."
    )
    base: str | None = Field(None, description="A built-in scheme to start from.")
    policy: str | None = Field(None, description="A built-in policy, module:Class, or a saved policy's folder.")
    algorithm: str | None = Field(None, description="One of the built-in algorithms, or module:AlgorithmConfigClass.")
    network: str | None = Field(None, description="mlp, twin, mixture, sets or module:Class.")
    observation: str | None = Field(None, description="What the agent sees; each problem has its own.")
    actions: str | None = Field(None, description="What the agent chooses among; each problem has its own.")
    allocation: str = Field("joint", description="How powers and frequencies are set. A base brings its own.")
    polls: bool = Field(False, description="Whether users poll their helpers in place of the twin, as in no_twin.")
    training: dict[str, Any] = Field(default={}, description="Training keys for this scheme alone.")

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, data: Any, info: ValidationInfo) -> Any:
        problem = problem_at(info)
        built_in = problem.schemes
        if isinstance(data, str):
            if data not in built_in and ":" not in data:
                raise ValueError(f"unknown scheme '{data}' for problem: {problem.name}; {suggestion(data, built_in)}")
            data = {"name": data} if data in built_in else {"name": data.partition(":")[2], "policy": data}
        if not isinstance(data, Mapping):
            return data
        data = {key: value for key, value in data.items() if value is not None}
        base = data.pop("base", None)
        if base is None and str(data.get("name")) in built_in and "policy" not in data:
            base = data["name"]
            if migrations.is_own_scheme(problem.name, base, data):
                base = None
        if base is None and "policy" not in data:
            if not any(key in data for key in _LEARNING_KEYS):
                raise ValueError(
                    f"give a base, policy, algorithm or network, or a built-in name; "
                    f"{suggestion(str(data.get('name')), built_in)}"
                )
            base = problem.learning.base_scheme(data)
        if base is not None and str(base) not in built_in:
            raise ValueError(f"unknown base '{base}'; {suggestion(str(base), built_in)}")
        start = built_in[base][1] if base else {}
        if "training" in start and isinstance(own := data.get("training"), Mapping):
            data["training"] = merged_training(start["training"], own)
        return start | data

    @field_validator("allocation")
    @classmethod
    def _allocation(cls, name: str, info: ValidationInfo) -> str:
        return problem_at(info).allocation(name)

    @field_validator("observation", "actions")
    @classmethod
    def _known(cls, name: str, info: ValidationInfo) -> str:
        problem = problem_at(info)
        if name not in (
            known := problem.learning.actions if info.field_name == "actions" else problem.learning.observations
        ):
            raise ValueError(f"unknown {info.field_name} '{name}'; {suggestion(name, known)}")
        return name

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        problem = problem_at(info)
        if self.polls and "poll_bits" not in problem.scenario.model_fields:
            raise ValueError(f"polls: there is no polling under problem: {problem.name}")
        if self.policy and (extra := [key for key in (*_LEARNING_KEYS, "training") if getattr(self, key)]):
            raise ValueError(f"a scheme with a policy does not train, so it takes no {extra[0]}")
        if (
            self.network
            and self.network not in (known := ("mlp", *problem.learning.networks))
            and ":" not in self.network
        ):
            raise ValueError(f"unknown network '{self.network}'; expected {', '.join(known)} or module:Class")
        if self.trains and (
            fault := problem.learning.agent_error(str(self.network), str(self.observation), str(self.actions))
        ):
            raise ValueError(fault)
        return self

    @property
    def trains(self) -> bool:
        return self.policy is None
