"""Tables as LaTeX that pdflatex compiles, and that fits the width of its column or page."""

# ruff: noqa: RUF001 (the signs that look like letters are its subject)
import re
import textwrap
from collections.abc import Collection

from dtmec_ray.config.mathematics import pieces
from dtmec_ray.reporting.tabulate import Table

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
