"""The study format."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationInfo, field_validator, model_validator

from dtmec_ray.config.schema import Count, Domain, Number, Section, Whole, suggestion
from dtmec_ray.core.problem import DEFAULT_TOLERANCE, Problem
from dtmec_ray.core.registry import DEFAULT, problem_named, problem_of
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import BaseScenario
from dtmec_ray.studies.schemes import Scheme, StudyContext, merged_training, problem_at
from dtmec_ray.version import THIS_RELEASE, Release

FORMAT = 1
# A learning curve's cost must not grow with the validation episodes on which checkpoints are chosen.
CURVE_EPISODES = 10
BUDGET_KEYS = ("episodes", "checkpoints", "parallel_episodes")  # The training keys that a trial itself reads.
_listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


def sweep_keys(problem: Problem) -> list[str]:
    """The dotted keys that a study of this problem can sweep. One that ends in a dot stands for any key below it."""
    return [
        *(f"scenario.{key}" for key in problem.scenario.sweep_keys()),
        *(f"training.{key}" for key in problem.learning.training.model_fields),
    ]


def _check_keys(keys: Mapping[str, Any], info: ValidationInfo) -> None:
    problem = problem_at(info)
    known = sweep_keys(problem)
    open_sections = tuple(key for key in (*known, "training.rllib.", "args.") if key.endswith("."))
    for key in keys:
        if key not in known and not key.startswith(open_sections):
            cause = problem.scenario.foreign_keys.get(key.removeprefix("scenario."))
            raise ValueError(f"{key}: {cause}" if cause else f"unknown key '{key}'; {suggestion(key, known)}")


class Evaluation(Section):
    """How policies are scored."""

    first_fields = ("test_episodes", "validation_episodes", "tolerance")

    test_episodes: Count = Field(50, le=100_000, description="Held-out episodes behind every reported figure.")
    validation_episodes: Count = Field(
        10, le=100_000, description="Episodes on which each trial's checkpoint is chosen."
    )
    tolerance: Number = Field(DEFAULT_TOLERANCE, ge=0, description="`alternating` stops at a relative fall below this.")


class Search(Section):
    """Tuning with Tune's random search and ASHA."""

    space: dict[str, Domain] = Field(
        default={}, description="Keys to draw, as {training.learning_rate: {loguniform: [1e-4, 1e-2]}}."
    )
    samples: Count = Field(8, description="Draws from the space; each is crossed with the sweep.")
    seed: Whole = Field(0, description="Seed of the draws.")
    scheduler: Literal["fifo", "asha"] = Field("fifo", description="asha stops trials that lag on validation.")
    reduction_factor: Number = Field(3.0, gt=1, description="ASHA keeps one trial in this many at each rung.")

    @field_validator("space")
    @classmethod
    def _known(cls, space: dict[str, Domain], info: ValidationInfo) -> dict[str, Domain]:
        _check_keys(space, info)
        return space


class Part(Section):
    """Schemes compared over one sweep."""

    scenario: SerializeAsAny[BaseScenario] = Field(
        default={}, validate_default=True, description="The world; `base` names a scenario to start from."
    )
    schemes: Annotated[tuple[Scheme, ...], _listed] = Field(
        min_length=1, description="What to compare; `dtmec list` names the built-in ones."
    )
    seeds: Annotated[tuple[Whole, ...], _listed] = Field((0,), min_length=1, description="Training seeds.")
    training: SerializeAsAny[Training] = Field(
        default={}, validate_default=True, description="For every scheme that trains."
    )
    evaluation: Evaluation = Field(Evaluation(), description="How policies are scored.")
    sweep: dict[str, Annotated[tuple[Any, ...], _listed, Field(min_length=1)]] = Field(
        default={}, description="Values of any scenario.*, training.* or args.* keys; every combination runs."
    )
    search: Search = Field(Search(), description="Random search and early stopping.")
    _release: Release = THIS_RELEASE  # Whose training defaults hold.

    def model_post_init(self, context: StudyContext | None) -> None:
        if context:
            self._release = context.release

    @classmethod
    def nearby_keys(cls) -> list[str]:
        return [*cls.model_fields, "name", "include", *sweep_keys(problem_named(DEFAULT))]

    @field_validator("scenario", mode="before")
    @classmethod
    def _of_its_problem(cls, data: Any, info: ValidationInfo) -> BaseScenario:
        return problem_at(info).scenario.model_validate(data)

    @field_validator("training", mode="before")
    @classmethod
    def _with_its_problems_keys(cls, data: Any, info: ValidationInfo) -> Training:
        return problem_at(info).learning.training.model_validate(data)

    @field_validator("sweep")
    @classmethod
    def _known(cls, sweep: dict[str, tuple[Any, ...]], info: ValidationInfo) -> dict[str, tuple[Any, ...]]:
        _check_keys(sweep, info)
        return sweep

    @model_validator(mode="after")
    def _no_repeats(self) -> Self:
        lists: dict[str, Any] = {"seeds": self.seeds, "schemes": [s.name for s in self.schemes]}
        for key, values in lists.items():
            if len(set(values)) < len(values):
                raise ValueError(f"{key}: '{next(v for v in values if values.count(v) > 1)}' is listed twice")
        if both := sorted(set(self.sweep) & set(self.search.space)):
            raise ValueError(f"{both[0]} is in both sweep and search.space")
        given = [f"args.{name}" for scheme in self.schemes for name in scheme.args or ()]
        for key in (*self.sweep, *self.search.space):
            if key.startswith("args.") and key not in given:
                hint = suggestion(key, given) if given else "give it a value there first"
                raise ValueError(f"{key}: no scheme has this name in its args; {hint}")
        return self

    def training_keys(self, scheme: Scheme) -> dict[str, Any]:
        """The network's defaults, under the study's training keys, under the scheme's own."""
        problem = problem_of(self.scenario)
        defaults = problem.learning.defaults_of(str(scheme.algorithm), str(scheme.network), self._release)
        if scheme.learner:
            defaults = {key: value for key, value in defaults.items() if key in BUDGET_KEYS}
        under = defaults | self.training.model_dump(exclude_unset=True)
        # A built-in scheme's `rllib` adds to the study's; one that the user gave it takes its place.
        built_in = problem.schemes.get(scheme.name, ("", {}))[1]
        return merged_training(under, scheme.training) if "training" in built_in else under | scheme.training
