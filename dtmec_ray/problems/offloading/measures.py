"""The measures that the offloading problems share."""

from dtmec_ray.core.looks import DASH_DOT, DASHED, DOTTED, LONG, SOLID, Look
from dtmec_ray.core.measures import Axis, Breakdown, GapPart, Measure, Measures
from dtmec_ray.problems.offloading.audit import PARTS

ENERGY = Measure("energy_j", "energy", "J")
USER_ENERGY = Measure("user_energy_j", "users' energy", "J", in_table=False)
MISSES = Measure("misses", "misses", decimals=2)
_PARTS = {f"{part}_j": part.replace("_", " ").replace("cpu", "CPU").replace("uav", "UAV") for part in (*PARTS, "sync")}
_MODES = {"local_mode_j": "local", "device_mode_j": "device", "uav_mode_j": "UAV", "relay_mode_j": "relay"}
_BOUND = Measure("lower_bound_j", "optimum (lower bound)", "J")
_TWIN_BOUND = Measure("twin_bound_j", "twin's bound", "J")
_PERFECT_TWIN_BOUND = Measure("perfect_twin_bound_j", "perfect twin's bound", "J")
_AXES = {
    "scenario.task_mbit": Axis("Task size L (Mbit)"),
    "scenario.users": Axis("Users M"),
    "scenario.slots": Axis("Slots N"),
    "scenario.deviation_hz": Axis("Twin deviation (GHz)", 1e-9),
    "scenario.user_max_cpu_hz": Axis("User CPU cap (GHz)", 1e-9),
    "scenario.poll_bits": Axis("Polling (kbit)", 1e-3),
    "scenario.noise_w": Axis("Noise power (W)"),
    "scenario.device_kappa": Axis("Device κ"),
    "scenario.start_cpu_share": Axis("Starting CPU share"),
    "scenario.uavs": Axis("UAVs U"),
    "scenario.twin_error.spread": Axis("Standard deviation of the twin's error"),
    "scenario.twin_error.sync_slots": Axis("Slots between synchronisations"),
}
# Two schemes of one problem share neither colour nor marker.
_LOOKS = {
    "paper_ddqn": Look("#0072B2", "o", SOLID),
    "paper_dqn": Look("#E69F00", "s", DASHED),
    "fixed_cpu": Look("#56B4E9", "^", DASH_DOT),
    "no_twin": Look("#882255", "v", DASHED),
    "local": Look("#999933", "P", DOTTED),
    "greedy": Look("#D55E00", "X", DASH_DOT),
    "twin_ddqn": Look("#009E73", "D", SOLID),
    "twin_dqn": Look("#661100", "d", DASHED),
    "twin_general": Look("#117733", "p", DASH_DOT),
    "myopic": Look("#CC79A7", ">", DASHED),
    "lookahead": Look("#332288", "h", LONG),
    "hover": Look("#56B4E9", "s", DOTTED),
    "kmeans": Look("#E69F00", "^", DASH_DOT),
    "optimal": Look("#000000", "*", DOTTED),
}


def energy_measures(about: str, objective_axis: str = "", **further: Measure) -> Measures:
    """An objective in joules with its lower bound, energy and misses. `further` measures get figures of their own."""
    objective = Measure("objective_j", "objective", "J", objective_axis)
    policy_gap = GapPart("policy_gap", "and the policy", _TWIN_BOUND, objective)
    in_three = (
        GapPart("twin_error_gap", "of it, the twin's error", _PERFECT_TWIN_BOUND, _TWIN_BOUND),
        GapPart("slack_gap", "the bound's slack", _BOUND, _PERFECT_TWIN_BOUND),
        policy_gap,
    )
    # For results that lack the perfect twin's bound, as those of earlier releases do.
    in_two = (
        GapPart("twin_error_gap", "of it, the twin's error and the bound's slack", _BOUND, _TWIN_BOUND),
        policy_gap,
    )
    return Measures(
        main=objective,
        about=about,
        others=(ENERGY, USER_ENERGY, MISSES, *further.values()),
        beside=MISSES,
        bound=_BOUND,
        mean_bound=_TWIN_BOUND,
        gap_splits=(in_three, in_two),
        figures={"energy": objective, **further},
        breakdowns=(
            Breakdown("energy_by_part", "Mean energy by component.", ENERGY, _PARTS),
            Breakdown("energy_by_mode", "Mean energy by offloading mode.", ENERGY, _MODES),
        ),
        axes=_AXES,
        looks=_LOOKS,
    )
