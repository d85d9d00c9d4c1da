"""A run's tables, split by sub-study."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from matplotlib.colors import to_hex

from dtmec_ray.core.measures import Criterion, Measure, Measures
from dtmec_ray.core.registry import DEFAULT, problem_of
from dtmec_ray.core.world import Split
from dtmec_ray.errors import InputError
from dtmec_ray.reporting.curves import learning_curves, on_test
from dtmec_ray.reporting.labels import EPISODES, as_labelled, curve_axis, point_label
from dtmec_ray.reporting.statistics import at_test_point, complete, idle_keys, is_given, swept_keys
from dtmec_ray.reporting.terms import Terms, terms_of, with_marks, with_missing_seeds
from dtmec_ray.runs.outputs import Tables
from dtmec_ray.studies.figure_checks import style_settings
from dtmec_ray.studies.loading import Study
from dtmec_ray.studies.study import Part

_BY_SWEEP_POINT = (
    "results",
    "validation",
    "refinement",
    "curves",
    "levels",
    "at_test_points",
    "traces",
    "distributions",
)
_SEARCH_NOTE = (
    "A search is shown on validation episodes, so that you can choose without seeing the test episodes. "
    "search.keep: best chooses for you, and runs the winners with fresh seeds."
)


@dataclass(frozen=True, eq=False)
class PartTables:
    """The rows of one sub-study. A table may be empty."""

    name: str
    measures: Measures
    results: pd.DataFrame  # The results on the training scenarios.
    validation: pd.DataFrame
    refinement: pd.DataFrame
    curves: pd.DataFrame
    validated_under: dict[str, str] = field(default_factory=dict)  # By scheme, where that is not its own allocation.
    levels: pd.DataFrame = field(default_factory=pd.DataFrame)  # As `curves`, for schemes that do not train.
    problem: str = DEFAULT
    at_test_points: pd.DataFrame = field(default_factory=pd.DataFrame)  # As `results`, under `evaluation.sweep`.
    traces: pd.DataFrame = field(default_factory=pd.DataFrame)
    distributions: pd.DataFrame = field(default_factory=pd.DataFrame)
    drawn_keys: tuple[str, ...] = ()  # The swept keys whose values a search has drawn.
    with_train_args: tuple[str, ...] = ()  # The schemes that have `train_args`.
    order: tuple[str, ...] = ()  # The schemes to show, in order; empty for all.
    style: Mapping[str, Any] = field(default_factory=dict)  # Matplotlib's settings.
    terms: Terms = field(default_factory=Terms)
    split: Split = "test"  # The episodes behind `results`.
    select_by: Criterion | None = None  # None for the main measure.
    x: Measure = EPISODES  # The x axis of the learning curves.
    smooth: int = 1
    texts: str = ""  # The user's names and labels, for which the figures need fonts.

    @property
    def criterion(self) -> Criterion:
        return self.select_by or Criterion(self.measures.main.column, self.measures.sign)

    @property
    def selected(self) -> pd.DataFrame:
        return self.results[self.results["selected"]]

    @property
    def of_results(self) -> Measures:
        """The measures, with headings that name the episodes of `results` unless those are the test episodes."""
        return self.measures if self.split == "test" else on_validation(self.measures)

    @property
    def colours(self) -> list[str]:
        """The colours of its style, if that has any."""
        cycle = self.style.get("axes.prop_cycle")
        return [to_hex(colour) for colour in cycle.by_key().get("color", ())] if cycle else []

    def curve_name(self, scheme: str) -> str:
        """A curve's label. It names the allocation under which the trial is validated, if the scheme has another."""
        label = self.measures.label_of(scheme)
        other = scheme in self.validated_under and not on_test(self.curves)
        return f"{label} under {self.validated_under[scheme]}" if other else label

    def changed(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> "PartTables":
        """A copy in which `change` is applied to each table that has rows."""
        tables = {name: getattr(self, name) for name in _BY_SWEEP_POINT}
        changed: dict[str, Any] = {name: change(table) for name, table in tables.items() if len(table)}
        return replace(self, **changed)

    def in_order(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of the schemes that are to be shown."""
        if not self.order:
            return table
        kept = table[table["scheme"].isin(self.order)]
        return kept.sort_values("scheme", key=lambda schemes: schemes.map(self.order.index), kind="stable")


def split_parts(tables: Tables, distributions: pd.DataFrame, study: Study, place: str) -> list[PartTables]:
    """The parts that have results so far. `place` names the file of results."""
    parts = []
    for name, part in study.parts.items():
        own = Tables(**{key: of_part(frame, name) for key, frame in vars(tables).items()})
        is_test_point = at_test_point(own.results)
        if is_test_point.all():
            continue
        own = replace(own, results=with_missing_seeds(own.results, own.validation, len(part.seeds)))
        results = own.results[~is_test_point]
        measures = with_marks(as_labelled(problem_of(part.scenario).measures(part.scenario), part), own.results, part)
        if missing := [each.column for each in (measures.main, measures.beside) if each and each.column not in results]:
            raise InputError(f"{place}: the column '{missing[0]}' is missing")
        if measures.bound and not is_given(results, measures.bound):
            measures = replace(measures, bound=None)
        parts.append(
            PartTables(
                name=name or study.name,
                measures=measures,
                results=results,
                validation=own.validation,
                refinement=own.refinement,
                curves=learning_curves(replace(own, results=results), measures),
                validated_under=validated_under(part),
                levels=own.levels,
                problem=part.scenario.problem,
                at_test_points=own.results[is_test_point],
                traces=own.traces,
                distributions=of_part(distributions, name),
                drawn_keys=tuple(part.search.space) if part.search.tests_draws else (),
                with_train_args=tuple(scheme.name for scheme in part.schemes if scheme.train_args),
                order=part.figures.schemes,
                style=style_settings(part.figures.style),
                terms=terms_of(part, own, measures),
                select_by=part.evaluation.criterion(measures),
                x=curve_axis(part.figures),
                smooth=part.figures.smooth,
                texts=part.model_dump_json() + "".join(map(str, set(own.traces.get("agent", ())))),
            )
        )
    return parts


def as_reported(part: PartTables) -> PartTables:
    """Report a search on validation episodes. Choosing among its settings on test episodes would tune on them.

    Only each scheme's best draw is shown at the test points.
    """
    if not part.drawn_keys:
        return part
    measures = part.measures
    if part.validation.empty:
        return replace(part, results=part.results.iloc[:0], at_test_points=part.at_test_points.iloc[:0])
    results = with_missing_seeds(part.validation.assign(episode=0), part.validation, part.terms.seeds)
    at_test_points = part.at_test_points
    if len(at_test_points):
        at_test_points = at_test_points.merge(best_on_validation(part))
    terms = replace(part.terms, notes=[_SEARCH_NOTE, *part.terms.notes])
    reported = replace(part, results=results, at_test_points=at_test_points, terms=terms, split="validation")
    return replace(reported, refinement=part.refinement.iloc[:0], measures=replace(measures, breakdowns=()))


def on_validation(measures: Measures) -> Measures:
    """The measures with "validation" in their headings."""

    def renamed(measure: Measure) -> Measure:
        title = measure.title and f"{measure.title} on validation"
        return replace(measure, name=f"validation {measure.name}", axis="", title=title)

    figures = {name: renamed(measure) for name, measure in measures.figures.items()}
    published = {
        name: replace(each, shows=each.shows and renamed(each.shows)) for name, each in measures.published.items()
    }
    others = tuple(map(renamed, measures.others))
    return replace(measures, main=renamed(measures.main), others=others, figures=figures, published=published)


def best_on_validation(part: PartTables) -> pd.DataFrame:
    """For each scheme and scenario, the values of the other swept keys that represent the scheme.

    These are its best values on validation. They are all values if the keys have no effect on the scheme, and none if
    it was not validated.
    """
    selected = part.selected
    keys = swept_keys(selected)
    scenario = ["scheme", *(key for key in keys if key.startswith("scenario."))]
    points = selected[["scheme", *keys]].drop_duplicates()
    settings = set(keys) - set(scenario)
    idle = idle_keys(selected)
    if not settings or part.validation.empty:
        return points[[settings <= idle[scheme] for scheme in points["scheme"]]]
    column, sign = part.criterion
    validated = part.validation[part.validation["selected"]].merge(complete(selected)[points.columns].drop_duplicates())
    means = validated.groupby(["scheme", *keys], sort=False)[column].mean().reset_index()
    best = means.sort_values(column, ascending=sign > 0, kind="stable")
    best = best.drop_duplicates(scenario).drop(columns=column)
    # Where a key has no effect on a scheme, its best setting is that at every value of the key.
    chosen = []
    for scheme, rows in points.groupby("scheme", sort=False):
        deciding = [key for key in points.columns if key in scenario or key not in idle[str(scheme)]]
        chosen.append(rows if settings <= idle[str(scheme)] else rows.merge(best[deciding]))
    return pd.concat(chosen)


def of_part(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    return frame[frame["part"] == name] if "part" in frame else frame


def validated_under(part: Part) -> dict[str, str]:
    """By scheme, the allocation under which it trains, where that is not its own."""
    learning = problem_of(part.scenario).learning
    others = {}
    for scheme in part.schemes:
        allocation = learning.trains_under(scheme.allocation)
        if scheme.trains and allocation != scheme.allocation:
            others[scheme.name] = allocation
    return others


def one_setting(part: PartTables) -> tuple[PartTables, str]:
    """The rows with scenario keys at the middle of their sweep, and training keys at each scheme's best on validation.

    The second result describes that choice, for a caption.
    """
    keys = swept_keys(part.results)
    values = {key: part.results[key].unique() for key in keys if key.startswith("scenario.")}
    middle = {key: some[len(some) // 2] for key, some in values.items()}
    where = f" {point_label(list(middle), tuple(middle.values()), part.measures)}." if middle else ""
    if middle:
        part = _only(part, pd.DataFrame([middle]))
    if (tuned := [key for key in keys if key not in middle]) and len(part.selected):
        validation = part.validation[part.validation["selected"]] if len(part.validation) else None
        if validation is not None and len(part.levels):
            of_rules = part.levels.rename(columns=lambda column: column.removeprefix("validation_"))
            validation = pd.concat([validation, of_rules[~of_rules["scheme"].isin(validation["scheme"])]])
        best = best_settings(part.selected, validation, tuned, part.criterion)
        part = _only(part, best)
        learners = best[best["scheme"].isin(part.selected.loc[part.selected["seed"].notna(), "scheme"])]
        settings = learners.itertuples(index=False)
        each = [f"{part.measures.label_of(row[0])}, {point_label(tuned, row[1:], part.measures)}" for row in settings]
        if each:
            where += f" {'First setting' if validation is None else 'Best on validation'}: {'; '.join(each)}."
    return part, where


def best_settings(
    selected: pd.DataFrame, validation: pd.DataFrame | None, keys: list[str], criterion: Criterion
) -> pd.DataFrame:
    """A row for each scheme, with the values of `keys` that were best on validation, or else the first."""
    settings = selected[["scheme", *keys]].drop_duplicates()
    column, sign = criterion
    if validation is not None:
        means = validation.groupby(["scheme", *keys], as_index=False)[column].mean()
        settings = settings.merge(means, how="left")
        settings = settings.sort_values(column, ascending=sign > 0, kind="stable")
    return settings.drop_duplicates("scheme").sort_index()[["scheme", *keys]]


def _only(part: PartTables, wanted: pd.DataFrame) -> PartTables:
    """The rows of each table that agree with some row of `wanted`."""
    return part.changed(lambda table: table.merge(wanted, on=list(wanted.columns)))
