"""Plans and routes that were made elsewhere, from CSV as any program or spreadsheet saves it."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.config.schema import suggestion
from dtmec_ray.errors import InputError, warn
from dtmec_ray.problems.offloading.data_files.table_files import read_table
from dtmec_ray.problems.offloading.data_files.tables import BLANKS, Table
from dtmec_ray.problems.offloading.instance import Instance, Mode
from dtmec_ray.problems.offloading.plan import OUTCOMES, Plan

_SAME_PLACE_M = 1e-6
_ROUNDED_M = 0.5
_AIR = (Mode.UAV, Mode.RELAY)
_OFFLOADED = (Mode.DEVICE, *_AIR)
# The modes to which each column applies.
_TARGETS = {"device": (Mode.DEVICE,), "hover_point": _AIR, "uav": _AIR}
_SETTINGS = {
    "tx_power_w": ("W", _OFFLOADED),
    "relay_power_w": ("W", (Mode.RELAY,)),
    "cpu_hz": ("Hz", (Mode.LOCAL, Mode.DEVICE, Mode.UAV)),
}
_TRUE = ("true", "1", "1.0", "yes", "t", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "истина")
_FALSE = ("false", "0", "0.0", "no", "f", "falsch", "faux", "falso", "onwaar", "ложь")
_MODES = {mode.name.lower(): int(mode) for mode in Mode}


def read_plan(path: Path, instance: Instance) -> tuple[Plan, Ints]:
    """The plan as far as the file gives it, without a route, and the line of each task. Rows may be in any order."""
    amounts = {name: (name, name.rpartition("_")[0]) for name in (*_SETTINGS, "latency_s", "energy_j")}
    optional = amounts | {name: (name,) for name in (*_TARGETS, "missed", "share")}
    optional["local_cpu_hz"] = ("local_cpu_hz", "local_cpu")
    table = read_table(path, [{name: (name,) for name in ("slot", "user", "mode")}], optional=optional)
    order = _order(table, slot=instance.slots, user=instance.users)
    mode = np.array(_words(table, "mode", _MODES))
    counts = {"device": instance.devices, "hover_point": instance.points, "uav": instance.uavs}
    cells: dict[str, np.ndarray] = {"mode": mode}
    for name, modes in _TARGETS.items():
        numbers = _indices(table, name, counts[name], np.isin(mode, modes), blanks=True)
        cells[name] = np.where(_applies(table, name, np.isin(mode, modes), numbers >= 0), numbers, -1)
    _require(table, (mode != Mode.DEVICE) | (cells["device"] >= 0), "mode device needs a device")
    for name, (unit, modes) in _SETTINGS.items():
        values = _amounts(table, name, unit)
        cells[name] = np.where(_applies(table, name, np.isin(mode, modes), values > 0), values, np.nan)
    cells |= _split_cells(table, instance, mode)
    cells |= {"latency_s": _amounts(table, "latency_s", "s"), "energy_j": _amounts(table, "energy_j", "J")}
    stated = tuple(name for name in OUTCOMES if name in table.columns and _filled(table, name))
    truth = dict.fromkeys(_TRUE, 1) | dict.fromkeys(_FALSE, 0)
    cells["missed"] = np.array(
        _words(table, "missed", truth) if "missed" in stated else np.zeros(len(mode)), dtype=bool
    )
    plan = Plan(
        instance.users, route=np.empty((0, 0), dtype=np.int64), stated=stated, **{k: v[order] for k, v in cells.items()}
    )
    if plan.timed:
        share = cells.get("share", np.full(len(mode), np.nan))
        needed = {name: np.isin(mode, modes) & (share != 0) for name, (_, modes) in _SETTINGS.items()}
        if "share" in cells:
            needed |= {"share": np.isin(mode, _OFFLOADED), "local_cpu_hz": share < 1}
        for name, rows in needed.items():
            cause = f"{name} is missing; give all powers and frequencies, or none"
            _require(table, ~rows | ~np.isnan(cells[name]), cause)
    elif stated:
        warn(f"{path}: without powers and frequencies, {stated[0]} is computed again and not checked")
    return plan, table.lines[order]


def _split_cells(table: Table, instance: Instance, mode: Ints) -> dict[str, Floats]:
    """The columns of split tasks, if the plan has any."""
    share = _amounts(table, "share", "")
    local_hz = _amounts(table, "local_cpu_hz", "Hz")
    offloaded = np.isin(mode, _OFFLOADED)
    share = np.where(_applies(table, "share", offloaded, share > 0), share, np.nan)
    local_hz = np.where(_applies(table, "local_cpu_hz", offloaded, local_hz > 0), local_hz, np.nan)
    if (wrong := (share < 0) | (share > 1)).any():
        raise table.fault("share", int(wrong.argmax()), f"expected a number from 0 to 1, not {share[wrong][0]:g}")
    if not instance.splits:
        _require(
            table, ~((share < 1) | (local_hz > 0)), "the task is split, but the instance has no offloading: partial"
        )
        return {}
    return {} if np.isnan([share, local_hz]).all() else {"share": share, "local_cpu_hz": local_hz}


def read_route(path: Path, instance: Instance) -> tuple[Ints | None, Floats | None, Ints]:
    """Each UAV's point in each slot [N, U] or, if it leaves the points, its position [N, U, 2]; and their lines."""
    layouts = [{name: (name,) for name in names} for names in (("slot", "hover_point"), ("slot", "x", "y"))]
    table = read_table(path, layouts, optional={name: (name,) for name in ("uav", "x", "y")})
    if "uav" not in table.columns and instance.uavs > 1:
        raise InputError(f"{path}: no column for uav, and the instance has {instance.uavs}")
    order = _order(table, slot=instance.slots, **({"uav": instance.uavs} if "uav" in table.columns else {}))
    order = order.reshape(instance.slots, -1)
    lines = table.lines[order]
    has_xy = all(axis in table.columns and _filled(table, axis) for axis in "xy")
    if not has_xy or ("hover_point" in table.columns and _filled(table, "hover_point")):
        if "hover_point" not in table.columns:
            raise InputError(f"{path}: x and y are empty")
        points = _indices(table, "hover_point", instance.points)
        if has_xy:
            _warn_if_elsewhere(table, instance.hover_xy[points])
        return points[order], None, lines
    route_xy = _positions(table)[order]
    apart_m, nearest = KDTree(instance.hover_xy).query(route_xy)
    return (nearest, None, lines) if (apart_m < _SAME_PLACE_M).all() else (None, route_xy, lines)


def _positions(table: Table) -> Floats:
    return np.column_stack([table.numbers(axis, "m") for axis in "xy"])


def _warn_if_elsewhere(table: Table, points_xy: Floats) -> None:
    """Warn if x and y differ from the hover point. A user who edits them must know that they are not read."""
    try:
        elsewhere = np.abs(_positions(table) - points_xy).max(axis=1) > _ROUNDED_M
    except InputError:
        elsewhere = np.ones(len(points_xy), dtype=bool)
    if elsewhere.any():
        place = f"{table.path}, line {table.lines[elsewhere.argmax()]}"
        warn(f"{place}: x and y are not the hover point's, and are not read; leave out hover_point to fly by them")


def _order(table: Table, **counts: int) -> Ints:
    """The row of each combination of these columns, which must have exactly one."""
    sizes = tuple(counts.values())
    flat = np.ravel_multi_index([_indices(table, name, count) for name, count in counts.items()], sizes)
    seen, first = np.unique(flat, return_index=True)
    _require(table, np.isin(np.arange(len(flat)), first), f"an earlier row has the same {' and '.join(counts)}")
    if len(lacking := np.setdiff1d(np.arange(np.prod(sizes)), seen)):
        place = ", ".join(f"{name} {i}" for name, i in zip(counts, np.unravel_index(lacking[0], sizes), strict=True))
        raise InputError(f"{table.path}: no row for {place}")
    return first.astype(np.int64)


def _indices(table: Table, name: str, count: int, needed: Bools | bool = True, *, blanks: bool = False) -> Ints:
    """A column of integers, which must be below `count` where they are `needed`. With `blanks`, -1 means none."""
    values = np.nan_to_num(_amounts(table, name, ""), nan=-1) if blanks else table.numbers(name, "")
    least = -1 if blanks else 0
    wrong = needed & ((values != values.round()) | (values < least) | (values >= count))
    if wrong.any():
        known = f"an integer from 0 to {count - 1}" if count else "none, as the instance has none"
        hint = "; numbers count from 0 here, not from 1" if values[wrong][0] == count else ""
        raise table.fault(name, int(wrong.argmax()), f"expected {known}, not {values[wrong][0]:g}{hint}")
    return values.clip(-1, count).astype(np.int64)


def _amounts(table: Table, name: str, unit: str) -> Floats:
    return table.numbers(name, unit, blanks=True) if name in table.columns else np.full(len(table.lines), np.nan)


def _filled(table: Table, name: str) -> bool:
    return any(cell.lower() not in BLANKS for cell in table.columns[name].cells.to_pylist())


def _words(table: Table, name: str, known: dict[str, int]) -> list[int]:
    words = [cell.strip("'").lower() for cell in table.columns[name].cells.to_pylist()]
    for row, word in enumerate(words):
        if word not in known:
            raise table.fault(name, row, f"unknown value {word!r:.40}; {suggestion(word, known)}")
    return [known[word] for word in words]


def _applies(table: Table, name: str, applies: Bools, given: Bools) -> Bools:
    if (spare := given & ~applies).any():
        warn(f"{table.path}, line {table.lines[spare.argmax()]}: {name} is not read in a row whose mode has none")
    return applies


def _require(table: Table, holds: Bools, cause: str) -> None:
    if not holds.all():
        raise InputError(f"{table.path}, line {table.lines[holds.argmin()]}: {cause}")
