"""Which column of a table holds what: by its header, or as the user's `columns` say."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dtmec_ray.config.schema import suggestion
from dtmec_ray.config.units import FEET
from dtmec_ray.errors import InputError

# Each field that a reader wants, and the header names that can stand for it, best first.
Wanted = Mapping[str, Sequence[str]]
# What a file holds: a name or None for each column in turn, or the header of each name.
Columns = Sequence[str | None] | Mapping[str, str]
_UNIT_SUFFIX = re.compile(
    r"(.+?)(?:\s*[(\[【]\s*(.+?)\s*[)\]】]|(?<!per)[_ ](k?m|ft|feet|[mun]?s|sec|deg|[kmg]?bits?|[kmg]?bytes|[kmg]b))",
    re.I,
)


class Found(NamedTuple):
    """A field's column, and the unit that its name gives."""

    column: int
    unit: str


class MissingColumnsError(InputError):
    """A row is not the header. `matched` says how near it came."""

    def __init__(self, message: str, matched: int = 0) -> None:
        super().__init__(message)
        self.matched = matched


def find_columns(header: Sequence[str], layouts: Sequence[Wanted], named: Mapping[str, str]) -> dict[str, Found]:
    """The columns of the first layout that fits. `named` gives the header of some fields, and wins."""
    readings = [(name, Found(index, unit)) for index, cell in enumerate(header) for name, unit in _readings(cell)]
    misfits: list[tuple[list[str], int]] = []  # For each layout, its missing names and how many fields it found.
    for wanted, given in _fitting(layouts, list(named)):
        hits = {}
        for field, (key, unit) in given.items():
            same = [found for name, found in readings if name == _plain(named[key])]
            exact = [found for found in same if header[found.column] == named[key]]
            hits[field] = [Found(i, _unit(key, unit, header[i], own)) for i, own in exact or same]
        taken = {found.column for some in hits.values() for found in some}
        for field in wanted.keys() - given:
            by_name = (
                [f for n, f in readings if n == _plain(name) and f.column not in taken] for name in wanted[field]
            )
            hits[field] = next(filter(None, by_name), [])
        missing = [named[given[f][0]] if f in given else wanted[f][0] for f in wanted if not hits[f]]
        if not missing:
            for field, found in hits.items():
                if len({index for index, _ in found}) > 1:
                    raise InputError(f"duplicate column '{header[found[-1].column]}' for {field}")
            return {field: hits[field][0] for field in wanted}
        misfits.append((missing, len(wanted) - len(missing)))
    # Name what the nearest layout lacks: the one with the fewest missing fields, and then the most found.
    missing, matched = min(misfits, key=lambda misfit: (len(misfit[0]), -misfit[1]))
    shown = ", ".join(f"'{cell:.30}'" for cell in header[:30] if cell)
    raise MissingColumnsError(f"no column for {' or '.join(missing)} among the headers {shown}", matched)


def place_columns(names: Sequence[str | None], layouts: Sequence[Wanted]) -> dict[str, Found]:
    """The columns of a file without a header, from a name for each."""
    fitting = _fitting(layouts, [name for name in names if name is not None])
    wanted, given = min(fitting, key=lambda fit: len(fit[0]))
    if missing := [wanted[field][0] for field in wanted if field not in given]:
        raise InputError(f"columns: {missing[0]} is missing")
    return {field: Found(names.index(given[field][0]), given[field][1]) for field in wanted}


def _fitting(layouts: Sequence[Wanted], keys: list[str]) -> list[tuple[Wanted, dict[str, tuple[str, str]]]]:
    """The layouts that have a field for each of `keys`, and for those fields the key and its unit."""

    def field_of(key: str, wanted: Wanted) -> tuple[str, str] | None:
        hits = ((f, unit) for name, unit in _readings(key) for f in wanted if name in map(_plain, wanted[f]))
        return next(hits, None)

    for key in keys:
        if not any(field_of(key, wanted) for wanted in layouts):
            known = dict.fromkeys(names[0] for wanted in layouts for names in wanted.values())
            raise InputError(f"columns: unknown name '{key}'; {suggestion(key, known)}")
    given = [{hit[0]: (key, hit[1]) for key in keys if (hit := field_of(key, wanted))} for wanted in layouts]
    if fitting := [(wanted, some) for wanted, some in zip(layouts, given, strict=True) if len(some) == len(keys)]:
        return fitting
    raise InputError(f"columns: {', '.join(keys)} name one thing twice, or mix metres and degrees")


def _unit(key: str, unit: str, header: str, own: str) -> str:
    own = own or _readings(header)[0][1]
    if unit and own and unit.lower() != own.lower():
        raise InputError(f"columns: {key} is in {unit}, but its header '{header}' says {own}")
    return own or unit


def _readings(cell: str) -> list[tuple[str, str]]:
    """A header as a name with a unit, if it can be one, and as a name alone."""
    text = " ".join(unicodedata.normalize("NFKC", cell).split())
    split = _UNIT_SUFFIX.fullmatch(text) if len(text) < 100 else None
    if split is None:
        return [(_plain(text), "")]
    unit = split[2] or split[3]
    return [(_plain(split[1]), FEET[0] if unit.lower() in FEET else unit), (_plain(text), "")]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)).lower()
