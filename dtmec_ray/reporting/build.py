"""Everything that is made from a run's tables: summaries, figures, LaTeX and the HTML report."""

import base64
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from dtmec_ray.core.registry import problem_named
from dtmec_ray.errors import InputError
from dtmec_ray.reporting.charts import all_charts
from dtmec_ray.reporting.distributions import distribution_table
from dtmec_ray.reporting.findings import Finding
from dtmec_ray.reporting.panels import Chart
from dtmec_ray.reporting.part_tables import PartTables, of_part, split_parts
from dtmec_ray.reporting.report import HEADLINE_ROWS, Report
from dtmec_ray.reporting.result_tables import comparisons_table, results_table, settings_table, terminal_table
from dtmec_ray.reporting.statistics import at_test_point, comparisons, idle_keys, once, summarise, swept_keys
from dtmec_ray.reporting.style import render, size_in, typeset_formulas
from dtmec_ray.reporting.tabulate import Table, latex, page_template
from dtmec_ray.runs.folder import CONFIG, VERSIONS, stored_study
from dtmec_ray.runs.gathering import gather
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import Tables, csv_text, read_csv, save_table, table_file
from dtmec_ray.studies.jobs import slug
from dtmec_ray.studies.loading import Study

_DISTRIBUTIONS = "distributions.csv"
_SEARCH_NOTE = (
    "A search is shown on validation episodes, so that you can choose without seeing the test episodes. "
    "search.keep: best chooses for you, and runs the winners with fresh seeds."
)


class _Printed(NamedTuple):
    """A table of the report, and of `tables/`."""

    name: str
    about: str
    table: Table


def build_report(store: Store, open_work: dict[Any, int], warning: str) -> Report:
    """Rebuild from the run's state if it has one, and else from its CSV files."""
    study = stored_study(store)
    if study is None:
        raise InputError(f"{store.shown} is not a run folder: it has no {CONFIG}")
    if gathered := gather(store):
        gathered.tables.save(store)
        save_table(store, _DISTRIBUTIONS, distribution_table(gathered.single_values))
    # Always from the files, so that a folder with only its tables gives the same report.
    tables = Tables.load(store)
    parts = split_parts(tables, read_csv(store, _DISTRIBUTIONS), study, f"{store.shown}/{table_file(store)}")
    finished = [part for part in parts if len(part.selected)]
    summaries = {part.name: _for_all_points(_summary, part) for part in finished}
    paired = {part.name: _for_all_points(_comparisons, part) for part in finished}
    findings = _findings(parts)
    with_part = "part" in tables.results
    summary = _stacked(summaries, with_part)
    printed = [each for part in finished for each in _printed(part, summaries[part.name], tables.tuning, study)]
    notes = list(dict.fromkeys(note for part in finished for note in _notes(part)))

    frames = {"summary": summary, "comparisons": _stacked(paired, with_part)}
    frames |= {finding.name: finding.rows for finding in findings}
    out: dict[str, bytes | str] = {f"{name}.csv": csv_text(frame) for name, frame in frames.items() if len(frame)}
    for each in (*printed, *(_Printed(finding.name, "", Table(finding.table)) for finding in findings)):
        out[f"tables/{slug(each.name)}.tex"] = latex(each.table)
    labels = [label for part in study.parts.values() for label in part.figures.labels.values()]
    pictures = [_render(chart, labels, out) for chart in all_charts(parts, findings)]
    out["report.html"] = page_template("dtmec_ray.reporting", "report.html").render(
        name=study.name,
        open_work=open_work,
        warnings=[*filter(None, [warning]), *tables.warnings.get("warning", ()), *notes],
        about=" ".join(dict.fromkeys(part.measures.about for part in parts)),
        one_episode=any((each["episodes"] == 1).any() for each in summaries.values()),
        findings=findings,
        pictures=pictures,
        tables=printed,
        versions=store.read_json(VERSIONS) or [],
        config=(store.read(CONFIG) or b"").decode(errors="replace"),
    )
    store.each(lambda name: store.write(name, out[name]), out)

    leading = [finding for finding in findings if finding.leads]
    files = [
        table_file(store) or "results.csv",
        *filter(None, [table_file(store, "tuning.csv")]),
        *(f"{finding.name}.csv" for finding in leading),
        *(f"figures/{picture['name']}.png" for picture in pictures),
        "report.html",
    ]
    several = len(parts) > 1
    headline = _stacked({part.name: _for_terminal(part, summaries[part.name]) for part in finished}, several).fillna("")
    if several and leading and len(headline) > HEADLINE_ROWS:
        headline = leading[0].table
    searches = [_SEARCH_NOTE] if any(part.drawn_keys for part in finished) else []
    return Report(summary, headline, files, [*searches, *notes], list(out))


def _printed(part: PartTables, summary: pd.DataFrame, tuning: pd.DataFrame, study: Study) -> Iterator[_Printed]:
    measures = part.measures
    elsewhere = at_test_point(summary)
    for suffix, about, rows in (("", "", ~elsewhere), ("_test", "Tested under other conditions.", elsewhere)):
        if len(shown := part.in_order(summary[rows])):
            # To mark the best of a search's draws would be to tune on the test episodes.
            yield _Printed(part.name + suffix, about, results_table(shown, measures, mark_best=not part.drawn_keys))
    selected = part.in_order(part.selected)
    if any(metric.better for metric in measures.metrics) and len(paired := _comparisons(selected, part)):
        about = "By how much the first scheme is better than each other one, as a share of that one's mean."
        yield _Printed(f"{part.name}_comparisons", about, comparisons_table(paired, paired["scheme"].iloc[0], measures))
    name = part.name if "part" in part.results else ""
    if len(tuning) and len(tuned := part.in_order(of_part(tuning, name))):
        table = settings_table(tuned, study.parts[name], measures)
        yield _Printed(f"{part.name}_settings", "What tuning chose, on validation episodes.", table)


def _for_terminal(part: PartTables, summary: pd.DataFrame) -> pd.DataFrame:
    measures = part.measures
    if not part.drawn_keys:
        return terminal_table(part.in_order(summary[~at_test_point(summary)]), measures)
    if part.validation.empty:
        return pd.DataFrame()
    validated = part.in_order(part.validation[part.validation["selected"]]).assign(episode=0)
    on_validation = replace(measures, main=replace(measures.main, title=f"validation {measures.main.heading}"))
    return terminal_table(_summary(validated, part), on_validation)


def _notes(part: PartTables) -> Iterator[str]:
    """What is missing from a part's tables and curves."""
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
            yield f"{measure.column} has no learning curve, since it had no number or was not measured during training."
        elif values.isna().any():
            yield (
                f"The learning curve of {measure.column} leaves out the points without a value. "
                "If it changed after training, only the checkpoints could be scored again."
            )


def _findings(parts: list[PartTables]) -> list[Finding]:
    findings = []
    for name in dict.fromkeys(part.problem for part in parts):
        findings += problem_named(name).findings([part for part in parts if part.problem == name])
    return findings


def _for_all_points(table_of: Callable[[pd.DataFrame, PartTables], pd.DataFrame], part: PartTables) -> pd.DataFrame:
    """For the scenarios of the training, and then for any test points."""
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


def _free_name(name: str, out: dict[str, bytes | str]) -> str:
    """Two of a user's names can give one file name, the more so on a disk that ignores case."""
    taken = {file.lower() for file in out}
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if f"figures/{each}.png".lower() not in taken)


def _render(chart: Chart, labels: list[str], out: dict[str, bytes | str]) -> dict[str, Any]:
    chart = replace(chart, name=_free_name(chart.name, out))
    typeset_formulas(chart.figure, labels)
    png = render(chart.figure, "png")
    chart.figure.set_layout_engine("none")  # The layout is done; doing it again for the PDF is slow.
    out[f"figures/{chart.name}.png"] = png
    out[f"figures/{chart.name}.pdf"] = render(chart.figure, "pdf")
    out[f"figures/{chart.name}.csv"] = csv_text(chart.data)
    wide = chart.figure.get_figwidth() > size_in()[0]
    return {"name": chart.name, "wide": wide, "caption": chart.caption, "png": base64.b64encode(png).decode()}
