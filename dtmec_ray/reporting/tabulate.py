"""Tables for people: formatted cells, and their LaTeX."""

import math
import re

import pandas as pd

from dtmec_ray.problems.measures import Measure, Measures
from dtmec_ray.reporting.intervals import MOST_SEEDS
from dtmec_ray.reporting.statistics import swept_keys

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$", "κ": r"$\kappa$", "[": "{[}", "]": "{]}", "\n": " ",
    **{character: "\\" + character for character in "&%$#_{}"},
}  # fmt: skip

_SMALLEST_PLAIN = 1e-3  # A smaller number is written with an exponent.
_GAPS = {
    "gap": "gap to bound",
    "twin_error_gap": "of it, the twin's error",
    "slack_gap": "the bound's slack",
    "policy_gap": "and the policy",
}


def summary_table(summary: pd.DataFrame, measures: Measures) -> pd.DataFrame:
    """The main measure with the half-width of its 95% interval, the other measures, and the gap."""
    main = measures.main
    others = [measure.in_summary for measure in measures.others if measure.in_table]
    gaps = dict(_GAPS)
    if "slack_gap" not in summary:
        gaps["twin_error_gap"] = "of it, the twin's error and the bound's slack"
    table = []
    for row in summary.to_dict("records"):
        cells = {"scheme": row["scheme"]}
        cells |= {key.partition(".")[2]: _value(row[key]) for key in swept_keys(summary)}
        cells[main.heading] = plus_minus(row[main.column], row[f"{main.column}_high"])
        cells |= {measure.heading: _mean(row[measure.column], measure) for measure in others if measure.column in row}
        cells |= {heading: percent(row[key]) for key, heading in gaps.items() if key in row}
        table.append(cells)
    return pd.DataFrame(table)


def _mean(value: float, measure: Measure) -> str:
    """With the measure's own decimals, unless those would hide the value."""
    if measure.decimals is None or 0 < abs(value) < 10**-measure.decimals:
        return plus_minus(value, math.nan)
    return f"{value:.{measure.decimals}f}"


def claims_table(claims: pd.DataFrame) -> pd.DataFrame:
    """Rows of `claims.csv` or `sensitivity.csv`."""
    names = [name for name in ("claim", "key", "value", "against") if name in claims]
    table = []
    for row in claims.to_dict("records"):
        cells = {name: _value(row[name]) for name in names}
        cells["paper"] = "above 0" if math.isnan(row["paper"]) else f"{row['paper']:.0%}"
        cells["ours"] = f"{row['ours']:.1%}"
        has_interval = not math.isnan(row["ours_low"])
        cells["95% interval"] = f"{row['ours_low']:.1%} to {row['ours_high']:.1%}" if has_interval else "one seed"
        cells["misses"] = f"{row['misses']:.2f} vs {row['misses_against']:.2f}"
        if claims["seeds_to_settle"].notna().any():
            cells["seeds to settle"] = _seeds(row["seeds_to_settle"], row["needs_more_episodes"])
        cells["verdict"] = row["verdict"]
        table.append(cells)
    return pd.DataFrame(table)


def convergence_table(rates: pd.DataFrame) -> pd.DataFrame:
    """Rows of `convergence.csv`."""
    headings = {
        "final_j": "final level (J)",
        "episodes_to_converge": "episodes to its own level",
        "episodes_to_common_level": f"episodes to {rates['common_level_j'].iloc[0]:,.0f} J",
    }
    table = []
    for row in rates.to_dict("records"):
        cells = {"learning rate": _value(row["training.learning_rate"]), "misses": f"{row['misses']:.2f}"}
        cells |= {heading: plus_minus(row[key], row[f"{key}_high"]) for key, heading in headings.items()}
        table.append(cells)
    return pd.DataFrame(table)


def latex(table: pd.DataFrame) -> str:
    """A `tabular` for the booktabs package, with every cell as plain text."""

    def line(cells: list[object]) -> str:
        return " & ".join(re.sub(r"[\s\S]", lambda m: _LATEX.get(m[0], m[0]), str(cell)) for cell in cells) + r" \\"

    columns = "l" + "r" * (len(table.columns) - 1)
    body = [line(list(row)) for row in table.itertuples(index=False)]
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            line(list(table.columns)),
            r"\midrule",
            *body,
            r"\bottomrule",
            "\\end{tabular}\n",
        ]
    )


def percent(value: float) -> str:
    return "" if math.isnan(value) else f"{round(value, 3) + 0.0:.1%}"


def _seeds(count: float, needs_more_episodes: bool) -> str:
    if needs_more_episodes:
        return "none: needs more test episodes"
    if math.isinf(count):
        return f"over {MOST_SEEDS:,}"
    return "" if math.isnan(count) else f"about {count:,.0f}"


def _value(value: object) -> str:
    if isinstance(value, float) and math.isnan(value):
        return ""
    return f"{value:g}" if isinstance(value, float) else str(value)


def plus_minus(mean: float, high: float) -> str:
    """The mean to three significant digits or more, and the half-width of its interval to as many decimals."""
    if math.isnan(mean):
        return ""
    half_width = high - mean
    size = abs(mean) or abs(half_width)
    if 0 < size < _SMALLEST_PLAIN:
        form = ".2e"
    elif 0 < size < 0.1:
        form = f".{2 - math.floor(math.log10(size))}f"
    else:
        form = ",.1f" if size >= 10 else ".3f"
    if math.isnan(half_width):
        return f"{mean:{form}}"
    return f"{mean:{form}} ± {half_width:{form}}"
