"""Everything that is made from a run's tables: summaries, figures, LaTeX and the HTML report."""

import base64
from dataclasses import dataclass
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from dtmec_ray.errors import InputError
from dtmec_ray.reporting import claims, tabulate
from dtmec_ray.reporting.charts import behaviour_charts, part_charts
from dtmec_ray.reporting.figures import Chart, sensitivity_figure
from dtmec_ray.reporting.statistics import comparisons, summarise, swept_keys
from dtmec_ray.reporting.style import looks, paper_style, render
from dtmec_ray.runs.folder import CONFIG, VERSIONS, stored_study
from dtmec_ray.runs.records import MANIFEST
from dtmec_ray.runs.status import run_status
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import Tables, csv_text, gather, table_file
from dtmec_ray.studies.jobs import slug

_BEHAVIOUR_PART = "energy_vs_task_size"


@dataclass(frozen=True, eq=False)
class Report:
    """The summary, a short table for the terminal, and the main files written."""

    summary: pd.DataFrame
    headline: pd.DataFrame
    files: list[str]


def build_report(store: Store) -> Report:
    """Rebuild from the run's state if it has one, and else from its CSV files. Needs no Ray."""
    study = stored_study(store)
    if study is None:
        raise InputError(f"{store.shown} is not a run folder: it has no {CONFIG}")
    if gathered := gather(store):
        gathered.save(store)
    # Always from the files, so that a folder with only its tables gives the same report.
    tables = Tables.load(store)
    parts = _by_part(tables.results, study.name)
    summaries, paired = {}, {}
    for name, results in parts.items():
        selected, keys = results[results["selected"]], swept_keys(results)
        if len(selected):
            summaries[name], paired[name] = summarise(selected, ["scheme", *keys]), comparisons(selected, keys)
    summary = _stacked(summaries, "part" in tables.results)
    judged, savings = claims.judge(parts), pd.DataFrame(claims.sensitivity(parts))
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
    for name, frame in written.items():
        if len(frame):
            store.write(f"{name}.csv", csv_text(frame))
    for name, table in (shown | verdicts).items():
        store.write(f"tables/{slug(name)}.tex", tabulate.latex(table))
    with paper_style():
        pictures = [_save(chart, store) for chart in _charts(parts, _by_part(tables.refinement, study.name), savings)]
    states = run_status(store) if store.exists(MANIFEST) else pd.DataFrame({"status": []})
    page = Environment(
        loader=PackageLoader("dtmec_ray.reporting", ""), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    html = page.get_template("report.html").render(
        name=study.name,
        open_work=states[~states["status"].isin(["done", "stopped"])]["status"].value_counts().to_dict(),
        rule=claims.RULE,
        verdicts=verdicts,
        pictures=pictures,
        summaries=shown,
        versions=store.read_json(VERSIONS) or [],
        config=(store.read(CONFIG) or b"").decode(errors="replace"),
    )
    store.write("report.html", html)
    files = [
        table_file(store) or "results.csv",
        *(["claims.csv"] if len(judged) else []),
        *(f"figures/{p['name']}.png" for p in pictures),
        "report.html",
    ]
    headline = verdicts["claims"] if len(parts) > 1 and len(judged) else _stacked(shown, len(parts) > 1).fillna("")
    return Report(summary, headline, files)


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


def _charts(parts: dict[str, pd.DataFrame], rounds: dict[str, pd.DataFrame], savings: pd.DataFrame) -> list[Chart]:
    styles = looks(list(dict.fromkeys(scheme for results in parts.values() for scheme in results["scheme"].unique())))
    charts = [
        chart
        for name, results in parts.items()
        for chart in part_charts(name, results, styles, alone="part" not in results)
    ]
    if len(savings):
        caption = "Savings of paper_ddqn along parameters that the paper leaves out. Thin lines are its values."
        charts.append(Chart("sensitivity", caption, sensitivity_figure(savings, styles), savings))
    name = _BEHAVIOUR_PART if _BEHAVIOUR_PART in parts else next(iter(parts), None)
    if name in rounds:
        charts += behaviour_charts(parts[name], rounds[name], styles)
    return charts


def _save(chart: Chart, store: Store) -> dict[str, Any]:
    png = render(chart.figure, "png")
    chart.figure.set_layout_engine("none")  # The layout is done; doing it again for the PDF is slow.
    store.write(f"figures/{chart.name}.png", png)
    store.write(f"figures/{chart.name}.pdf", render(chart.figure, "pdf"))
    store.write(f"figures/{chart.name}.csv", csv_text(chart.data))
    return {"name": chart.name, "caption": chart.caption, "png": base64.b64encode(png).decode()}
