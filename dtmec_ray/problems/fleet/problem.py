"""The fleet problem behind the shared interface."""

from collections.abc import Mapping
from typing import Any, get_args

from dtmec_ray.problems.energy_measures import energy_measures
from dtmec_ray.problems.fleet import baselines
from dtmec_ray.problems.fleet.envs.shape import ActionSet, Observation
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.lookahead import Lookahead
from dtmec_ray.problems.fleet.scenario import FleetScenario
from dtmec_ray.problems.fleet.score import score
from dtmec_ray.problems.fleet.solve import OPTIMAL, FleetCase, checked_policy, roll_out, solve_cases
from dtmec_ray.problems.interface import Problem
from dtmec_ray.problems.measures import Measure

_POLICIES: dict[str, tuple[Any, str]] = {
    "local": (baselines.Local, "The UAVs never move, and every task stays local."),
    "hover": (baselines.Hover, "The UAVs never move."),
    "random": (baselines.Random, "Each UAV takes any reachable point."),
    "kmeans": (baselines.KMeans, "The UAVs head for the centres of clusters of the users."),
    "myopic": (baselines.Myopic, "Each UAV in turn takes the best point for this slot."),
    "lookahead": (Lookahead, "Re-plans each UAV over a forecast, each slot."),
    OPTIMAL: (OPTIMAL, "Sees the whole episode; the bound says how near the optimum it is."),
}


_RAW = {"network": "mlp", "observation": "raw", "actions": "discrete"}
_TWIN = {"algorithm": "ddqn", "network": "mixture", "observation": "twin", "actions": "discrete"}
_LEARNERS: dict[str, tuple[str, dict[str, Any]]] = {
    "mappo": (
        "PPO with a shared actor and a centralised critic, on positions and tasks.",
        _RAW | {"algorithm": "mappo"},
    ),
    "sac": ("SAC with shared weights, which steers by velocity.", _RAW | {"algorithm": "sac", "actions": "continuous"}),
    "twin_ddqn": ("Double-DQN on what the twin expects each move to earn.", _TWIN),
    "twin_dqn": ("The same with DQN's target.", _TWIN | {"algorithm": "dqn"}),
}


def _base(keys: Mapping[str, Any]) -> str:
    if keys.get("algorithm") in ("mappo", "sac"):
        return str(keys["algorithm"])
    return "twin_ddqn"


def _rehearse(policy: Any, instance: FleetInstance) -> None:
    roll_out(policy, instance, 0, slots=1)


_MEASURES = energy_measures(
    "Every plan has passed the audit. The objective is the tasks' energy, plus weighted latency, a penalty for each "
    "missed task and weighted propulsion energy; the column energy is the tasks' alone. The gap is the excess over a "
    "lower bound that no flight between the scenario's hover points can go below.",
    latency=Measure("latency_s", "latency", "s", "Mean latency (s)", decimals=3),
)
PROBLEM = Problem(
    name="fleet",
    scenario=FleetScenario,
    measures=lambda scenario: _MEASURES,
    case=FleetCase,
    solve=solve_cases,
    score=score,
    allocations=("joint", "robust", "margin"),
    policies={name: policy for name, (policy, _) in _POLICIES.items()},
    custom=checked_policy,
    rehearse=_rehearse,
    schemes={name: (about, {"policy": name}) for name, (_, about) in _POLICIES.items()} | _LEARNERS,
    observations=get_args(Observation),
    actions=get_args(ActionSet),
    base=_base,
    networks={"mixture": ("twin", "discrete")},
    trains_under=lambda allocation: allocation,
    option_s=4e-7,
)
