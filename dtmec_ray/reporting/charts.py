"""Which figures a study gets: of its curves, along whatever it swept, and of how its schemes behave."""

from collections.abc import Iterable, Iterator

import pandas as pd

from dtmec_ray.core.measures import Measure, PublishedFigure
from dtmec_ray.reporting import figures
from dtmec_ray.reporting.curve_charts import curve_charts
from dtmec_ray.reporting.findings import Finding
from dtmec_ray.reporting.labels import axis, first_groups
from dtmec_ray.reporting.looks import Looks, looks_for
from dtmec_ray.reporting.panels import OFF_SCALE, Chart
from dtmec_ray.reporting.part_tables import PartTables, one_setting
from dtmec_ray.reporting.statistics import summarise, swept_keys
from dtmec_ray.studies.jobs import slug

_MAX_PANELS = 6
_BARS = (
    "Bars are 95% intervals over test episodes and, for schemes that train, over seeds; "
    f"the frame may cut a long one. {OFF_SCALE}"
)


def all_charts(parts: list[PartTables], findings: Iterable[Finding] = ()) -> Iterator[Chart]:
    """Every figure of a run, the main one first."""
    schemes = dict.fromkeys(scheme for part in parts for scheme in _schemes(part))
    built_in = {name: look for part in parts for name, look in part.measures.looks.items()}
    looks = looks_for(list(schemes), built_in)
    for part in parts:
        yield from _part_charts(part, looks, alone="part" not in part.results)
    for finding in findings:
        if finding.chart:
            yield finding.chart(looks)
    if parts:
        preferred = [part for part in parts if _published(part).breakdowns]
        yield from _behaviour_charts((preferred or parts)[0], looks)


def _published(part: PartTables) -> PublishedFigure:
    return part.measures.published.get(part.name, PublishedFigure(swept=()))


def _schemes(part: PartTables) -> list[str]:
    return [str(scheme) for frame in (part.results, part.curves) if len(frame) for scheme in frame["scheme"].unique()]


def _part_charts(part: PartTables, looks: Looks, *, alone: bool) -> Iterator[Chart]:
    """The figures of one study. Among several, one of the paper's gets its own figure and no other."""
    measures = part.measures
    keys = swept_keys(part.results)
    summary = summarise(part.selected, ["scheme", *keys], measures)
    published = _published(part)
    # A user's part may have such a name by chance. Unless it has that sweep too, it loses no figure.
    is_published = bool(keys) and set(published.swept) == set(keys)
    prefix = "" if alone or published.curves else f"{slug(part.name)}_"
    if published.shows and published.swept[0] in keys and len(summary):
        yield _sweep(part.name, summary, published.swept[0], published.shows, part, looks)
    if len(part.curves) and (alone or published.curves or not is_published):
        yield from curve_charts(part, looks, prefix)
    if summary.empty or (is_published and (published.shows or not alone)):
        return
    if not keys:
        caption = f"Mean {measures.main.name}, with its 95% interval over test episodes and any training seeds."
        if measures.bound and measures.bound.column in summary:
            caption += f" The solid line is the {measures.bound.name}."
        if measures.mean_bound and measures.mean_bound.column in summary:
            caption += f" The dashed one is the {measures.mean_bound.name}, which holds on average."
        yield Chart(
            prefix + slug(measures.main.name), caption, figures.schemes_figure(summary, measures, looks), summary
        )
    for key in keys:
        short = slug(key.partition(".")[2].removeprefix("args.").replace(".", "_"))
        for word, measure in measures.figures.items():
            yield _sweep(f"{prefix}{slug(word)}_vs_{short}", summary, key, measure.in_summary, part, looks)


def _sweep(name: str, summary: pd.DataFrame, key: str, measure: Measure, part: PartTables, looks: Looks) -> Chart:
    panel_keys = [other for other in swept_keys(summary) if other != key]
    beside = part.measures.beside
    if panel_keys and summary[key].nunique() > 1 and not summary.duplicated(["scheme", *panel_keys]).any():
        panel_keys = []  # Random search: no two points share the other keys, so one panel shows them all.
    shown, cut = first_groups(summary, panel_keys, _MAX_PANELS)
    below = f", with {beside.name} per episode below" if beside else ""
    caption = f"{measure.label} against {axis(key, part.measures).label}{below}. {_BARS}{cut}"
    return Chart(name, caption, figures.sweep_figure(shown, key, panel_keys, measure, part.measures, looks), summary)


def _behaviour_charts(whole: PartTables, looks: Looks) -> Iterator[Chart]:
    """The problem's breakdowns and the refinement's rounds, at one setting."""
    part, where = one_setting(whole)
    selected = part.selected
    measures = part.measures
    if selected.empty:
        return
    beside = [measures.beside.column] if measures.beside else []
    for breakdown in measures.breakdowns:
        labels = {c: label for c, label in breakdown.labels.items() if c in selected and selected[c].notna().any()}
        means = selected.groupby("scheme", sort=False)[[*labels, *beside]].mean().reset_index()
        figure = figures.stacked_figure(means, labels, breakdown, measures)
        yield Chart(breakdown.figure, breakdown.caption + where, figure, means)
    if len(part.refinement) and len(table := _rounds(part.refinement[part.refinement["selected"]], measures.main)):
        table = table.join(selected.groupby("scheme")[beside].mean(), on="scheme")
        caption = f"The {measures.main.name} after each power step and CPU step, from the fixed allocation.{where}"
        yield Chart("refinement", caption, figures.refinement_figure(table, measures, looks), table)


def _rounds(refinement: pd.DataFrame, main: Measure) -> pd.DataFrame:
    """The mean after each round, for the schemes that have more than one. A seed that stopped early stays as it was."""
    by_seed = refinement.groupby(["scheme", "round", "seed"], sort=False, dropna=False)[main.column].mean()
    means = by_seed.unstack("round").ffill(axis=1).groupby("scheme", sort=False).mean()
    table = means.melt(ignore_index=False, value_name=main.column).reset_index()
    last = table["scheme"].map(refinement.groupby("scheme")["round"].max())
    return table[(last > 0) & (table["round"] <= last)]
