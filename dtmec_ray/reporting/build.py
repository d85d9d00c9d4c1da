"""Everything that is made from a run's tables: summaries, figures, LaTeX and the HTML report."""

import base64
import itertools
from dataclasses import replace
from typing import Any

import pandas as pd

from dtmec_ray.core.registry import problem_named
from dtmec_ray.errors import InputError
from dtmec_ray.reporting import tabulate
from dtmec_ray.reporting.charts import all_charts
from dtmec_ray.reporting.findings import Finding
from dtmec_ray.reporting.panels import Chart, report_style
from dtmec_ray.reporting.part_tables import PartTables, split_parts
from dtmec_ray.reporting.report import HEADLINE_ROWS
from dtmec_ray.reporting.statistics import comparisons, idle_keys, once, summarise, swept_keys
from dtmec_ray.reporting.style import COLUMN_IN, render
from dtmec_ray.reporting.tabulate import page_template
from dtmec_ray.runs.folder import CONFIG, VERSIONS, stored_study
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import Tables, csv_text, gather, table_file
from dtmec_ray.studies.jobs import slug


def build_report(store: Store, open_work: dict[Any, int], warning: str) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Rebuild from the run's state if it has one, and else from its CSV files. Returns the fields of a `Report`."""
    study = stored_study(store)
    if study is None:
        raise InputError(f"{store.shown} is not a run folder: it has no {CONFIG}")
    if gathered := gather(store):
        gathered.save(store)
    # Always from the files, so that a folder with only its tables gives the same report.
    tables = Tables.load(store)
    parts = split_parts(tables, study, f"{store.shown}/{table_file(store)}")
    finished = [part for part in parts if len(part.selected)]
    summaries = {part.name: _summary(part) for part in finished}
    shown = {part.name: tabulate.summary_table(summaries[part.name], part.measures) for part in finished}
    findings = _findings(parts)
    with_part = "part" in tables.results
    summary = _stacked(summaries, with_part)

    frames = {
        "summary": summary,
        "comparisons": _stacked({part.name: _comparisons(part) for part in finished}, with_part),
        **{finding.name: finding.rows for finding in findings},
    }
    out: dict[str, bytes | str] = {f"{name}.csv": csv_text(frame) for name, frame in frames.items() if len(frame)}
    for name, table in (shown | {finding.name: finding.table for finding in findings}).items():
        out[f"tables/{slug(name)}.tex"] = tabulate.latex(table)
    with report_style():
        pictures = [_render(chart, out) for chart in all_charts(parts, findings)]
    out["report.html"] = page_template("dtmec_ray.reporting", "report.html").render(
        name=study.name,
        open_work=open_work,
        warnings=[*filter(None, [warning]), *tables.warnings.get("warning", ())],
        about=" ".join(dict.fromkeys(part.measures.about for part in parts)),
        one_episode=any((each["episodes"] == 1).any() for each in summaries.values()),
        findings=findings,
        pictures=pictures,
        summaries=list(shown.items()),
        versions=store.read_json(VERSIONS) or [],
        config=(store.read(CONFIG) or b"").decode(errors="replace"),
    )
    store.each(lambda name: store.write(name, out[name]), out)

    leading = [finding for finding in findings if finding.leads]
    files = [
        table_file(store) or "results.csv",
        *(f"{finding.name}.csv" for finding in leading),
        *(f"figures/{picture['name']}.png" for picture in pictures),
        "report.html",
    ]
    several = len(parts) > 1
    headline = _stacked(shown, several).fillna("")
    if several and leading and len(headline) > HEADLINE_ROWS:
        headline = leading[0].table
    return summary, headline, files


def _findings(parts: list[PartTables]) -> list[Finding]:
    findings = []
    for name in dict.fromkeys(part.problem for part in parts):
        findings += problem_named(name).findings([part for part in parts if part.problem == name])
    return findings


def _summary(part: PartTables) -> pd.DataFrame:
    summary = summarise(part.selected, ["scheme", *swept_keys(part.results)], part.measures)
    return once(summary, idle_keys(part.selected), ["scheme"])


def _comparisons(part: PartTables) -> pd.DataFrame:
    paired = comparisons(part.selected, swept_keys(part.results), part.measures)
    return once(paired, idle_keys(part.selected), ["scheme", "against"])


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


def _render(chart: Chart, out: dict[str, bytes | str]) -> dict[str, Any]:
    chart = replace(chart, name=_free_name(chart.name, out))
    png = render(chart.figure, "png")
    chart.figure.set_layout_engine("none")  # The layout is done; doing it again for the PDF is slow.
    out[f"figures/{chart.name}.png"] = png
    out[f"figures/{chart.name}.pdf"] = render(chart.figure, "pdf")
    out[f"figures/{chart.name}.csv"] = csv_text(chart.data)
    wide = chart.figure.get_figwidth() > COLUMN_IN
    return {"name": chart.name, "wide": wide, "caption": chart.caption, "png": base64.b64encode(png).decode()}
