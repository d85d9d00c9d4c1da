"""Formulas in a study's labels. No other text of the user's is read as a formula."""

import functools
import re
from collections.abc import Collection

_FORMULA = re.compile(r"(\$[^$\n]+\$)")


def pieces(text: str, labels: Collection[str]) -> list[tuple[str, bool]]:
    """Split a text into pieces, each with whether it is a formula. Only the `labels` within it can hold formulas."""
    with_formulas = sorted((label for label in labels if _FORMULA.search(label)), key=len, reverse=True)
    if not with_formulas:
        return [(text, False)]
    found = []
    for stretch in re.split(f"({'|'.join(map(re.escape, with_formulas))})", text):
        if stretch in with_formulas:
            found += [(piece, _is_readable(piece)) for piece in _FORMULA.split(stretch)]
        else:
            found.append((stretch, False))
    return found


def unreadable_formulas(label: str) -> list[str]:
    return [formula for formula in _FORMULA.findall(label) if not _is_readable(formula)]


@functools.cache
def _is_readable(piece: str) -> bool:
    """Whether Matplotlib can parse it. Its parser has no file commands, so such a formula is safe in LaTeX too."""
    if not _FORMULA.fullmatch(piece) or piece.endswith("\\$") or "^^" in piece:
        return False
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(piece)
    except (ValueError, RecursionError):
        return False
    return True
