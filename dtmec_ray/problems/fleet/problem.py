"""The fleet problem behind the shared interface."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.core.measures import Measure, Measures
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.planning import rules
from dtmec_ray.problems.fleet.planning.rules import Lookahead
from dtmec_ray.problems.fleet.scenario import FleetScenario
from dtmec_ray.problems.fleet.solve import OPTIMAL, FleetCase, FleetController, score, score_in_metres, solve_cases
from dtmec_ray.problems.fleet.training import FleetLearning
from dtmec_ray.problems.fleet.view import checked_policy, roll_out
from dtmec_ray.problems.offloading.audit import Audit
from dtmec_ray.problems.offloading.base import OffloadingProblem, Solution, energy_measures
from dtmec_ray.problems.offloading.plan import Plan
from dtmec_ray.problems.offloading.world import World

_POLICIES: dict[str, tuple[FleetController, str]] = {
    "local": (rules.Local, "The UAVs never move, and every task stays local."),
    "hover": (rules.Hover, "The UAVs never move."),
    "random": (rules.Random, "Each UAV takes any reachable point."),
    "kmeans": (rules.KMeans, "The UAVs head for the centres of clusters of the users."),
    "kmeans_shares": (
        rules.KMeansShares,
        "kmeans, and each user sends a fixed share to its nearest UAV, under offloading: partial.",
    ),
    "myopic": (rules.Myopic, "Each UAV in turn takes the best point for this slot."),
    "lookahead": (Lookahead, "Re-plans each UAV over a forecast, each slot."),
    OPTIMAL: (OPTIMAL, "Sees the whole episode; the bound says how near the optimum it is."),
}


_RAW = {"network": "mlp", "observation": "raw", "actions": "discrete"}
_SETS = {"network": "sets", "observation": "sets"}
_TWIN = {"algorithm": "ddqn", "network": "mixture", "observation": "twin", "actions": "discrete"}
_BY_VELOCITY = {
    "sac": "SAC with shared weights",
    "td3": "TD3 with shared weights",
    "ddpg": "DDPG with shared weights",
    "maddpg": "DDPG with a critic that sees all UAVs",
    "matd3": "TD3 with critics that see all UAVs",
}
_LEARNERS: dict[str, tuple[str, dict[str, Any]]] = {
    "mappo": (
        "PPO with a shared actor and a centralised critic, on positions and tasks.",
        _RAW | {"algorithm": "mappo"},
    ),
    **{
        name: (f"{about}, which steers by velocity.", _RAW | {"algorithm": name, "actions": "continuous"})
        for name, about in _BY_VELOCITY.items()
    },
    "mappo_sets": (
        "MAPPO with a network over the sets of users and UAVs, for any number of them.",
        _SETS | {"algorithm": "mappo", "actions": "discrete"},
    ),
    "sac_sets": ("SAC with the network of mappo_sets.", _SETS | {"algorithm": "sac", "actions": "continuous"}),
    "sac_shares": (
        "SAC that also chooses each task's server and share, under offloading: partial.",
        _RAW | {"algorithm": "sac", "actions": "shares"},
    ),
    "twin_ddqn": ("Double-DQN on what the twin expects each move to earn.", _TWIN),
    "twin_dqn": ("twin_ddqn with DQN in place of Double-DQN.", _TWIN | {"algorithm": "dqn"}),
}


_MEASURES = energy_measures(
    "Every plan has passed the audit. The objective is the tasks' energy, plus weighted latency, a penalty for each "
    "missed task and weighted propulsion energy; the column energy is the tasks' alone. The gap is the excess over a "
    "lower bound that no flight between the scenario's hover points can go below.",
    latency=Measure("latency_s", "latency", "s", "Mean latency (s)", decimals=3),
)


class FleetProblem(OffloadingProblem[FleetController]):
    name = "fleet"
    scenario = FleetScenario
    learning = FleetLearning()
    schemes: ClassVar = {name: (about, {"policy": name}) for name, (_, about) in _POLICIES.items()} | _LEARNERS
    policies = {name: policy for name, (policy, _) in _POLICIES.items()}  # noqa: RUF012
    case = FleetCase
    allocations = ("joint", "robust", "margin")
    option_s = 4e-7
    task_s: ClassVar = {"raw": 1e-5, "sets": 2e-5}

    def measures(self, scenario: FleetScenario) -> Measures:
        return _MEASURES

    def episode_s(self, world: World, observation: str | None = None) -> float:
        """Each load has a table of costs, and under fading each UAV has too."""
        scenario = world.scenario
        assert isinstance(scenario, FleetScenario)
        tables = scenario.uav_channels if scenario.sharing == "equal" else 1
        if scenario.fading and observation not in self.task_s:
            tables *= scenario.uavs
        return super().episode_s(world, observation) * tables

    def solve(
        self, cases: Sequence[FleetCase], controller: FleetController, allocation: str, tolerance: float
    ) -> Iterator[Solution]:
        return solve_cases(cases, controller, allocation, tolerance)

    def score(
        self, instance: FleetInstance, plan: Plan | None, route: Ints | None, allocation: str
    ) -> tuple[Plan, Audit]:
        return score(instance, plan, route, allocation)

    def score_in_metres(
        self, instance: FleetInstance, plan: Plan | None, route_xy: Floats, allocation: str
    ) -> tuple[Plan, Audit]:
        return score_in_metres(instance, plan, route_xy, allocation)

    def own_controller(self, policy: Any) -> FleetController:
        return checked_policy(policy)

    def try_controller(self, controller: FleetController, instance: FleetInstance) -> None:
        roll_out(controller, instance, 0, slots=1)


PROBLEM = FleetProblem()
