"""Tables for people: formatted cells, and their LaTeX."""

import math
import re

import pandas as pd

from dtmec_ray.problems.measures import Measure, Measures
from dtmec_ray.reporting.statistics import swept_keys

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$", "κ": r"$\kappa$", "[": "{[}", "]": "{]}", "\n": " ",
    **{character: "\\" + character for character in "&%$#_{}"},
}  # fmt: skip

_GAPS = {
    "gap": "gap to bound",
    "twin_error_gap": "of it, the twin's error",
    "slack_gap": "the bound's slack",
    "policy_gap": "and the policy",
}


def summary_table(summary: pd.DataFrame, measures: Measures) -> pd.DataFrame:
    """The main measure with the half-width of its 95% interval, the other measures, and the gap."""
    keys, main = swept_keys(summary), measures.main
    others = [measure for measure in measures.others if measure.in_table and measure.column in summary]
    gaps = (
        _GAPS if "slack_gap" in summary else _GAPS | {"twin_error_gap": "of it, the twin's error and the bound's slack"}
    )
    return pd.DataFrame(
        {
            "scheme": row["scheme"],
            **{key.partition(".")[2]: _value(row[key]) for key in keys},
            main.heading: plus_minus(row[main.column], row[f"{main.column}_high"]),
            **{measure.heading: _mean(row[measure.column], measure) for measure in others},
            **{heading: percent(row[key]) for key, heading in gaps.items() if key in row},
        }
        for row in summary.to_dict("records")
    )


def _mean(value: float, measure: Measure) -> str:
    return plus_minus(value, math.nan) if measure.decimals is None else f"{value:.{measure.decimals}f}"


def claims_table(claims: pd.DataFrame) -> pd.DataFrame:
    """Rows of `claims.csv` or `sensitivity.csv`."""
    names = [name for name in ("claim", "key", "value", "against") if name in claims]
    return pd.DataFrame(
        {
            **{name: _value(row[name]) for name in names},
            "paper": "above 0" if math.isnan(row["paper"]) else f"{row['paper']:.0%}",
            "ours": f"{row['ours']:.1%}",
            "95% interval": "one seed"
            if math.isnan(row["ours_low"])
            else f"{row['ours_low']:.1%} to {row['ours_high']:.1%}",
            "misses": f"{row['misses']:.2f} vs {row['misses_against']:.2f}",
            **({"seeds to settle": _seeds(row["seeds_to_settle"])} if claims["seeds_to_settle"].notna().any() else {}),
            "verdict": row["verdict"],
        }
        for row in claims.to_dict("records")
    )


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


def _seeds(count: float) -> str:
    return "" if math.isnan(count) else "over 10,000" if math.isinf(count) else f"about {count:,.0f}"


def _value(value: object) -> str:
    if isinstance(value, float) and math.isnan(value):
        return ""
    return f"{value:g}" if isinstance(value, float) else str(value)


def plus_minus(mean: float, high: float) -> str:
    digits = 1 if abs(mean) >= 10 else 3
    return f"{mean:,.{digits}f}" + ("" if math.isnan(high) else f" ± {high - mean:,.{digits}f}")
