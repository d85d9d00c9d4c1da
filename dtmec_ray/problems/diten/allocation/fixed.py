"""The `fixed` allocation, from which the paper's others start."""

from typing import cast

import numpy as np

from dtmec_ray.allocation.stages import Stages, Timing
from dtmec_ray.model.instance import Mode
from dtmec_ray.problems.diten.constants import DitenConstants


def fixed_timing(stages: Stages) -> Timing:
    """Full power, and the CPU at `start_cpu_share` of its cap or as much faster as the deadline needs."""
    if stages.mode == Mode.RELAY:
        return stages.fastest
    start_hz = cast(DitenConstants, stages.constants).start_cpu_share * stages.max_cpu_hz - stages.deviation_hz
    with np.errstate(divide="ignore"):
        return stages.fit(stages.fastest.send_s, stages.cycles / np.maximum(start_hz * stages.speedup, 0.0))
