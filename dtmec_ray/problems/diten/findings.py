"""The paper's claims as a report shows them."""

import functools
import math
from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from dtmec_ray.core.measures import Looks, Measures
from dtmec_ray.problems.diten import claims
from dtmec_ray.problems.diten.claims import COMMON_LEVEL
from dtmec_ray.problems.offloading.base import MISSES
from dtmec_ray.reporting import panels
from dtmec_ray.reporting.charts import Finding
from dtmec_ray.reporting.panels import Chart
from dtmec_ray.reporting.part_tables import PartTables
from dtmec_ray.reporting.result_tables import seeds_text
from dtmec_ray.reporting.statistics import MISSING_SEEDS
from dtmec_ray.reporting.tabulate import plus_minus, value_text

_MORE_EPISODES = "none: needs more test episodes"


def paper_findings(parts: Sequence[PartTables]) -> list[Finding]:
    """The findings for the sub-studies that are named like the paper's shipped studies."""
    results = {part.name: _with_all_seeds(part.results, part) for part in parts}
    curves = {part.name: _with_all_seeds(part.curves, part) for part in parts}
    findings = []
    too_short = {name for name, rows in curves.items() if claims.is_too_short(rows)}
    long_enough = {name: rows for name, rows in results.items() if name not in too_short}
    judged = claims.judge(long_enough, {name: curves[name] for name in long_enough})
    if len(judged):
        findings.append(Finding("claims", "The paper's claims", judged, claims_table(judged), claims.RULE, leads=True))
    rates = claims.convergence_by_rate(curves)
    if len(rates):
        table = convergence_table(rates)
        note = f"{COMMON_LEVEL} {claims.NO_VERDICT}" if "convergence" in too_short else COMMON_LEVEL
        findings.append(Finding("convergence_levels", "Speed of convergence", rates, table, note, leads=True))
    savings = pd.DataFrame(claims.sensitivity(long_enough))
    if len(savings):
        chart = functools.partial(_sensitivity_chart, savings, parts[0].measures)
        findings.append(
            Finding("sensitivity", "Sensitivity of the savings", savings, claims_table(savings), chart=chart)
        )
    return findings


def _with_all_seeds(rows: pd.DataFrame, part: PartTables) -> pd.DataFrame:
    """The rows of the schemes that have all their seeds. No claim is judged on any other."""
    if MISSING_SEEDS not in part.results or rows.empty:
        return rows
    return rows[~rows["scheme"].isin(part.results.loc[part.results[MISSING_SEEDS] > 0, "scheme"])]


def claims_table(judged: pd.DataFrame) -> pd.DataFrame:
    """Rows of `claims.csv` or `sensitivity.csv`."""
    names = [name for name in ("claim", "key", "value", "against") if name in judged]
    table = []
    for row in judged.to_dict("records"):
        cells = {name: value_text(row[name]) for name in names}
        cells["paper"] = "above 0" if math.isnan(row["paper"]) else f"{row['paper']:.0%}"
        cells["ours"] = f"{row['ours']:.1%}"
        has_interval = not math.isnan(row["ours_low"])
        cells["95% interval"] = f"{row['ours_low']:.1%} to {row['ours_high']:.1%}" if has_interval else "one seed"
        cells["misses"] = f"{row['misses']:.2f} vs {row['misses_against']:.2f}"
        if judged["seeds_to_settle"].notna().any():
            cells["seeds to settle"] = (
                _MORE_EPISODES if row["needs_more_episodes"] else seeds_text(row["seeds_to_settle"])
            )
        cells["verdict"] = row["verdict"]
        table.append(cells)
    return pd.DataFrame(table)


def convergence_table(rates: pd.DataFrame) -> pd.DataFrame:
    """Rows of `convergence_levels.csv`."""
    headings = {
        "final_j": "final level (J)",
        "episodes_to_converge": "episodes to its own level",
        "episodes_to_common_level": f"episodes to {rates['common_level_j'].iloc[0]:,.0f} J",
    }
    table = []
    for row in rates.to_dict("records"):
        cells = {"learning rate": value_text(row["training.learning_rate"]), "misses": f"{row['misses']:.2f}"}
        cells |= {heading: plus_minus(row[key], row[f"{key}_high"]) for key, heading in headings.items()}
        table.append(cells)
    return pd.DataFrame(table)


def _sensitivity_chart(savings: pd.DataFrame, measures: Measures, looks: Looks) -> Chart:
    caption = f"Savings of {claims.OURS} along parameters that the paper leaves out. Thin lines are its values."
    return Chart("sensitivity", caption, _sensitivity_figure(savings, claims.OURS, measures, looks), savings)


def _sensitivity_figure(savings: pd.DataFrame, scheme: str, measures: Measures, looks: Looks) -> Figure:
    """The savings of `scheme` along each key, with the paper's values as thin lines."""
    groups = list(savings.groupby("key", sort=False))
    figure, grid = panels.panel_grid(len(groups), strips=True)
    for (key, fractions), (panel, strip) in zip(groups, grid, strict=True):
        assert strip is not None
        rows = fractions.assign(**{column: 100 * fractions[column] for column in ("ours", "ours_high", "paper")})
        panels.draw_lines(panel, rows, "value", "ours", "against", looks)
        for against, line in rows.groupby("against", sort=False):
            look = looks[str(against)]
            panels.error_bars(panel, line["value"], line, "ours", look)
            panel.axhline(line["paper"].iloc[0], color=look.colour, linewidth=0.6, linestyle=look.linestyle)
        panel.set_ylabel("Saving (%)")
        panels.draw_lines(strip, rows, "value", "misses_against", "against", looks)
        panels.draw_lines(strip, rows.drop_duplicates("value").assign(own=scheme), "value", "misses", "own", looks)
        panels.finish_strip(strip, MISSES, pd.concat([rows["misses"], rows["misses_against"]]))
        panels.finish_key_axis(strip, str(key), rows["value"], measures)
    entries = {f"vs {against}": panels.legend_line(looks[against]) for against in savings["against"].unique()}
    panels.add_legend(figure, entries | {scheme: panels.legend_line(looks[scheme])})
    return figure
