"""A plan: where each task goes, and at what power and frequency."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Ints
from dtmec_ray.files import write_atomically
from dtmec_ray.problems.offloading.instance import Mode

COLUMNS = (
    "slot", "user", "mode", "device", "hover_point",
    "tx_power_w", "relay_power_w", "cpu_hz", "latency_s", "energy_j", "missed",
)  # fmt: skip
SPLIT_COLUMNS = ("share", "local_cpu_hz")
OUTCOMES = ("latency_s", "energy_j", "missed")
ROUTE_COLUMNS = ("slot", "uav", "hover_point", "x", "y")


@dataclass(frozen=True, eq=False)
class Plan:
    """One entry per task, in the order of play. What does not apply is -1 or NaN."""

    users: int
    mode: Ints
    device: Ints
    hover_point: Ints
    tx_power_w: Floats
    relay_power_w: Floats
    cpu_hz: Floats  # The twin's frequency f.
    latency_s: Floats
    energy_j: Floats  # With the flight and the polling that the task pays.
    missed: Bools
    route: Ints  # [N, U] The hover point from which each UAV serves each slot; -1 for a route in metres.
    uav: Ints | None = None  # Which UAV serves each task, where there are several.
    stated: tuple[str, ...] = OUTCOMES  # The outcomes that are filled in. The audit computes the others.
    route_xy: Floats | None = None  # [N, U, 2] Only for a route in metres.
    # Only where tasks are split: the server's share of each, and the frequency at which its user computes the rest.
    share: Floats | None = None
    local_cpu_hz: Floats | None = None

    @property
    def timed(self) -> bool:
        """Whether it has powers and frequencies; a plan made elsewhere may leave them to an allocation."""
        settings = (self.tx_power_w, self.relay_power_w, self.cpu_hz, self.local_cpu_hz)
        return not np.isnan([column for column in settings if column is not None]).all()

    def untimed(self) -> "Plan":
        """The plan's assignment alone. Its powers, frequencies and shares are left to an allocation."""
        blank = np.full(len(self.mode), np.nan)
        return replace(
            self, tx_power_w=blank, relay_power_w=blank, cpu_hz=blank, share=None, local_cpu_hz=None, stated=()
        )

    @property
    def columns(self) -> tuple[str, ...]:
        return (*COLUMNS, *(name for name in ("uav", *SPLIT_COLUMNS) if getattr(self, name) is not None))

    def rows(self) -> list[tuple[int | float | str | bool | None, ...]]:
        """The cells under `columns`; None where one does not apply."""
        cells = zip(*(_cells(getattr(self, name)) for name in self.columns[3:]), strict=True)
        return [(*divmod(t, self.users), Mode(self.mode[t]).name.lower(), *row) for t, row in enumerate(cells)]

    def uav_xy(self, hover_xy: Floats) -> Floats:
        """[N, U, 2] From where each UAV serves each slot."""
        return hover_xy[self.route] if self.route_xy is None else self.route_xy

    def route_rows(self, hover_xy: Floats) -> list[tuple[int | float | None, ...]]:
        """The cells under `ROUTE_COLUMNS`."""
        uav_xy = self.uav_xy(hover_xy)
        return [
            (slot, uav, int(point) if point >= 0 else None, *uav_xy[slot, uav].tolist())
            for (slot, uav), point in np.ndenumerate(self.route)
        ]

    def save(self, path: str | Path) -> None:
        """Write the plan as CSV, at full precision."""
        _save_csv(path, [self.columns, *self.rows()])

    def save_route(self, path: str | Path, hover_xy: Floats) -> None:
        _save_csv(path, [ROUTE_COLUMNS, *self.route_rows(hover_xy)])


def _cells(column: np.ndarray) -> list[int | float | bool | None]:
    empty = np.isnan(column) if column.dtype.kind == "f" else column < 0
    return [None if blank else value for value, blank in zip(column.tolist(), empty, strict=True)]


def _save_csv(path: str | Path, rows: Sequence[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    write_atomically(Path(path), text.getvalue())
