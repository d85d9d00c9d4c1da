"""Everything that is made from a run's tables: summaries, figures, LaTeX and the HTML report."""

import base64
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from dtmec_ray.drawing.style import COLUMN_IN, looks, paper_style, render
from dtmec_ray.errors import InputError
from dtmec_ray.problems.registry import problem_of
from dtmec_ray.reporting import claims, tabulate
from dtmec_ray.reporting.charts import behaviour_charts, part_charts
from dtmec_ray.reporting.convergence import learning_curves, name_allocations
from dtmec_ray.reporting.figures import Chart, sensitivity_figure
from dtmec_ray.reporting.statistics import comparisons, idle_keys, once, summarise, swept_keys
from dtmec_ray.runs.folder import CONFIG, VERSIONS, stored_study
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import Tables, csv_text, gather, table_file
from dtmec_ray.studies.jobs import slug

_BEHAVIOUR_PART = "energy_vs_task_size"


def build_report(store: Store, open_work: dict[Any, int], doubt: str) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Rebuild from the run's state if it has one, and else from its CSV files. Returns the fields of a `Report`."""
    study = stored_study(store)
    if study is None:
        raise InputError(f"{store.shown} is not a run folder: it has no {CONFIG}")
    if gathered := gather(store):
        gathered.save(store)
    # Always from the files, so that a folder with only its tables gives the same report.
    tables = Tables.load(store)
    parts = _by_part(tables.results, study.name)
    curves = _by_part(learning_curves(tables), study.name)
    summaries, paired = {}, {}
    for name, results in parts.items():
        selected, keys = results[results["selected"]], swept_keys(results)
        if len(selected):
            idle = idle_keys(selected)
            summaries[name] = once(summarise(selected, ["scheme", *keys]), idle, ["scheme"])
            paired[name] = once(comparisons(selected, keys), idle, ["scheme", "against"])
    summary = _stacked(summaries, "part" in tables.results)
    judged, savings = claims.judge(parts, curves), pd.DataFrame(claims.sensitivity(parts))
    shown = {name: tabulate.summary_table(frame) for name, frame in summaries.items()}
    verdicts = {
        name: tabulate.claims_table(frame)
        for name, frame in (("claims", judged), ("sensitivity", savings))
        if len(frame)
    }

    written = {
        "summary": summary,
        "comparisons": _stacked(paired, "part" in tables.results),
        "claims": judged,
        "sensitivity": savings,
    }
    out: dict[str, bytes | str] = {f"{name}.csv": csv_text(frame) for name, frame in written.items() if len(frame)}
    out |= {f"tables/{slug(name)}.tex": tabulate.latex(table) for name, table in (shown | verdicts).items()}
    for name, part in study.parts.items():
        if (key := name or study.name) in curves:
            curves[key] = name_allocations(curves[key], part)
    with paper_style():
        pictures = [_render(chart, out) for chart in _charts(parts, curves, tables, study.name, savings)]
    page = Environment(
        loader=PackageLoader("dtmec_ray.reporting", ""), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    html = page.get_template("report.html").render(
        name=study.name,
        open_work=open_work,
        doubt=doubt,
        objective=" ".join(dict.fromkeys(problem_of(part.scenario).about for part in study.parts.values())),
        rule=claims.RULE,
        verdicts=verdicts,
        pictures=pictures,
        summaries=shown,
        versions=store.read_json(VERSIONS) or [],
        config=(store.read(CONFIG) or b"").decode(errors="replace"),
    )
    out["report.html"] = html
    store.each(lambda name: store.write(name, out[name]), out)
    files = [
        table_file(store) or "results.csv",
        *(["claims.csv"] if len(judged) else []),
        *(f"figures/{p['name']}.png" for p in pictures),
        "report.html",
    ]
    headline = verdicts["claims"] if len(parts) > 1 and len(judged) else _stacked(shown, len(parts) > 1).fillna("")
    return summary, headline, files


def _by_part(frame: pd.DataFrame, study_name: str) -> dict[str, pd.DataFrame]:
    if frame.empty:
        return {}
    return (
        {str(name): rows for name, rows in frame.groupby("part", sort=False)}
        if "part" in frame
        else {study_name: frame}
    )


def _stacked(frames: dict[str, pd.DataFrame], with_part: bool) -> pd.DataFrame:
    if not frames:
        return pd.DataFrame()
    stacked = pd.concat(frames, names=["part"]).reset_index("part", drop=not with_part).reset_index(drop=True)
    first = [column for column in ("part", "scheme", *swept_keys(stacked)) if column in stacked]
    return stacked[first + [column for column in stacked if column not in first]]


def _charts(
    parts: dict[str, pd.DataFrame], curves: dict[str, pd.DataFrame], tables: Tables, study: str, savings: pd.DataFrame
) -> list[Chart]:
    styles = looks(list(dict.fromkeys(scheme for results in parts.values() for scheme in results["scheme"].unique())))
    charts = [
        chart
        for name, results in parts.items()
        for chart in part_charts(name, results, curves.get(name), styles, alone="part" not in results)
    ]
    if len(savings):
        caption = "Savings of paper_ddqn along parameters that the paper leaves out. Thin lines are its values."
        charts.append(Chart("sensitivity", caption, sensitivity_figure(savings, styles), savings))
    name = _BEHAVIOUR_PART if _BEHAVIOUR_PART in parts else next(iter(parts), None)
    rounds, validation = (_by_part(frame, study) for frame in (tables.refinement, tables.validation))
    if name in rounds:
        charts += behaviour_charts(parts[name], rounds[name], validation.get(name), styles)
    return charts


def _render(chart: Chart, out: dict[str, bytes | str]) -> dict[str, Any]:
    png = render(chart.figure, "png")
    chart.figure.set_layout_engine("none")  # The layout is done; doing it again for the PDF is slow.
    out[f"figures/{chart.name}.png"] = png
    out[f"figures/{chart.name}.pdf"] = render(chart.figure, "pdf")
    out[f"figures/{chart.name}.csv"] = csv_text(chart.data)
    wide = chart.figure.get_figwidth() > COLUMN_IN
    return {"name": chart.name, "wide": wide, "caption": chart.caption, "png": base64.b64encode(png).decode()}
