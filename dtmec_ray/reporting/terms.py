"""The conditions under which schemes are compared. Where they differ, every table and caption says so."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from dtmec_ray.config.yaml_files import shown_value
from dtmec_ray.core.measures import SIMULATOR_MARK, USES_SIMULATOR, Measures
from dtmec_ray.core.registry import problem_of
from dtmec_ray.reporting.labels import axis
from dtmec_ray.reporting.statistics import MISSING_SEEDS, at_test_point, idle_keys, swept_keys
from dtmec_ray.runs.outputs import Tables
from dtmec_ray.studies.jobs import TEST
from dtmec_ray.studies.study import Part

TRAINED_EPISODES = "terms: episodes"  # No metric has a colon in its name.
_SIMULATOR = (
    f"{SIMULATOR_MARK} Tries actions on copies of the simulator. So it knows the model, and any part of the future "
    "that the env samples in advance."
)


@dataclass(frozen=True, eq=False)
class Terms:
    """`allocations` and `budgets` are empty unless schemes differ in them."""

    seeds: int = 0  # The number of seeds that the study plans.
    allocations: Mapping[str, str] = field(default_factory=dict)  # By scheme.
    budgets: pd.DataFrame = field(default_factory=pd.DataFrame)  # `TRAINED_EPISODES` by scheme and sweep point.
    notes: Sequence[str] = ()  # Notes for tables and captions.

    def seeds_remark(self, missing: int) -> str:
        return f"{self.seeds - missing} of {self.seeds} seeds" if missing else ""

    def caption(self, measures: Measures) -> str:
        """All conditions as sentences, for a figure's caption."""
        sentences = []
        if self.allocations:
            sentences.append(f"Allocations: {_by_value(self.allocations, measures)}.")
        if len(self.budgets):
            spans = self.budgets.groupby("scheme", sort=False)[TRAINED_EPISODES].agg(_span)
            sentences.append(f"Training episodes: {_by_value({str(k): v for k, v in spans.items()}, measures)}.")
        return " ".join([*sentences, *self.notes])


def with_missing_seeds(results: pd.DataFrame, validation: pd.DataFrame, planned: int) -> pd.DataFrame:
    """The results plus the column `MISSING_SEEDS`, if a scheme lacks seeds. An unfinished trial is missing."""
    point = ["scheme", *swept_keys(results)]
    trials = results.loc[results["seed"].notna(), [*point, "seed", "selected"]]
    is_finished = trials["selected"]
    if "status" in validation:
        trial = [*_training_point(results), "seed"]
        ended = validation.loc[validation["status"].isin(["done", "stopped"]), trial].drop_duplicates()
        is_finished = is_finished & trials.merge(ended, how="left", indicator=True)["_merge"].eq("both").to_numpy()
    seeds = trials["seed"].where(is_finished).groupby([trials[key] for key in point], dropna=False)
    missing = (planned - seeds.transform("nunique")).clip(lower=0).reindex(results.index, fill_value=0)
    return results.assign(**{MISSING_SEEDS: missing.astype(int)}) if missing.any() else results


def with_marks(measures: Measures, results: pd.DataFrame, part: Part) -> Measures:
    """The measures plus the marks and remarks that follow a scheme's name wherever it is shown."""
    on_copies = problem_of(part.scenario).rules_on_copies
    with_simulator = {scheme.name for scheme in part.schemes if scheme.policy in on_copies}
    if USES_SIMULATOR in results:
        with_simulator.update(results.loc[results[USES_SIMULATOR] > 0, "scheme"])
    remarks = {}
    for scheme, rows in results.groupby("scheme", sort=False) if MISSING_SEEDS in results else ():
        missing = rows[MISSING_SEEDS]
        if remark := Terms(len(part.seeds)).seeds_remark(missing.max()):
            remarks[str(scheme)] = remark if missing.nunique() == 1 else f"{remark} at some points"
    return replace(measures, with_simulator=frozenset(with_simulator), remarks=remarks)


def terms_of(part: Part, tables: Tables, measures: Measures) -> Terms:
    """The conditions of a sub-study. `tables` are its own, with `MISSING_SEEDS`."""
    shown = [scheme for scheme in part.schemes if scheme.name in (part.figures.schemes or [scheme.name])]
    names = [scheme.name for scheme in shown]
    allocations = {scheme.name: scheme.allocation for scheme in shown}
    notes = [*tables.notes.get("note", ()), *_lacking(part, names, tables.results, measures)]
    notes += _idle_everywhere(tables.results, measures)
    for scheme in (scheme for scheme in shown if scheme.env_args):
        given = ", ".join(f"{name} = {shown_value(value)}" for name, value in (scheme.env_args or {}).items())
        notes.append(f"{measures.label_of(scheme.name)} runs on the env with {given}.")
    if sampled := [scheme.name for scheme in shown if scheme.act == "sampled"]:
        notes.append(f"Actions are drawn from the policy for {_names(sampled, measures)}.")
    for metric in (metric for metric in measures.metrics if metric.column == part.evaluation.select_by):
        notes.append(f"Checkpoints and settings are chosen on validation by {metric.legend}.")
    if measures.with_simulator.intersection(names):
        notes.append(_SIMULATOR)
    tuned = [name for name in names if name in set(tables.tuning.get("scheme", ()))]
    untuned = [scheme.name for scheme in shown if scheme.trains and scheme.name not in tuned]
    if tuned and untuned:
        notes.append(f"Tuned on validation: {_names(tuned, measures)}. Not tuned: {_names(untuned, measures)}.")
    return Terms(
        seeds=len(part.seeds),
        allocations=allocations if len(set(allocations.values())) > 1 else {},
        budgets=_budgets(tables.validation if len(tables.validation) else tables.results, names),
        notes=notes,
    )


def _budgets(checkpoints: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The episodes that were really played, by the seed that played the most. Empty if all played as planned."""
    point = _training_point(checkpoints)
    trained = checkpoints[checkpoints["seed"].notna() & checkpoints["scheme"].isin(names)]
    if "status" in trained:
        trained = trained[trained["status"] != "failed"]
    most = trained.groupby(point, sort=False, dropna=False)["train_episodes"].max()
    budgets = most.rename(TRAINED_EPISODES).reset_index()
    asked = budgets["training.episodes"] if "training.episodes" in budgets else most.max()
    return pd.DataFrame() if budgets[TRAINED_EPISODES].eq(asked).all() else budgets


def _lacking(part: Part, names: list[str], results: pd.DataFrame, measures: Measures) -> Iterator[str]:
    selected = results[results["selected"]]
    points = selected[~at_test_point(selected)].drop_duplicates(_training_point(selected))["scheme"].value_counts()
    for scheme in (scheme for scheme in part.schemes if scheme.name in names):
        label = measures.label_of(scheme.name, "")
        if scheme.name not in points:
            yield f"{label} has no results" + (f": 0 of {len(part.seeds)} seeds." if scheme.trains else ".")
        elif remark := measures.remarks.get(scheme.name):
            yield f"{label} has only {remark}. A scheme that lacks seeds is neither bold nor compared."
        elif points[scheme.name] < points.max():
            yield f"{label} has no results at some points."


def _idle_everywhere(results: pd.DataFrame, measures: Measures) -> Iterator[str]:
    """Notes on swept keys without any effect, such as an argument that the env takes and never reads."""
    selected = results[results["selected"] & ~at_test_point(results)]
    idle = idle_keys(selected).values()
    for key in swept_keys(selected):
        if selected[key].nunique() > 1 and all(key in keys for keys in idle):
            yield f"Every value of {axis(key, measures).label} gave exactly the same results; it may have no effect."


def _training_point(rows: pd.DataFrame) -> list[str]:
    return ["scheme", *(key for key in swept_keys(rows) if not key.startswith(TEST))]


def _span(episodes: pd.Series) -> str:
    return " to ".join(f"{count:,}" for count in sorted({episodes.min(), episodes.max()}))


def _by_value(values: Mapping[str, str], measures: Measures) -> str:
    groups = {value: [name for name in values if values[name] == value] for value in values.values()}
    return "; ".join(f"{value} for {_names(names, measures)}" for value, names in groups.items())


def _names(schemes: list[str], measures: Measures) -> str:
    return ", ".join(measures.label_of(scheme, "") for scheme in schemes)
