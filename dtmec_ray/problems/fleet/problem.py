"""The fleet problem behind the shared interface."""

from typing import Any

from dtmec_ray.inputs.plugins import guarded
from dtmec_ray.problems.fleet import baselines
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.lookahead import Lookahead
from dtmec_ray.problems.fleet.scenario import FleetScenario
from dtmec_ray.problems.fleet.solve import OPTIMAL, FleetCase, checked_policy, solve_cases
from dtmec_ray.problems.interface import Problem

_POLICIES: dict[str, tuple[Any, str]] = {
    "local": (baselines.Local, "The UAVs never move, and every task stays local."),
    "hover": (baselines.Hover, "The UAVs never move."),
    "random": (baselines.Random, "Each UAV takes any reachable point."),
    "kmeans": (baselines.KMeans, "The UAVs head for the centres of clusters of the users."),
    "myopic": (baselines.Myopic, "Each UAV in turn takes the best point for this slot."),
    "lookahead": (Lookahead, "Re-plans each UAV over a forecast, each slot."),
    OPTIMAL: (OPTIMAL, "Sees the whole episode; the bound says how near the optimum it is."),
}


def _rehearse(policy: Any, instance: FleetInstance) -> None:
    if isinstance(policy, type):
        guarded(policy.__name__, policy)


PROBLEM = Problem(
    name="fleet",
    about=(
        "The objective is the tasks' energy, plus weighted latency, a penalty for each missed task and weighted "
        "propulsion energy; the column energy is the tasks' alone. The gap is the excess over a lower bound that no "
        "flight between the scenario's hover points can go below."
    ),
    scenario=FleetScenario,
    case=FleetCase,
    solve=solve_cases,
    allocations=("joint", "robust", "margin"),
    policies={name: policy for name, (policy, _) in _POLICIES.items()},
    custom=checked_policy,
    rehearse=_rehearse,
    schemes={name: (about, {"policy": name}) for name, (_, about) in _POLICIES.items()},
    observations=(),
    option_s=4e-7,
)
