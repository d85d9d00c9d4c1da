"""Tables for people: formatted cells, their LaTeX, and the pages that hold them."""

import math
import re

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from dtmec_ray.core.measures import Measure, Measures
from dtmec_ray.reporting.statistics import swept_keys

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$", "κ": r"$\kappa$", "[": "{[}", "]": "{]}", "\n": " ",
    **{character: "\\" + character for character in "&%$#_{}"},
}  # fmt: skip

_SMALLEST_PLAIN = 1e-3  # A smaller number is written with an exponent.


def summary_table(summary: pd.DataFrame, measures: Measures) -> pd.DataFrame:
    """The main measure with the half-width of its 95% interval, the other measures, and the gap."""
    main = measures.main
    others = [measure.in_summary for measure in measures.others if measure.in_table]
    gaps = {"gap": "gap to bound"}
    for parts in measures.gap_splits:
        if all(part.column in summary for part in parts):
            gaps |= {part.column: part.heading for part in parts}
            break
    table = []
    for row in summary.to_dict("records"):
        cells = {"scheme": row["scheme"]}
        cells |= {key.partition(".")[2]: value_text(row[key]) for key in swept_keys(summary)}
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


def page_template(package: str, name: str) -> Template:
    """An HTML template in a package's folder. Every value is escaped, so that users' text stays text."""
    pages = Environment(loader=PackageLoader(package, ""), autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return pages.get_template(name)


def percent(value: float) -> str:
    return "" if math.isnan(value) else f"{round(value, 3) + 0.0:.1%}"


def value_text(value: object) -> str:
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
