"""Which figures a study gets: of its curves, along whatever it swept, and of how its schemes behave."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import pandas as pd

from dtmec_ray.core.measures import Looks, Measure, PublishedFigure, looks_for
from dtmec_ray.reporting import figures
from dtmec_ray.reporting.curve_charts import curve_charts
from dtmec_ray.reporting.episode_figures import cdf_figure, over_time_figure, paths_figure
from dtmec_ray.reporting.labels import axis, first_groups
from dtmec_ray.reporting.panels import OFF_SCALE, Chart, Lines, report_style
from dtmec_ray.reporting.part_tables import PartTables, one_setting
from dtmec_ray.reporting.statistics import summarise, swept_keys
from dtmec_ray.studies.jobs import TEST, slug

_MAX_PANELS = 6
_BARS = f"Error bars are 95% intervals over {{}}; the frame may cut a long one. {OFF_SCALE}"
_SAMPLES = {"test": "test episodes and any training seeds", "validation": "training seeds alone"}


@dataclass(frozen=True, eq=False)
class Finding:
    """A table under a heading of its own."""

    name: str  # The name of its CSV and LaTeX files.
    heading: str
    rows: pd.DataFrame  # The data, for the CSV file.
    table: pd.DataFrame  # The formatted table.
    note: str = ""
    leads: bool = False  # Whether it comes before the figures. The terminal shows the first one.
    chart: Callable[[Looks], Chart] | None = None


@runtime_checkable
class HasFindings(Protocol):
    """A problem that adds to a report's usual tables and figures."""

    def findings(self, parts: Sequence[PartTables]) -> list[Finding]: ...


def all_charts(parts: list[PartTables], findings: Iterable[Finding] = ()) -> Iterator[Chart]:
    """Every figure of a run, the main one first. A sub-study's style is active until the next figure is requested."""
    if not parts:
        return
    # Hidden schemes are included, so that hiding one does not change the style of the others.
    schemes = dict.fromkeys(scheme for part in parts for scheme in _schemes(part))
    built_in = {name: look for part in parts for name, look in part.measures.looks.items()}
    looks = looks_for(list(schemes), built_in, parts[0].colours)
    shown = [part.changed(part.in_order) for part in parts]
    shown = [part for part in shown if len(part.results)]
    for part in shown:
        with report_style(part.style, part.texts):
            yield from _with_terms(_part_charts(part, looks, alone="part" not in part.results), part)
    with report_style(parts[0].style, "".join(part.texts for part in parts)):
        for finding in findings:
            if finding.chart:
                yield finding.chart(looks)
        if shown:
            preferred = next((part for part in shown if _published(part).breakdowns), shown[0])
            yield from _with_terms(_behaviour_charts(preferred, looks), preferred)


def _with_terms(charts: Iterator[Chart], part: PartTables) -> Iterator[Chart]:
    terms = part.terms.caption(part.measures)
    for chart in charts:
        yield replace(chart, caption=f"{chart.caption} {terms}".strip())


def _published(part: PartTables) -> PublishedFigure:
    return part.measures.published.get(part.name, PublishedFigure(swept=()))


def _schemes(part: PartTables) -> list[str]:
    return [str(scheme) for frame in (part.results, part.curves) if len(frame) for scheme in frame["scheme"].unique()]


def _part_charts(part: PartTables, looks: Looks, *, alone: bool) -> Iterator[Chart]:
    """The figures of one sub-study. In a study with several, each of the paper's gets only its own figure."""
    measures = part.measures
    of_results = replace(part, measures=part.of_results)
    keys = swept_keys(part.results)
    summary = summarise(part.selected, ["scheme", *keys], measures)
    published = _published(of_results)
    # A user's sub-study may have such a name by chance. It loses figures only if it has the same sweep too.
    is_published = bool(keys) and set(published.swept) == set(keys)
    prefix = "" if alone or published.curves else f"{slug(part.name)}_"
    if published.shows and published.swept[0] in keys and len(summary):
        yield _sweep(part.name, summary, published.swept[0], published.shows, of_results, looks)
    if len(part.curves) and (alone or published.curves or not is_published):
        yield from curve_charts(part, looks, prefix)
    if len(summary) and not (is_published and (published.shows or not alone)):
        yield from _along_keys(summary, keys, of_results, looks, prefix)
        if not keys:
            yield from _by_scheme(summary, part, looks, prefix)
    if len(part.at_test_points):
        keys = swept_keys(part.at_test_points)
        summary = summarise(part.at_test_points, ["scheme", *keys], measures)
        yield from _along_keys(summary, [key for key in keys if key.startswith(TEST)], part, looks, prefix)
    if len(part.distributions) or len(part.traces):
        yield from _close_ups(part, looks, prefix)


def _by_scheme(summary: pd.DataFrame, part: PartTables, looks: Looks, prefix: str) -> Iterator[Chart]:
    measures = part.measures
    main = measures.main
    interval = "with its 95% interval over test episodes and any training seeds."
    caption = f"Mean {main.name}, {interval}"
    if measures.bound and measures.bound.column in summary:
        caption += f" The solid line is the {measures.bound.name}."
    if measures.mean_bound and measures.mean_bound.column in summary:
        caption += f" The dashed one is the {measures.mean_bound.name}, which holds on average."
    yield Chart(prefix + slug(main.name), caption, figures.schemes_figure(summary, main, measures, looks), summary)
    for metric in measures.metrics:
        if metric.in_summary.column in summary:
            figure = figures.schemes_figure(summary, metric.in_summary, measures, looks)
            yield Chart(prefix + slug(metric.column), f"{metric.label}, {interval}", figure, summary)


def _along_keys(summary: pd.DataFrame, keys: list[str], part: PartTables, looks: Looks, prefix: str) -> Iterator[Chart]:
    for key in keys:
        name = key.removeprefix(TEST).partition(".")[2].removeprefix("args.").replace(".", "_")
        short = slug(f"test_{name}" if key.startswith(TEST) else name)
        for word, measure in part.measures.figures.items():
            if measure.in_summary.column in summary:
                yield _sweep(f"{prefix}{slug(word)}_vs_{short}", summary, key, measure.in_summary, part, looks)


def _sweep(name: str, summary: pd.DataFrame, key: str, measure: Measure, part: PartTables, looks: Looks) -> Chart:
    measures = part.measures
    # Samples of several keys differ in all of them. So they share a panel, and no line joins them.
    as_points = key in part.drawn_keys and len(part.drawn_keys) > 1
    panel_keys = [
        other for other in swept_keys(summary) if other != key and not (as_points and other in part.drawn_keys)
    ]
    shown, cut = first_groups(summary, panel_keys, _MAX_PANELS)
    below = f", with {measures.beside.name} per episode below" if measures.beside else ""
    bars = _BARS.format(_SAMPLES["test" if key.startswith(TEST) else part.split])
    caption = f"{measure.label} against {axis(key, measures).label}{below}. {bars}{cut}"
    if key.startswith(TEST):
        caption += " Each policy was trained once, and is tested at every point."
    figure = figures.sweep_figure(shown, key, panel_keys, measure, measures, looks, as_points=as_points)
    also = [each.column for each in (measures.beside, measures.bound, measures.mean_bound) if each and each != measure]
    others = [other for other in swept_keys(summary) if other != key]
    return Chart(name, caption, figure, summary, Lines(key, measure.column, ["scheme", *others], also))


def _close_ups(whole: PartTables, looks: Looks, prefix: str) -> Iterator[Chart]:
    """Distributions and traces, at one setting."""
    part, where = one_setting(whole)
    measures = part.measures
    for metric in measures.metrics if len(part.distributions) else ():
        rows = part.distributions[part.distributions["metric"] == metric.column]
        if len(rows):
            label = replace(metric, is_sum=False).label
            caption = f"{label}: all single values of the test episodes. Bands are 95% intervals at each value."
            figure = cdf_figure(rows, metric, measures, looks)
            lines = Lines("value", "share", ["scheme"])
            yield Chart(f"{prefix}cdf_{slug(metric.column)}", caption + where, figure, rows, lines)
    if part.traces.empty:
        return
    first_seed = part.traces.groupby("scheme")["seed"].transform("first")
    traces = part.traces[part.traces["seed"].eq(first_seed).fillna(value=True)]
    whose = f"in the first test episode, for each scheme's first seed.{where}"
    is_position = traces["x"].notna() if "x" in traces else pd.Series(data=False, index=traces.index)
    if is_position.any():
        paths = traces[is_position]
        lines = Lines("x", "y", ["scheme", "key", "agent", "index"])
        yield Chart(f"{prefix}paths", f"Paths {whose}", paths_figure(paths, measures, part.colours), paths, lines)
    for key, rows in traces[~is_position].groupby("key", sort=False):
        figure = over_time_figure(rows, str(key), measures, looks, part.colours)
        caption = f"{axis(str(key), measures).label} {whose}"
        lines = Lines("step", "value", ["scheme", "agent", "index"])
        yield Chart(f"{prefix}trace_{slug(str(key))}", caption, figure, rows, lines)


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
        figure = figures.refinement_figure(table, measures, looks)
        yield Chart("refinement", caption, figure, table, Lines("round", measures.main.column, ["scheme"]))


def _rounds(refinement: pd.DataFrame, main: Measure) -> pd.DataFrame:
    """The mean after each round, for schemes with several rounds. A seed that stopped early keeps its last value."""
    by_seed = refinement.groupby(["scheme", "round", "seed"], sort=False, dropna=False)[main.column].mean()
    means = by_seed.unstack("round").ffill(axis=1).groupby("scheme", sort=False).mean()
    table = means.melt(ignore_index=False, value_name=main.column).reset_index()
    last = table["scheme"].map(refinement.groupby("scheme")["round"].max())
    return table[(last > 0) & (table["round"] <= last)]
