"""Which figures a study gets: along whatever it swept, and of how its schemes behave."""

from collections.abc import Iterator

import pandas as pd

from dtmec_ray.drawing.style import axis
from dtmec_ray.model.audit import PARTS
from dtmec_ray.reporting import figures
from dtmec_ray.reporting.convergence import bands, on_test
from dtmec_ray.reporting.curve_figure import convergence_figure
from dtmec_ray.reporting.figures import Chart, Looks
from dtmec_ray.reporting.statistics import summarise, swept_keys
from dtmec_ray.studies.jobs import slug

# The paper's figures, by the name of their study: the key along x, and what is drawn.
_PAPER_FIGURES = {
    "energy_vs_task_size": ("scenario.task_mbit", "objective_j"),
    "energy_vs_users": ("scenario.users", "objective_j"),
    "user_energy_vs_task_size": ("scenario.task_mbit", "user_energy_j"),
    "twin_vs_no_twin": ("scenario.task_mbit", "objective_j"),
    "energy_vs_deviation": ("scenario.deviation_hz", "objective_j"),
    "energy_vs_user_cpu": ("scenario.user_max_cpu_hz", "objective_j"),
}
_MAX_PANELS, _MAX_LINES = 6, 16
_BARS = (
    "Bars are 95% intervals over training seeds, or over episodes for schemes that do not train; "
    "the frame may cut a long one."
)
_MODES = {"local_mode_j": "local", "device_mode_j": "device", "uav_mode_j": "UAV", "relay_mode_j": "relay"}
_PARTS = {f"{part}_j": part.replace("_", " ").replace("cpu", "CPU").replace("uav", "UAV") for part in (*PARTS, "sync")}


def part_charts(
    name: str, results: pd.DataFrame, curves: pd.DataFrame | None, looks: Looks, *, alone: bool
) -> Iterator[Chart]:
    """The figures of one study. Among several, a study's name goes before each that is not the paper's."""
    if name.startswith("sensitivity_") and not alone:
        return
    keys, selected = swept_keys(results), results[results["selected"]]
    paper = _PAPER_FIGURES.get(name)
    prefix = "" if alone or name == "convergence" else f"{slug(name)}_"
    if curves is not None and (alone or not paper):
        yield _convergence(f"{prefix}convergence", curves)
    if selected.empty or (name == "convergence" and not alone):
        return
    summary = summarise(selected, ["scheme", *keys])
    if paper and paper[0] in keys:
        yield _sweep(name, summary, *paper, keys, looks)
    elif not keys:
        caption = "Mean objective with its 95% interval. The dotted line is the lower bound."
        caption += " The dashed one is the twin's bound, which holds on average." * ("twin_bound_j" in summary)
        yield Chart(f"{prefix}objective", caption, figures.bar_figure(summary, looks), summary)
    else:
        for key in keys:
            short = key.partition(".")[2].replace(".", "_")
            yield _sweep(f"{prefix}energy_vs_{slug(short)}", summary, key, "objective_j", keys, looks)
            if "latency_s" in summary:
                yield _sweep(f"{prefix}latency_vs_{slug(short)}", summary, key, "latency_s", keys, looks)
            if "twin_bound_j" in summary:
                # Schemes that trust the twin cost many times the others, whose differences would vanish.
                near = summary[summary.groupby("scheme")["gap"].transform("max") < 2]
                if 0 < len(near) < len(summary):
                    yield _sweep(f"{prefix}closest_vs_{slug(short)}", near, key, "objective_j", keys, looks)


def behaviour_charts(
    results: pd.DataFrame, refinement: pd.DataFrame, validation: pd.DataFrame | None, looks: Looks
) -> Iterator[Chart]:
    """Energy by part and by mode, and the refinement's rounds.

    Scenario keys are at the middle of their sweep, and training keys at each scheme's best on validation.
    """
    middle: dict[str, object] = {}
    keys = swept_keys(results)
    for key in keys:
        if key.startswith("scenario."):
            values = results[key].unique()
            middle[key] = values[len(values) // 2]
    selected, rounds = (_at(frame[frame["selected"]], middle) for frame in (results, refinement))
    if selected.empty:
        return
    where = f" {figures.point_label(list(middle), tuple(middle.values()))}." if middle else ""
    if tuned := [key for key in keys if key not in middle]:
        chosen = None if validation is None else _at(validation[validation["selected"]], middle)
        best = best_settings(selected, chosen, tuned)
        selected, rounds = (frame.merge(best, on=list(best.columns)) for frame in (selected, rounds))
        learners = best[best["scheme"].isin(selected.loc[selected["seed"].notna(), "scheme"])]
        each = [f"{row[0]}, {figures.point_label(tuned, row[1:])}" for row in learners.itertuples(index=False)]
        where += f" {'First setting' if chosen is None else 'Best on validation'}: {'; '.join(each)}." if each else ""
    for name, what, known in (("energy_by_part", "component", _PARTS), ("energy_by_mode", "offloading mode", _MODES)):
        labels = {
            column: label for column, label in known.items() if column in selected and selected[column].notna().any()
        }
        means = selected.groupby("scheme", sort=False)[[*labels, "misses"]].mean().reset_index()
        yield Chart(name, f"Mean energy by {what}.{where}", figures.stacked_figure(means, labels), means)
    by_seed = (
        rounds.groupby(["scheme", "round", "seed"], sort=False, dropna=False)["objective_j"].mean().unstack("round")
    )
    # A seed that stopped early stays at its last value.
    table = (
        by_seed.ffill(axis=1)
        .groupby("scheme", sort=False)
        .mean()
        .melt(ignore_index=False, value_name="objective_j")
        .reset_index()
    )
    table = table[table["round"] <= table["scheme"].map(rounds.groupby("scheme")["round"].max().replace(0, -1))]
    if len(table):
        table = table.assign(misses=table["scheme"].map(selected.groupby("scheme")["misses"].mean()))
        caption = f"The objective after each power step and CPU step, from the fixed allocation.{where}"
        yield Chart("refinement", caption, figures.refinement_figure(table, looks), table)


def best_settings(selected: pd.DataFrame, validation: pd.DataFrame | None, keys: list[str]) -> pd.DataFrame:
    """A row for each scheme, with the values of `keys` that were best on validation, or else the first."""
    settings = selected[["scheme", *keys]].drop_duplicates()
    if validation is not None:
        means = validation.groupby(["scheme", *keys], as_index=False)["objective_j"].mean()
        settings = settings.merge(means, how="left").sort_values("objective_j", kind="stable")
    return settings.drop_duplicates("scheme").sort_index()[["scheme", *keys]]


def _at(frame: pd.DataFrame, point: dict[str, object]) -> pd.DataFrame:
    for key, value in point.items():
        frame = frame[frame[key] == value]
    return frame


def _first_groups(frame: pd.DataFrame, keys: list[str], limit: int) -> tuple[pd.DataFrame, str]:
    groups = figures.split_by(frame, keys)
    if len(groups) <= limit:
        return frame, ""
    return pd.concat(
        [rows for _, rows in groups[:limit]]
    ), f" The first {limit} of {len(groups)} are drawn; the CSV has all."


def _sweep(name: str, summary: pd.DataFrame, x: str, metric: str, keys: list[str], looks: Looks) -> Chart:
    panels = [key for key in keys if key != x]
    if panels and not summary.duplicated(["scheme", *panels]).any():
        panels = []  # Random search: no two points share the other keys, so one panel shows them all.
    shown, cut = _first_groups(summary, panels, _MAX_PANELS)
    caption = (
        f"{figures.metric_label(metric, summary)} against {axis(x)[0]}, with misses per episode below. {_BARS}{cut}"
    )
    return Chart(name, caption, figures.sweep_figure(shown, x, panels, metric, looks), summary)


def _convergence(name: str, curves: pd.DataFrame) -> Chart:
    keys = swept_keys(curves)
    table = bands(curves, keys)
    shown, cut = _first_groups(table, keys, _MAX_LINES)
    split = "test" if on_test(curves) else "validation"
    caption = (
        f"The greedy policy on {split} episodes after refinement, with misses per episode below. Lines are means over "
        f"seeds, and bands their 95% intervals, cut to the range of the seeds.{cut}"
    )
    return Chart(name, caption, convergence_figure(shown, keys), table)
