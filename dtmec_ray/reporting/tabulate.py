"""Tables for people: formatted cells, their LaTeX, and the pages that hold them."""

import math
import re
import textwrap
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from dtmec_ray.config.mathematics import pieces

_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$", "κ": r"$\kappa$", "[": "{[}", "]": "{]}", "\n": " ",
    "µ": r"$\mu$", "*": "{*}", "†": r"$^\dagger$",
    **{character: "\\" + character for character in "&%$#_{}"},
}  # fmt: skip

_SMALLEST_PLAIN = 1e-4  # A smaller number is written with an exponent.
_TYPED_DIGITS = 10
_LEAST_NOTE_WIDTH = 50  # In characters.
_LIKE_SIZE = 100  # Means within this factor of each other are written alike.


@dataclass(frozen=True, eq=False)
class Table:
    """Cells of text."""

    cells: pd.DataFrame
    bold: Collection[tuple[int, int]] = ()  # Rows and columns.
    group_starts: Collection[int] = ()  # Rows with a rule above them.
    labels: Collection[str] = ()  # A study's, whose formulas are mathematics.
    notes: Sequence[str] = ()  # Sentences that stand below it.


def latex(table: Table) -> str:
    """A `tabular` for the booktabs package."""

    def cell(text: object, *, bold: bool = False) -> str:
        escaped = ""
        for piece, is_formula in pieces(str(text), table.labels):
            if is_formula:
                escaped += re.sub(r"(?<!\\)([&%#])", r"\\\1", piece)
            else:
                escaped += "".join(_LATEX.get(character, character) for character in piece)
        escaped = re.sub(r"^-(?=\d)", "$-$", escaped)
        return rf"\textbf{{{escaped}}}" if bold else escaped

    columns = "l" + "r" * (len(table.cells.columns) - 1)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", " & ".join(map(cell, table.cells.columns)) + r" \\"]
    for row, texts in enumerate(table.cells.itertuples(index=False)):
        if row == 0 or row in table.group_starts:
            lines.append(r"\midrule")
        cells = [cell(text, bold=(row, column) in table.bold) for column, text in enumerate(texts)]
        lines.append(" & ".join(cells) + r" \\")
    lines.append(r"\bottomrule")
    # Broken into lines here, since a paragraph would need a package that knows the table's width.
    width = sum(max(len(str(text)) for text in (name, *texts)) + 2 for name, texts in table.cells.items())
    for note in table.notes:
        for line in textwrap.wrap(note, max(width, _LEAST_NOTE_WIDTH), break_long_words=False, break_on_hyphens=False):
            lines.append(rf"\multicolumn{{{len(columns)}}}{{l}}{{\footnotesize {cell(line)}}} \\")
    return "\n".join([*lines, "\\end{tabular}\n"])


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
    return number_text(value) if isinstance(value, float) else str(value)


def number_text(value: float) -> str:
    """A number that was typed keeps its digits, so that two never look alike. One that was drawn gets six."""
    typed = f"{value:.{_TYPED_DIGITS}g}"
    is_typed = typed == f"{value:.{_TYPED_DIGITS + 3}g}"
    return typed if is_typed and float(f"{value:g}") != float(typed) else f"{value:g}"


def plus_minus(mean: float, high: float, rivals: Iterable[float] = ()) -> str:
    """The mean to three significant digits or more, and the half-width of its interval to as many decimals.

    It gets the decimals of any smaller mean among its `rivals`, so that they line up in a column.
    """
    if math.isnan(mean):
        return ""
    half_width = high - mean
    own_size = abs(mean) or abs(half_width)
    size = min([own_size, *(abs(rival) for rival in rivals if abs(rival) > own_size / _LIKE_SIZE)])
    if 0 < size < _SMALLEST_PLAIN:
        form = ".2e"
    elif 0 < size < 0.1:
        form = f".{2 - math.floor(math.log10(size))}f"
    else:
        form = ",.1f" if size >= 10 else ".3f"
    if math.isnan(half_width):
        return f"{mean:{form}}"
    return f"{mean:{form}} ± {half_width:{form}}"
