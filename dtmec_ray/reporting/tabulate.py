"""Tables for people: formatted cells, and the pages that hold them."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

_SMALLEST_PLAIN = 1e-4  # A smaller number is written with an exponent.
_TYPED_DIGITS = 10
_MOST_EXTRA_DECIMALS = 3
_LIKE_SIZE = 100  # Means within this factor of each other are written alike.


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
