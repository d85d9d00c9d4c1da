"""Tables for people: formatted cells, as HTML and as LaTeX that fits the width of its column or page."""

import math

# ruff: noqa: RUF001 (the signs that look like letters are its subject)
import re
import textwrap
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from dtmec_ray.studies.figure_keys import pieces

_SMALLEST_PLAIN = 1e-4  # A smaller number is written with an exponent.
_TYPED_DIGITS = 10
_MOST_EXTRA_DECIMALS = 3
_LIKE_SIZE = 100  # Means within this factor of each other are written alike.
_TEXT = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "\n": " ", "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}  # fmt: skip
_COMMANDS = {
    "αβγδεϵζηθϑικλμµνξπρσςτυφϕχψω": "alpha beta gamma delta varepsilon epsilon zeta eta theta vartheta iota kappa "
    "lambda mu mu nu xi pi rho sigma varsigma tau upsilon varphi phi chi psi omega",
    "ΓΔ∆ΘΛΞΠΣΥΦΨΩ": "Gamma Delta Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
    "±∓×÷⋅∗≤≥≠≈≡∼≃∝≪≫": "pm mp times div cdot ast leq geq neq approx equiv sim simeq propto ll gg",
    "∞∈∉⊂⊆∪∩∅∀∃∑∏∫∂∇√ℓ‖": "infty in notin subset subseteq cup cap emptyset forall exists sum prod int partial nabla "
    "surd ell Vert",
    "→←↑↓↔⇒": "rightarrow leftarrow uparrow downarrow leftrightarrow Rightarrow",
}  # fmt: skip
_MATHEMATICS = {
    **{
        sign: f"\\{name}" for signs, names in _COMMANDS.items() for sign, name in zip(signs, names.split(), strict=True)
    },
    **{sign: rf"\mathrm{{{like}}}" for sign, like in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)},
    **{sign: f"^{plain}" for sign, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)},
    **{sign: f"_{digit}" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "†": r"^\dagger",
    "′": "'",
    "\N{MINUS SIGN}": "-",
    "\N{OHM SIGN}": r"\Omega",
}
_COLUMN_WIDTH = 50  # About this many characters fit across a column of IEEEtran.
_LEAST_HEADING_WIDTH = 12
_BEGIN = r"\begingroup\sbox0{%"
_END = r"""}\ifdim\wd0>\linewidth\ifdefined\resizebox\resizebox{\linewidth}{!}{\usebox0}%
\else\usebox0\fi\else\usebox0\fi\endgroup
"""


@dataclass(frozen=True, eq=False)
class Table:
    """Cells of text."""

    cells: pd.DataFrame
    bold: Collection[tuple[int, int]] = ()  # Rows and columns.
    group_starts: Collection[int] = ()  # Rows with a rule above them.
    labels: Collection[str] = ()  # The study's labels. Their formulas are typeset.
    notes: Sequence[str] = ()  # Sentences below the table.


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
    """Format a swept value. A typed number keeps its digits, so two never look alike. A sampled one gets six."""
    typed = f"{value:.{_TYPED_DIGITS}g}"
    is_typed = typed == f"{value:.{_TYPED_DIGITS + 3}g}"
    return typed if is_typed and float(f"{value:g}") != float(typed) else f"{value:g}"


def plus_minus(
    mean: float, high: float, rivals: Iterable[float] = (), *, decimals: int | None = None, digits: int | None = None
) -> str:
    """The mean, and the half-width of its interval to as many decimals.

    Args:
        mean: The value.
        high: The upper limit of its interval; NaN for none.
        rivals: The other means in its column. It gets enough decimals to distinguish them all.
        decimals: The decimal places, unless they would hide the mean. The default gives three significant digits.
        digits: The exact number of significant digits.
    """
    if math.isnan(mean):
        return ""
    half_width = high - mean
    shown = [mean] if math.isnan(half_width) else [mean, half_width]
    own_size = abs(mean) or abs(half_width)
    alike = [rival for rival in rivals if abs(rival) > own_size / _LIKE_SIZE]
    size = own_size if digits else min([own_size, *map(abs, alike)])
    if decimals is not None and not digits and not 0 < abs(mean) < 10**-decimals:
        form = f".{_telling_apart([mean, *alike], decimals)}f"
    elif 0 < size < _SMALLEST_PLAIN:
        scaled = [each / 10 ** math.floor(math.log10(size)) for each in (mean, *alike)]
        form = f".{digits - 1 if digits else _telling_apart(scaled, 2)}e"
    elif digits:
        places = digits - 1 - (math.floor(math.log10(size)) if 0 < size < math.inf else 0)
        shown = [round(value, places) for value in shown]
        form = f",.{max(places, 0)}f"
    else:
        usual = 2 - math.floor(math.log10(size)) if 0 < size < 0.1 else (1 if size >= 10 else 3)
        form = f",.{_telling_apart([mean, *alike], usual)}f"
    return " ± ".join(f"{value:{form}}" for value in shown)


def _telling_apart(means: list[float], usual: int) -> int:
    """The decimals at which different means look different, and at which no other rate looks like 1 or 100%."""
    wholes = [whole for whole in (1, 100) if any(mean < whole for mean in means)]

    def distinct(decimals: int) -> int:
        return len({round(value, decimals) for value in (*means, *wholes)})

    most = usual + _MOST_EXTRA_DECIMALS
    return next((decimals for decimals in range(usual, most) if distinct(decimals) >= distinct(most)), most)


def latex(table: Table) -> str:
    """A `tabular` for the package booktabs. With the package graphicx, one that is too wide is scaled down."""
    widths = [max(len(str(text)) for text in texts) for _, texts in table.cells.items()]
    headings = [[str(name)] for name in table.cells.columns]
    if _width(headings, widths) > _COLUMN_WIDTH:
        headings = [_broken(name, width) for (name,), width in zip(headings, widths, strict=True)]
    columns = "l" + "r" * (len(widths) - 1)
    head = []
    for heading, side in zip(headings, columns, strict=True):
        texts = [_escaped(line, table.labels) for line in heading]
        head.append(texts[0] if len(texts) == 1 else rf"\shortstack[{side}]{{" + r"\\".join(texts) + "}")
    lines = [_BEGIN, rf"\begin{{tabular}}{{{columns}}}", r"\toprule", " & ".join(head) + r" \\"]
    for row, values in enumerate(table.cells.itertuples(index=False)):
        if row == 0 or row in table.group_starts:
            lines.append(r"\midrule")
        texts = [_escaped(str(value), table.labels) for value in values]
        cells = [rf"\textbf{{{text}}}" if (row, column) in table.bold else text for column, text in enumerate(texts)]
        lines.append(" & ".join(cells) + r" \\")
    lines.append(r"\bottomrule")
    # Notes are broken into lines here, since a paragraph would need a package that knows the table's width.
    width = max(_width(headings, widths), _COLUMN_WIDTH)
    for note in table.notes:
        for line in textwrap.wrap(note, width, break_long_words=False, break_on_hyphens=False):
            lines.append(rf"\multicolumn{{{len(columns)}}}{{l}}{{\footnotesize {_escaped(line, table.labels)}}} \\")
    return "\n".join([*lines, r"\end{tabular}%", _END])


def _width(headings: list[list[str]], widths: list[int]) -> int:
    """The table's width in characters."""
    return sum(max([width, *map(len, heading)]) + 2 for heading, width in zip(headings, widths, strict=True))


def _broken(heading: str, width: int) -> list[str]:
    """Break a heading into lines. A label with a formula is not broken, or it would not be recognised as a label."""
    if "$" in heading:
        return [heading]
    lines = textwrap.wrap(heading, max(width, _LEAST_HEADING_WIDTH), break_long_words=False, break_on_hyphens=False)
    return lines or [heading]


def _escaped(text: str, labels: Collection[str]) -> str:
    escaped = ""
    for piece, is_formula in pieces(text, labels):
        if is_formula:
            signs = (f"{{{_MATHEMATICS[sign]}}}" if sign in _MATHEMATICS else sign for sign in piece)
            escaped += re.sub(r"(?<!\\)([&%#])", r"\\\1", "".join(signs))
        else:
            signs = (f"${_MATHEMATICS[sign]}$" if sign in _MATHEMATICS else _TEXT.get(sign, sign) for sign in piece)
            escaped += "".join(signs)
    return re.sub(r"^-(?=\d)", "$-$", escaped)
