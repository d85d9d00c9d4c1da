"""What a problem adds to a report, such as its paper's claims."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import pandas as pd

from dtmec_ray.core.looks import Looks
from dtmec_ray.reporting.panels import Chart
from dtmec_ray.reporting.part_tables import PartTables


@dataclass(frozen=True, eq=False)
class Finding:
    """A table under a heading of its own."""

    name: str  # The name of its CSV and LaTeX files.
    heading: str
    rows: pd.DataFrame  # The data, for the CSV file.
    table: pd.DataFrame  # The formatted table.
    note: str = ""
    leads: bool = False  # Whether it comes before the figures. The terminal shows the first one.
    chart: Callable[[Looks], Chart] | None = None


@runtime_checkable
class HasFindings(Protocol):
    """A problem that adds to a report's usual tables and figures."""

    def findings(self, parts: Sequence[PartTables]) -> list[Finding]: ...
