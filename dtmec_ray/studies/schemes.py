"""Schemes: which policy or algorithm decides, and which allocation refines the plan."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, JsonValue, ValidationInfo, field_validator, model_validator

from dtmec_ray.config.schema import Domain, Number, Section, suggestion, tuples_as_lists, validate
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.problem import Problem
from dtmec_ray.core.registry import DEFAULT, problem_named
from dtmec_ray.user_code.plugins import is_class_reference

_LEARNING_KEYS = ("algorithm", "network", "observation", "actions")


def merged_training(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Merge two sets of training keys. `over` overrides `under` key by key, also within `rllib`."""
    both = all(isinstance(keys.get("rllib"), Mapping) for keys in (under, over))
    return {**under, **over, **({"rllib": under["rllib"] | over["rllib"]} if both else {})}


def problem_at(info: ValidationInfo) -> Problem:
    """The problem of the study that is being checked."""
    problem: Problem = info.context or problem_named(DEFAULT)
    return problem


def built_in_scheme(problem: Problem, name: str) -> "Scheme":
    return Scheme.model_validate(name, context=problem)


class Scheme(Section):
    """A fixed `policy`, an `algorithm` that trains a `network`, or a user's own `learner`."""

    name: str = Field(
        min_length=1, max_length=100, description="Its name in tables and figures. A built-in name also sets the base."
    )
    base: str | None = Field(None, description="A built-in scheme to start from.")
    policy: str | None = Field(None, description="A built-in policy, module:Class, or a saved policy's folder.")
    learner: str | None = Field(None, description="Your own algorithm, as module:Class.")
    args: dict[str, JsonValue] | None = Field(
        None, description="Keyword arguments for a rule or your learner; sweep one as args.NAME."
    )
    algorithm: str | None = Field(None, description="One of the built-in algorithms, or module:AlgorithmConfigClass.")
    network: str | None = Field(None, description="mlp, twin, mixture, sets or module:Class.")
    observation: str | None = Field(None, description="What the agent sees; each problem has its own.")
    actions: str | None = Field(None, description="What the agent chooses among; each problem has its own.")
    act: Literal["greedy", "sampled"] | None = Field(
        None, description="sampled validates and tests a stochastic policy by seeded draws. The default is greedy."
    )
    allocation: str = Field(
        "joint",
        description="How powers and frequencies are set. A base brings its own. Otherwise the default is joint; "
        "it is robust under twin_error, and played under budgets.",
    )
    polls: bool = Field(False, description="Whether users poll their helpers in place of the twin, as in no_twin.")
    training: dict[str, Any] = Field(default={}, description="Training keys for this scheme alone.")
    env_args: dict[str, JsonValue] | None = Field(
        None, description="Arguments of your env that differ for this scheme, in training, validation and test."
    )
    train_args: dict[str, JsonValue] | None = Field(
        None, description="Arguments of your env that differ in this scheme's training alone."
    )
    gpus: Annotated[Number, Field(gt=0, le=64)] | None = Field(
        None, description="For your own learner: the GPUs, or the share of one, that Ray reserves for each trial."
    )
    search: dict[str, Domain] | None = Field(
        None, description="The scheme's own search space under search.keep: best. {} leaves it untuned."
    )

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
        if "learner" in data:
            if base is not None:
                raise ValueError("a scheme with a learner takes no base")
            return {"observation": problem.learning.observations[0], "actions": problem.learning.actions[0]} | data
        if base is None and str(data.get("name")) in built_in and "policy" not in data:
            base = data["name"]
            if "policy" in built_in[base][1] and any(key in data for key in _LEARNING_KEYS):
                base = None  # It trains, and only shares its name with a rule.
        if base is None and "policy" not in data:
            if not any(key in data for key in _LEARNING_KEYS):
                raise ValueError(
                    f"give a base, policy, learner, algorithm or network, or a built-in name; "
                    f"{suggestion(str(data.get('name')), built_in)}"
                )
            base = problem.learning.base_scheme(data | {"algorithm": str(data.get("algorithm")).lower()})
        if base is not None and str(base) not in built_in:
            raise ValueError(f"unknown base '{base}'; {suggestion(str(base), built_in)}")
        start = built_in[base][1] if base else {}
        if "training" in start and isinstance(own := data.get("training"), Mapping):
            data["training"] = merged_training(start["training"], own)
        scheme = start | data
        if (rule := problem.rule_args.get(str(scheme.get("policy")))) and isinstance(data.get("args", {}), Mapping):
            scheme["args"] = rule().model_dump() | data.get("args", {})
        return scheme

    @field_validator("args", "env_args", "train_args", mode="before")
    @classmethod
    def _plain(cls, args: Any) -> Any:
        return tuples_as_lists(args)

    @field_validator("allocation")
    @classmethod
    def _allocation(cls, name: str, info: ValidationInfo) -> str:
        return problem_at(info).allocation(name)

    @field_validator("observation", "actions")
    @classmethod
    def _known(cls, name: str, info: ValidationInfo) -> str:
        problem = problem_at(info)
        known = problem.learning.actions if info.field_name == "actions" else problem.learning.observations
        if name not in known:
            raise ValueError(f"unknown {info.field_name} '{name}'; {suggestion(name, known)}")
        return name

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        problem = problem_at(info)
        problem.check_scheme(dict(self))
        if rule_args := problem.rule_args.get(str(self.policy)):
            validate(rule_args, self.args, Source(""), "args")
        elif self.args is not None and not is_class_reference(self.learner or self.policy or ""):
            raise ValueError("args are for a learner or a rule of your own; a built-in algorithm takes training")
        for key in self.search or ():
            if not self.takes(key) and not key.startswith("scenario."):
                cause = "give it a value in args first" if key.startswith("args.") else "it is no key of this scheme"
                raise ValueError(f"search: {key}: {cause}")
        if self.learner is not None:
            self._check_learner()
            return self
        if self.gpus:
            raise ValueError("gpus: it is for a learner of your own; the built-in schemes run on the CPU")
        if not self.trains:
            for key in (*_LEARNING_KEYS, "training", "train_args", "act"):
                if getattr(self, key):
                    raise ValueError(f"a scheme with a policy does not train, so it takes no {key}")
            return self
        networks = ("mlp", *problem.learning.networks)
        if self.network and self.network not in networks and ":" not in self.network:
            raise ValueError(f"unknown network '{self.network}'; expected {', '.join(networks)} or module:Class")
        if fault := problem.learning.agent_error(str(self.network), str(self.observation), str(self.actions)):
            raise ValueError(fault)
        return self

    def _check_learner(self) -> None:
        if self.gpus and self.gpus > 1 and not self.gpus.is_integer():
            raise ValueError(f"gpus: expected a share of one GPU or a number of whole ones, not {self.gpus:g}")
        for key in ("policy", "algorithm", "network", "act"):
            if getattr(self, key):
                raise ValueError(f"a scheme with a learner takes no {key}")
        for name in ("env", "seed", "episodes"):
            if name in (self.args or {}):
                raise ValueError(f"args.{name}: a learner gets this from the study")

    @property
    def trains(self) -> bool:
        return self.policy is None

    def takes(self, key: str) -> bool:
        """Whether a swept or tuned key is one of this scheme's own hyperparameters."""
        section, _, name = key.partition(".")
        if section == "args":
            return name in (self.args or {})
        return section == "training" and self.trains
