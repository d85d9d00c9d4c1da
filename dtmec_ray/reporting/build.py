"""Everything that is made from a run's tables: summaries, figures, LaTeX and the HTML report."""

import base64
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from dtmec_ray.config.yaml_files import Source, dump_yaml, parse_yaml
from dtmec_ray.core.registry import problem_named
from dtmec_ray.errors import InputError
from dtmec_ray.reporting.charts import Finding, HasFindings, all_charts
from dtmec_ray.reporting.episode_figures import distribution_table
from dtmec_ray.reporting.panels import Chart
from dtmec_ray.reporting.part_tables import PartTables, as_reported, of_part, split_parts
from dtmec_ray.reporting.report import HEADLINE_ROWS, Report
from dtmec_ray.reporting.result_tables import (
    comparisons_table,
    idle_settings,
    results_table,
    settings_table,
    table_rows,
    terminal_table,
)
from dtmec_ray.reporting.short_paths import ShortPaths
from dtmec_ray.reporting.statistics import comparisons, idle_keys, once, summarise, swept_keys
from dtmec_ray.reporting.style import drawing_notes, html_with_formulas, render, size_in, typeset_formulas
from dtmec_ray.reporting.tabulate import Table, latex, page_template
from dtmec_ray.runs.folder import stored_study
from dtmec_ray.runs.gathering import gather
from dtmec_ray.runs.inventory import State
from dtmec_ray.runs.manifest import CONFIG
from dtmec_ray.runs.outputs import VERSIONS, Tables, as_saved, csv_text, publish, read_csv, report_files, table_file
from dtmec_ray.runs.store import Store
from dtmec_ray.studies.jobs import slug
from dtmec_ray.studies.loading import Study

_DISTRIBUTIONS = "distributions.csv"


class _Printed(NamedTuple):
    """A table of the report, and of `tables/`."""

    name: str
    about: str
    table: Table


def build_report(store: Store, state: State | None, open_work: dict[Any, int]) -> Report:
    """Rebuild from the run's state if it has one, and else from its CSV files. Outdated figures are deleted."""
    study = stored_study(store)
    if study is None:
        raise InputError(f"{store.shown} is not a run folder: it has no {CONFIG}")
    config = parse_yaml((store.read(CONFIG) or b"").decode(errors="replace"), Source(CONFIG))
    short = ShortPaths(config)
    out: dict[str, bytes | str] = {}
    if state:
        gathered = gather(state)
        gathered.tables.save(store)
        # The tables get the types that their files would give, so a folder with only its tables gets the same report.
        tables = gathered.tables.as_saved()
        distributions = distribution_table(gathered.single_values)
        if len(distributions):
            out[_DISTRIBUTIONS] = csv_text(distributions)
        distributions = as_saved(distributions, _DISTRIBUTIONS)
    else:
        tables = Tables.load(store)
        distributions = read_csv(store, _DISTRIBUTIONS)
    tables = Tables(**{name: short.in_table(table) for name, table in vars(tables).items()})
    parts = split_parts(tables, short.in_table(distributions), study, f"{store.shown}/{table_file(store)}")
    reported = [as_reported(part) for part in parts]
    finished = [part for part in parts if len(part.selected)]
    summaries = {part.name: _for_all_points(_summary, part) for part in finished}
    paired = {part.name: _for_all_points(_comparisons, part) for part in finished}
    findings = _findings(parts)
    with_part = "part" in tables.results
    summary = _stacked(summaries, with_part)
    shown = [part for part in reported if len(part.selected)]
    printed = [each for part in shown for each in _printed(part, tables.tuning, study)]
    warnings = list(tables.warnings.get("warning", ()))
    notes = list(dict.fromkeys(note for part in finished for note in _notes(part)))

    frames = {"summary": summary, "comparisons": _stacked(paired, with_part)}
    frames |= {finding.name: finding.rows for finding in findings}
    out |= {f"{name}.csv": csv_text(frame) for name, frame in frames.items() if len(frame)}
    for each in (*printed, *(_Printed(finding.name, "", Table(finding.table)) for finding in findings)):
        out[f"tables/{slug(each.name)}.tex"] = latex(each.table)
    labels = [label for part in study.parts.values() for label in part.figures.labels.values()]
    with drawing_notes() as about_figures:
        pictures = [_render(chart, labels, out) for chart in all_charts(reported, findings)]
    notes += about_figures
    out["report.html"] = page_template("dtmec_ray.reporting", "report.html").render(
        name=study.name,
        typeset=lambda text: html_with_formulas(text, labels),
        open_work=open_work,
        warnings=[short.in_message(each) for each in (*warnings, *notes)],
        about=" ".join(dict.fromkeys(part.measures.about for part in parts)),
        one_episode=any((each["episodes"] == 1).any() for each in summaries.values()),
        findings=findings,
        pictures=pictures,
        tables=printed,
        versions=store.read_json(VERSIONS) or [],
        config=dump_yaml(short.in_value(config)),
    )
    publish(store, out, outdated=[_DISTRIBUTIONS, "summary.csv", "comparisons.csv", *report_files(store)])

    leading = [finding for finding in findings if finding.leads]
    files = [
        table_file(store) or "results.csv",
        *(filter(None, [table_file(store, "tuning.csv")]) if len(tables.tuning) else ()),
        *(f"{finding.name}.csv" for finding in leading),
        *(f"figures/{picture['name']}.png" for picture in pictures),
        "report.html",
    ]
    several = len(parts) > 1
    headline = _headline({part.name: _for_terminal(part) for part in shown}, several)
    if several and leading and len(headline) > HEADLINE_ROWS:
        headline = leading[0].table
    terms = dict.fromkeys(note for part in reported for note in part.terms.notes)
    return Report(summary, headline, files, [*terms, *notes], warnings)


def _printed(part: PartTables, tuning: pd.DataFrame, study: Study) -> Iterator[_Printed]:
    measures = part.measures
    if len(rows := table_rows(part.selected, part)):
        yield _Printed(part.name, "", results_table(rows, part.of_results, part.terms))
    if len(part.at_test_points) and len(rows := table_rows(part.at_test_points, part)):
        yield _Printed(f"{part.name}_test", "Tested under other conditions.", results_table(rows, measures, part.terms))
    shown = part.in_order(part.selected)
    # Hidden schemes stay in the family of tests, so that hiding one makes no difference significant.
    selected = pd.concat([shown, part.selected.drop(shown.index)])
    paired = once(comparisons(selected, swept_keys(selected), measures), idle_settings(selected), ["scheme", "against"])
    if len(paired) and len(paired := paired[paired["against"].isin(shown["scheme"])]):
        about = "By how much the first scheme is better than each other one, as a share of that one's mean."
        table = comparisons_table(paired, paired["scheme"].iloc[0], measures, part.terms)
        yield _Printed(f"{part.name}_comparisons", about, table)
    name = part.name if "part" in part.results else ""
    if len(tuning) and len(tuned := part.in_order(of_part(tuning, name))):
        table = settings_table(tuned, study.parts[name], measures)
        yield _Printed(f"{part.name}_settings", "What tuning chose, on validation episodes.", table)


def _for_terminal(part: PartTables) -> pd.DataFrame:
    return terminal_table(table_rows(part.selected, part), part.of_results, part.terms)


def _notes(part: PartTables) -> Iterator[str]:
    """Notes on what is missing from a sub-study's tables and curves."""
    measures = part.measures
    tested = pd.concat([part.selected, part.at_test_points])
    for metric in measures.metrics:
        if empty := int(tested[metric.column].isna().sum() if metric.column in tested else 0):
            yield (
                f"{metric.column} has no number in {empty:,} of {len(tested):,} tested episodes. Their cells are "
                "empty, and its means are over the others."
            )
    for measure in (measures.main, *measures.metrics) if measures.definitions and len(part.curves) else ():
        values = part.curves.get(f"validation_{measure.column}")
        if values is None or values.isna().all():
            yield f"{measure.column} has no learning curve, since it had no number during training."
        elif values.isna().any():
            yield f"The learning curve of {measure.column} leaves out the points without a value."
    if not part.drawn_keys and (worse := _worse_than_untrained(part)):
        yield (
            f"{', '.join(map(measures.label_of, worse))}: the trained policy has a worse {measures.main.name} than the "
            "untrained one" + (", at one point or more." if swept_keys(part.results) else ".")
        )


def _worse_than_untrained(part: PartTables) -> list[str]:
    """The schemes whose selected checkpoints are worse than the untrained ones, on average."""
    keys = ["scheme", *swept_keys(part.results)]
    trained = part.selected[part.selected["train_episodes"] > 0]
    untrained = part.results[part.results["train_episodes"] == 0]
    main = part.measures.main.column
    both = trained.merge(
        untrained[[*keys, "seed", "episode", main]], on=[*keys, "seed", "episode"], suffixes=("", " 0")
    )
    means = both.groupby(keys, sort=False, dropna=False, as_index=False)[[main, f"{main} 0"]].mean()
    return list(means.loc[part.measures.sign * (means[main] - means[f"{main} 0"]) > 0, "scheme"].unique())


def _findings(parts: list[PartTables]) -> list[Finding]:
    findings = []
    for name in dict.fromkeys(part.problem for part in parts):
        if isinstance(problem := problem_named(name), HasFindings):
            findings += problem.findings([part for part in parts if part.problem == name])
    return findings


def _for_all_points(table_of: Callable[[pd.DataFrame, PartTables], pd.DataFrame], part: PartTables) -> pd.DataFrame:
    """One table for the training scenarios and then for the points of `evaluation.sweep`."""
    tables = [table_of(rows, part) for rows in (part.selected, part.at_test_points) if len(rows)]
    return pd.concat(tables, ignore_index=True)


def _summary(selected: pd.DataFrame, part: PartTables) -> pd.DataFrame:
    summary = summarise(selected, ["scheme", *swept_keys(selected)], part.measures)
    return once(summary, idle_keys(selected), ["scheme"])


def _comparisons(selected: pd.DataFrame, part: PartTables) -> pd.DataFrame:
    paired = comparisons(selected, swept_keys(selected), part.measures)
    return once(paired, idle_keys(selected), ["scheme", "against"])


def _stacked(frames: dict[str, pd.DataFrame], with_part: bool) -> pd.DataFrame:
    if not frames:
        return pd.DataFrame()
    stacked = pd.concat(frames, names=["part"]).reset_index("part", drop=not with_part).reset_index(drop=True)
    first = [column for column in ("part", "scheme", *swept_keys(stacked)) if column in stacked]
    return stacked[first + [column for column in stacked if column not in first]]


def _headline(tables: dict[str, pd.DataFrame], with_part: bool) -> pd.DataFrame:
    """The sub-studies' tables as one. A column that only some have keeps its position among their columns."""
    columns: list[str] = []
    for table in tables.values():
        for before, column in itertools.pairwise([None, *table.columns]):
            if column not in columns:
                columns.insert(0 if before is None else columns.index(before) + 1, str(column))
    stacked = _stacked(tables, with_part).fillna("")
    return stacked[[column for column in ("part", *columns) if column in stacked]]


def _free_name(name: str, out: dict[str, bytes | str]) -> str:
    """An unused file name. Two of a user's names can give the same one, especially if the disk ignores case."""
    taken = {file.lower() for file in out}
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(
        each
        for each in itertools.chain([name], numbered)
        if taken.isdisjoint(f"figures/{each}{end}.csv".lower() for end in ("", "_wide"))
    )


def _render(chart: Chart, labels: list[str], out: dict[str, bytes | str]) -> dict[str, Any]:
    chart = replace(chart, name=_free_name(chart.name, out))
    typeset_formulas(chart.figure, labels)
    png = render(chart.figure, "png")
    chart.figure.set_layout_engine("none")  # The layout is done; doing it again for the PDF is slow.
    out[f"figures/{chart.name}.png"] = png
    out[f"figures/{chart.name}.pdf"] = render(chart.figure, "pdf")
    out[f"figures/{chart.name}.csv"] = csv_text(chart.data)
    if (by_line := chart.wide_data()) is not None:
        out[f"figures/{chart.name}_wide.csv"] = csv_text(by_line)
    wide = chart.figure.get_figwidth() > size_in()[0]
    return {"name": chart.name, "wide": wide, "caption": chart.caption, "png": base64.b64encode(png).decode()}
