"""The study format."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, ValidationInfo, field_validator, model_validator

from dtmec_ray.config.schema import Count, Domain, Number, Section, Whole, suggestion
from dtmec_ray.core.measures import Criterion, Measures
from dtmec_ray.core.problem import DEFAULT_TOLERANCE, Problem
from dtmec_ray.core.registry import DEFAULT, problem_named, problem_of
from dtmec_ray.core.training import Training
from dtmec_ray.core.world import BaseScenario
from dtmec_ray.studies.figure_keys import FigureKeys
from dtmec_ray.studies.schemes import Scheme, merged_training, problem_at

FORMAT = 1
# A learning curve's cost must not grow with the validation episodes on which checkpoints are chosen.
CURVE_EPISODES = 10
BUDGET_KEYS = ("episodes", "continue_to", "checkpoints", "parallel_episodes")  # The keys that a trial itself reads.
# Tuning trains with this seed and the next ones, not with the study's. So adding a seed does not repeat the tuning.
FIRST_TUNING_SEED = 1_000_000_000
_listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
Sweep = dict[str, Annotated[tuple[Any, ...], _listed, Field(min_length=1)]]


def sweep_keys(problem: Problem) -> list[str]:
    """The dotted keys that a study of this problem can sweep. One that ends in a dot stands for any key below it."""
    return [
        *(f"scenario.{key}" for key in problem.scenario.sweep_keys()),
        *(f"training.{key}" for key in problem.learning.training.model_fields),
    ]


def _check_keys(keys: Iterable[str], problem: Problem) -> None:
    known = sweep_keys(problem)
    open_sections = tuple(key for key in (*known, "training.rllib.", "args.") if key.endswith("."))
    for key in keys:
        if key not in known and not key.startswith(open_sections):
            cause = problem.scenario.foreign_keys.get(key.removeprefix("scenario."))
            raise ValueError(f"{key}: {cause}" if cause else f"unknown key '{key}'; {suggestion(key, known)}")


class Evaluation(Section):
    """How policies are evaluated."""

    test_episodes: Count = Field(50, le=100_000, description="Held-out episodes behind every reported figure.")
    validation_episodes: Count = Field(
        10, le=100_000, description="Episodes on which each trial's checkpoint is chosen."
    )
    select_by: str | None = Field(
        None, description="A metric with `better`, by which checkpoints and settings are chosen; null is the main one."
    )
    tolerance: Number = Field(DEFAULT_TOLERANCE, ge=0, description="`alternating` stops below this relative gain.")
    sweep: Sweep = Field(
        default={},
        description="Values of scenario.* keys at which each selected policy is tested too.",
    )
    trace: Annotated[tuple[str, ...], _listed] = Field(
        (), description="Keys of your env's `info` to record at each step of the first test episode."
    )

    @field_validator("sweep")
    @classmethod
    def _of_the_scenario(cls, sweep: Sweep, info: ValidationInfo) -> Sweep:
        for key in sweep:
            if not key.startswith("scenario."):
                raise ValueError(f"{key}: only scenario.* keys can change after training")
        _check_keys(sweep, problem_at(info))
        return sweep

    def criterion(self, measures: Measures) -> Criterion:
        """The measure by which validation selects checkpoints and hyperparameters."""
        for metric in measures.metrics:
            if metric.column == self.select_by:
                return Criterion(metric.column, 1 if metric.better == "lower" else -1)
        return Criterion(measures.main.column, measures.sign)


class Search(Section):
    """Tuning by random search and successive halving."""

    space: dict[str, Domain] = Field(
        default={}, description="Keys to draw, as {training.learning_rate: {loguniform: [1e-4, 1e-2]}}."
    )
    keep: Literal["all", "best"] = Field(
        "best", description="best: test only each scheme's best setting on validation. all: test every setting."
    )
    samples: Count = Field(8, description="The number of settings. Under keep: best, the first is the default.")
    repeats: Count = Field(1, description="Under keep: best, the number of seeds for each setting.")
    seed: Whole = Field(0, description="Seed of the draws.")
    scheduler: Literal["fifo", "asha"] = Field("fifo", description="asha stops trials that lag on validation.")
    reduction_factor: Number = Field(3.0, gt=1, description="ASHA keeps one trial in this many at each rung.")

    @field_validator("space")
    @classmethod
    def _known(cls, space: dict[str, Domain], info: ValidationInfo) -> dict[str, Domain]:
        _check_keys(space, problem_at(info))
        return space

    @property
    def tests_draws(self) -> bool:
        """Whether every sampled setting is tested and reported, like a point of a sweep."""
        return self.keep == "all" and bool(self.space)

    @property
    def tuning_seeds(self) -> range:
        return range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + self.repeats)


class Part(Section):
    """A sub-study: schemes that are compared over one sweep."""

    scenario: SerializeAsAny[BaseScenario] = Field(
        default={}, validate_default=True, description="The scenario; `base` names one to start from."
    )
    schemes: Annotated[tuple[Scheme, ...], _listed] = Field(
        min_length=1, description="What to compare; `dtmec list` names the built-in ones."
    )
    seeds: Annotated[tuple[Whole, ...], _listed] = Field((0,), min_length=1, description="Training seeds.")
    training: SerializeAsAny[Training] = Field(
        default={}, validate_default=True, description="Keys for every scheme that trains."
    )
    evaluation: Evaluation = Field(Evaluation(), description="How policies are scored.")
    sweep: Sweep = Field(
        default={}, description="Values of any scenario.*, training.* or args.* keys; every combination runs."
    )
    search: Search = Field(Search(), description="Random search and early stopping.")
    figures: FigureKeys = Field(FigureKeys(), description="Labels, order, axes and style of figures and tables.")

    dotted_mappings = ("sweep", "evaluation.sweep", "search.space")

    @classmethod
    def nearby_keys(cls) -> list[str]:
        return [*cls.model_fields, "name", "include", *sweep_keys(problem_named(DEFAULT))]

    @model_validator(mode="before")
    @classmethod
    def _nothing_to_choose(cls, data: Any) -> Any:
        """Without a search space there is no best setting, so ASHA acts on the sweep's trials."""
        search = data.get("search", {}) if isinstance(data, Mapping) else None
        if not isinstance(search, Mapping) or "keep" in search or search.get("space"):
            return data
        schemes = data.get("schemes")
        listed = schemes if isinstance(schemes, list | tuple) else [schemes]
        if any(isinstance(scheme, Mapping) and scheme.get("search") for scheme in listed):
            return data
        return {**data, "search": {**search, "keep": "all"}}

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
    def _known(cls, sweep: Sweep, info: ValidationInfo) -> Sweep:
        _check_keys(sweep, problem_at(info))
        return sweep

    @model_validator(mode="after")
    def _no_repeats(self) -> Self:
        lists: dict[str, Any] = {"seeds": self.seeds, "schemes": [s.name for s in self.schemes]}
        lists["evaluation.trace"] = self.evaluation.trace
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

    @model_validator(mode="after")
    def _selects_by_a_metric(self) -> Self:
        name = self.evaluation.select_by
        if name is None:
            return self
        measures = problem_of(self.scenario).measures(self.scenario)
        known = [measures.main.column, *(metric.column for metric in measures.metrics if metric.better)]
        if name not in known:
            raise ValueError(
                f"evaluation.select_by: '{name}' is not a metric with `better` in scenario.metrics; "
                f"{suggestion(name, known)}"
            )
        return self

    @model_validator(mode="after")
    def _sound_tuning(self) -> Self:
        search = self.search
        with_own = [scheme for scheme in self.schemes if scheme.search is not None]
        if search.keep == "all":
            if with_own:
                raise ValueError(f"scheme {with_own[0].name}: its own search needs search.keep: best")
            if search.repeats > 1:
                raise ValueError(
                    "search.repeats: needs a space and search.keep: best; otherwise each draw trains with `seeds`"
                )
            return self
        if not search.space and not any(scheme.search for scheme in with_own):
            raise ValueError("search.keep: best needs a search.space, or a scheme with its own search")
        if shared := [seed for seed in self.seeds if seed in search.tuning_seeds]:
            raise ValueError(f"seeds: {shared[0]} is kept for tuning; choose another")
        for scheme in self.schemes:
            place = "search.space" if scheme.search is None else f"scheme {scheme.name}: search"
            for key in self.space_of(scheme):
                _check_keys([key], problem_of(self.scenario))
                if key.startswith("scenario."):
                    raise ValueError(f"{place}: {key}: a scenario cannot be tuned; sweep it, or set search.keep: all")
                if key in self.sweep:
                    raise ValueError(f"{place}: {key} is in sweep too")
        return self

    @property
    def compares_settings(self) -> bool:
        """Whether the results may hold several settings of a rule. Only validation may choose among them."""
        return self.search.tests_draws or any(key.startswith("args.") for key in self.sweep)

    def space_of(self, scheme: Scheme) -> dict[str, Domain]:
        return self.search.space if scheme.search is None else scheme.search

    def training_keys(self, scheme: Scheme) -> dict[str, Any]:
        """A scheme's training keys: the defaults, overridden by the study's keys and then by the scheme's."""
        problem = problem_of(self.scenario)
        defaults = problem.learning.training_defaults(str(scheme.algorithm), str(scheme.network))
        if scheme.learner:
            defaults = {key: value for key, value in defaults.items() if key in BUDGET_KEYS}
        under = self.training.model_dump(exclude_unset=True)
        # A built-in scheme's `rllib` is merged with the study's. One that the user gave the scheme replaces the
        # study's.
        built_in = problem.schemes.get(scheme.name, ("", {}))[1]
        keys = merged_training(under, scheme.training) if "training" in built_in else under | scheme.training
        keys = merged_training(defaults, keys)
        if keys.get("continue_to"):  # `continue_to` is validated against `episodes`.
            keys.setdefault("episodes", self.training.episodes)
        return keys
