"""Quantities as papers write them: `100 MHz`, `-60 dBm`, `50 Mbit`."""

import math
import re
import unicodedata
from decimal import Decimal

FEET = ("ft", "feet", "foot")
_PREFIXES = {
    "n": "1e-9",
    "u": "1e-6",
    "µ": "1e-6",
    "μ": "1e-6",
    "m": "1e-3",
    "": "1",
    "k": "1e3",
    "K": "1e3",
    "M": "1e6",
    "G": "1e9",
}


def _prefixed(symbol: str, prefixes: str, scale: int = 1) -> dict[str, Decimal]:
    return {p + symbol: Decimal(_PREFIXES[p]) * scale for p in ("", *prefixes)}


_BITS = {
    name: factor
    for symbol, scale in (("bit", 1), ("bits", 1), ("b", 1), ("B", 8), ("byte", 8), ("bytes", 8))
    for name, factor in _prefixed(symbol, "kKMG", scale).items()
}
# For each base unit, the factor from every spelling of it. Decimal keeps `0.1 GHz` exact.
_UNITS: dict[str, dict[str, Decimal]] = {
    "Hz": _prefixed("Hz", "kKMG"),
    "W": _prefixed("W", "nuµμmk"),
    "J": _prefixed("J", "uµμmkM") | {"Wh": Decimal(3600)},
    "s": _prefixed("s", "nuµμm")
    | dict.fromkeys(("sec", "seconds"), Decimal(1))
    | {"min": Decimal(60), "h": Decimal(3600)},
    "m": _prefixed("m", "k") | dict.fromkeys(("metres", "meters"), Decimal(1)) | dict.fromkeys(FEET, Decimal("0.3048")),
    "m/s": {"m/s": Decimal(1), "km/h": 1 / Decimal("3.6")},
    "rad": {"rad": Decimal(1), "deg": Decimal(math.pi) / 180, "°": Decimal(math.pi) / 180},
    "deg": {"deg": Decimal(1), "degree": Decimal(1), "degrees": Decimal(1), "°": Decimal(1)},
    "bit": _BITS,
    "Mbit": {name: factor / 1_000_000 for name, factor in _BITS.items()},
    "gain": {},
    "dB": {"dB": Decimal(1)},
    "": {"cycles/bit": Decimal(1)},
}
_DECIBELS = {"W": {"dbm": -30.0, "dbw": 0.0}, "gain": {"db": 0.0}}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[ '\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+(?![\d:/-])")
# A mark is surely a thousands separator if the other mark follows it, or if it occurs twice.
GROUPED_BY = {
    ",": r"^[-+]?[1-9]\d{0,2}((,\d{3})+\.\d+|(,\d{3}){2,})($|[^\d.,])",
    ".": r"^[-+]?[1-9]\d{0,2}((\.\d{3})+,\d+|(\.\d{3}){2,})($|[^\d.,])",
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\d\s.,][^\d]*)?")


# Unit symbols by the lower-case suffix of a name.
_SYMBOLS = {
    symbol.lower(): symbol
    for symbol in (
        "Hz", "kHz", "MHz", "GHz", "W", "mW", "kW", "dB", "dBm", "J", "mJ", "kJ", "Wh", "kWh", "s", "ms", "m", "km",
        "kg", "rad", "deg", "bit", "bits", "kbit", "Mbit", "Gbit", "bytes", "kB", "MB", "GB", "cycles",
    )
} | {
    "us": "µs", "mps": "m/s", "kmh": "km/h", "bps": "bit/s", "kbps": "kbit/s", "mbps": "Mbit/s", "gbps": "Gbit/s",
    "pct": "%", "percent": "%",
}  # fmt: skip
_ACRONYMS = {"aoi": "AoI", "qos": "QoS", "qoe": "QoE", "uavs": "UAVs"} | {
    word: word.upper() for word in ("cpu", "uav", "snr", "sinr", "mec")
}


def spelled_out(name: str) -> tuple[str, str]:
    """Split a name into words and a unit: `bandwidth_mhz` gives "bandwidth" and "MHz"."""
    words = [word for word in name.split("_") if word] or [name]
    unit = ""
    if len(words) > 1 and words[-1].lower() in _SYMBOLS and words[-2] not in ("per", "num", "n"):
        unit = _SYMBOLS[words.pop().lower()]
    return " ".join(_ACRONYMS.get(word, word) for word in words), unit


def plain_number(text: str) -> str:
    """`text` with full-width characters made ordinary, and no spaces or apostrophes between thousands."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    text = text.strip()
    if spaced := _SPACED.match(text):
        return re.sub("[ '\N{RIGHT SINGLE QUOTATION MARK}]", "", spaced[0]) + text[spaced.end() :]
    return text


def _thousands_mark(text: str) -> str:
    """The thousands separator of an unambiguous number such as `1,234.5`; otherwise an empty string."""
    return next((mark for mark, pattern in GROUPED_BY.items() if re.match(pattern, text)), "")


def is_unit(text: str) -> bool:
    """Whether `text` is a known unit of any quantity."""
    return any(text.lower() == name.lower() for names in _UNITS.values() for name in names)


def parse_quantity(text: str, unit: str, assumed: str = "") -> float:
    """The value of `text` in `unit`. A bare number is in `assumed`, or else in `unit`."""
    plain = plain_number(text)
    if "," in plain and (mark := _thousands_mark(plain)):
        plain = plain.replace(mark, "").replace(",", ".")
    match = _QUANTITY.fullmatch(plain)
    if match is None:
        hint = "; write a decimal point and no thousands separator" if "," in text else ""
        raise ValueError(f"'{text}' is not a finite number{hint}")
    number = match[1]
    written = match[2] or assumed
    offset_db = _DECIBELS.get(unit, {}).get(written.lower())
    if not written:
        value = float(number)
    elif offset_db is not None:
        value = 10 ** min((float(number) + offset_db) / 10, 300)
    else:
        value = float(Decimal(number) * unit_factor(written, unit))
    if not math.isfinite(value):
        raise ValueError(f"'{text}' is not a finite number")
    return value


def unit_factor(written: str, unit: str) -> Decimal:
    """The factor from the `written` unit to `unit`. Letter case matters only where it changes the meaning."""
    known = _UNITS[unit]
    if written in known:
        return known[written]
    alike = {name: factor for name, factor in known.items() if name.lower() == written.lower()}
    # For watts and joules, `m` (milli) may be a mistyped `M` (mega).
    if len(set(alike.values())) == 1 and not (unit in ("W", "J") and written[0] in "mM"):
        return next(iter(alike.values()))
    if alike:
        raise ValueError(f"the unit '{written}' is ambiguous; write {' or '.join(alike)}")
    expected = {"": "a plain number", "gain": "a plain number or dB", "W": "W, mW or dBm"}
    raise ValueError(f"the unit '{written}' does not fit here; expected {expected.get(unit, unit)}")
