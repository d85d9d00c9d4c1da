"""Tasks from CSV."""

from pathlib import Path

import numpy as np

from dtmec_ray.arrays import Floats
from dtmec_ray.problems.offloading.data_files.headers import Columns, Wanted
from dtmec_ray.problems.offloading.data_files.table_files import read_table

_COLUMNS: Wanted = {
    "size": ("size", "task_size", "task", "data", "data_size", "task_bits", "bits", "task_mbit", "mbit"),
    "cycles": ("cycles_per_bit", "task_cycles_per_bit", "cycles_bit", "cycles_per"),
    "deadline": ("deadline", "task_deadline"),
}


def read_tasks(
    path: Path, longest_s: float, span: str = "a slot", columns: Columns | None = None, sheet: str | None = None
) -> Floats:
    """[rows, 3] Bits, cycles per bit and deadline, which may last up to `span` of `longest_s`."""
    table = read_table(path, [_COLUMNS], columns, sheet=sheet)
    size = table.columns["size"]
    header = size.header.lower()
    if not size.unit and "bit" not in header:
        for row, cell in enumerate(size.cells.to_pylist()):
            if cell[-1:].isdigit():
                raise table.fault("size", row, f"'{cell}' has no unit; name the column size_bits or size_mbit")
    bits = table.numbers("size", "Mbit") * 1e6 if "mbit" in header and not size.unit else table.numbers("size", "bit")
    rows = np.column_stack([bits, table.numbers("cycles", ""), table.numbers("deadline", "s")])
    for field, values in zip(_COLUMNS, rows.T, strict=True):
        if (values <= 0).any():
            row = int((values <= 0).argmax())
            raise table.fault(field, row, f"must be above 0, not {table.columns[field].cell(row)}")
    if (long := rows[:, 2] > longest_s * (1 + 1e-9)).any():
        row = int(long.argmax())
        raise table.fault("deadline", row, f"{rows[row, 2]:g} s is longer than {span} of {longest_s:g} s")
    return rows
