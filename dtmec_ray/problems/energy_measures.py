"""The measures that the offloading problems share."""

from dtmec_ray.model.audit import PARTS
from dtmec_ray.problems.measures import Breakdown, Measure, Measures

ENERGY = Measure("energy_j", "energy", "J")
USER_ENERGY = Measure("user_energy_j", "users' energy", "J", in_table=False)
MISSES = Measure("misses", "misses", decimals=2)
_PARTS = {f"{part}_j": part.replace("_", " ").replace("cpu", "CPU").replace("uav", "UAV") for part in (*PARTS, "sync")}
_MODES = {"local_mode_j": "local", "device_mode_j": "device", "uav_mode_j": "UAV", "relay_mode_j": "relay"}


def energy_measures(about: str, objective_axis: str = "", **further: Measure) -> Measures:
    """An objective in joules with its lower bound, energy and misses. `further` measures get figures of their own."""
    objective = Measure("objective_j", "objective", "J", objective_axis)
    return Measures(
        main=objective,
        about=about,
        others=(ENERGY, USER_ENERGY, MISSES, *further.values()),
        beside=MISSES,
        bound=Measure("lower_bound_j", "optimum (lower bound)", "J"),
        twin_bound=Measure("twin_bound_j", "twin's bound", "J"),
        perfect_twin_bound=Measure("perfect_twin_bound_j", "perfect twin's bound", "J"),
        figures={"energy": objective, **further},
        breakdowns=(
            Breakdown("energy_by_part", "Mean energy by component.", ENERGY, _PARTS),
            Breakdown("energy_by_mode", "Mean energy by offloading mode.", ENERGY, _MODES),
        ),
    )
