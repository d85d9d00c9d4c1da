"""The paper's problem: its scenario, and its schemes behind the shared interface."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from pydantic import Field, model_validator

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.config.schema import Seconds, Whole
from dtmec_ray.core.measures import Measures, PublishedFigure
from dtmec_ray.errors import AuditError
from dtmec_ray.problems.diten.costs import option_costs
from dtmec_ray.problems.diten.envs.agents import GymAgent
from dtmec_ray.problems.diten.episodes import Episodes
from dtmec_ray.problems.diten.instance import DitenConstants, DitenHardware, DitenInstance
from dtmec_ray.problems.diten.refinement.refine import ALLOCATIONS, Allocation, cost_model_for
from dtmec_ray.problems.diten.solve import (
    POLICIES,
    DitenCase,
    DitenPolicy,
    OneEpisodeAtATime,
    reassigned_j,
    score,
    solve_cases,
)
from dtmec_ray.problems.diten.training import DitenLearning
from dtmec_ray.problems.diten.view import custom_controller
from dtmec_ray.problems.offloading.audit import Audit
from dtmec_ray.problems.offloading.base import USER_ENERGY, OffloadingProblem, Solution, energy_measures
from dtmec_ray.problems.offloading.plan import Plan
from dtmec_ray.problems.offloading.scenario import PAPER_AREA_M, Scenario

if TYPE_CHECKING:
    from dtmec_ray.reporting.charts import Finding
    from dtmec_ray.reporting.part_tables import PartTables

_USUAL_POLL_BITS = 1e5
_BUDGETS = {"user_budget_j", "device_budget_j", "uav_budget_j"}
_PAPER = {
    "algorithm": "ddqn",
    "network": "mlp",
    "observation": "paper",
    "actions": "paper",
    "allocation": "alternating",
}
_TWIN = {"algorithm": "ddqn", "network": "twin", "observation": "twin", "actions": "full"}
_PRIORITISED = {"type": "PrioritizedEpisodeReplayBuffer", "alpha": 0.6, "beta": 0.4}


class DitenScenario(Scenario, DitenHardware):
    """The defaults are the `paper` scenario."""

    instance_type = DitenInstance
    constants_type = DitenConstants
    default_area_m = PAPER_AREA_M
    foreign_keys = dict.fromkeys(
        ("uavs", "uav_channels", "latency_weight_w", "flight_weight", "rotor"), "needs problem: fleet"
    )

    turn_s: Seconds = Field(2.0, gt=0, description="Each user's turn in a slot.")
    slot_s: Seconds | None = Field(None, gt=0, description="Length of a slot; null means turn_s x users.")
    uav_start: Whole = Field(0, description="The hover point at which the UAV starts.")

    @model_validator(mode="after")
    def _no_conflict(self) -> Self:
        if self.twin_error and self.twin_error_conflict:
            raise ValueError(self.twin_error_conflict)
        return self

    def ignored_keys(self) -> dict[str, str]:
        return super().ignored_keys() | ({"turn_s": "beside `slot_s`"} if self.slot_s else {})

    @property
    def slot_length_s(self) -> float:
        return self.slot_s or self.turn_s * self.users

    @property
    def longest_deadline(self) -> tuple[float, str]:
        return self.slot_length_s / self.users, "a user's turn"

    @property
    def start(self) -> int:
        return self.uav_start


def _with(**rllib: Any) -> dict[str, Any]:
    return _PAPER | {"training": {"rllib": rllib}}


_SCHEMES: dict[str, tuple[str, dict[str, Any]]] = {
    "paper_ddqn": ("The paper's method: Double-DQN on its state, then its Algorithm 2.", _PAPER),
    "paper_dqn": ("paper_ddqn with DQN in place of Double-DQN.", _PAPER | {"algorithm": "dqn"}),
    "dueling_ddqn": ("paper_ddqn with dueling heads.", _with(dueling=True)),
    "n_step_ddqn": ("paper_ddqn with 3-step returns.", _with(n_step=3)),
    "per_ddqn": ("paper_ddqn with prioritised replay.", _with(replay_buffer_config=_PRIORITISED)),
    "fixed_cpu": ("paper_ddqn's policy, with the power step alone.", _PAPER | {"allocation": "power"}),
    "no_twin": ("paper_ddqn that polls its helpers (poll_bits, 1e5 unless set).", _PAPER | {"polls": True}),
    "local": ("Always local.", {"policy": "local", "allocation": "alternating"}),
    "greedy": ("The cheapest device.", {"policy": "greedy", "allocation": "alternating"}),
    "random": ("A uniformly random allowed option.", {"policy": "random", "allocation": "alternating"}),
    "twin_ddqn": ("Double-DQN on the twin's option costs.", _TWIN),
    "twin_dqn": ("twin_ddqn with DQN in place of Double-DQN.", _TWIN | {"algorithm": "dqn"}),
    "twin_general": (
        "Double-DQN that learns to blend lookahead's forecasts; it starts as that rule.",
        _TWIN | {"network": "mixture", "observation": "forecast", "actions": "shortlist"},
    ),
    "lookahead": (
        "Plans on a running mean of past slots, and prices the budgets.",
        {"policy": "lookahead"},
    ),
    "myopic": (
        "The cheapest allowed option now.",
        {"policy": "myopic"},
    ),
    "optimal": ("Sees the whole episode; exact without budgets.", {"policy": "optimal"}),
}


_ENERGY_MEASURES = energy_measures(
    "Every plan has passed the audit. The objective is energy plus a penalty for each missed task. The gap is the "
    "excess over a lower bound that no policy can go below; without budgets, that is the optimum itself.",
    "Energy + penalty (J)",
)
_OBJECTIVE = _ENERGY_MEASURES.main
_PAPER_FIGURES = {
    "convergence": PublishedFigure(("training.learning_rate",), curves=True),
    "energy_vs_task_size": PublishedFigure(("scenario.task_mbit",), _OBJECTIVE, breakdowns=True),
    "energy_vs_users": PublishedFigure(("scenario.users",), _OBJECTIVE),
    "user_energy_vs_task_size": PublishedFigure(("scenario.task_mbit",), USER_ENERGY),
    "twin_vs_no_twin": PublishedFigure(("scenario.task_mbit", "scenario.poll_bits"), _OBJECTIVE),
    "energy_vs_deviation": PublishedFigure(("scenario.deviation_hz", "scenario.task_mbit"), _OBJECTIVE),
    "energy_vs_user_cpu": PublishedFigure(("scenario.user_max_cpu_hz",), _OBJECTIVE),
    "sensitivity_noise": PublishedFigure(("scenario.noise_w",)),
    "sensitivity_device_kappa": PublishedFigure(("scenario.device_kappa",)),
    "sensitivity_cpu_share": PublishedFigure(("scenario.start_cpu_share",)),
}
_MEASURES = replace(_ENERGY_MEASURES, published=_PAPER_FIGURES)


class DitenProblem(OffloadingProblem[DitenPolicy]):
    name = "diten"
    scenario = DitenScenario
    learning = DitenLearning()
    schemes = _SCHEMES
    policies = POLICIES
    case = DitenCase
    allocations = ALLOCATIONS
    option_s = 7e-7
    task_s: ClassVar = {"forecast": 4e-4}

    def measures(self, scenario: DitenScenario) -> Measures:
        return _MEASURES

    def default_allocation(self, world: Any, varied: Collection[str] = ()) -> str:
        """Under budgets the default is `played`, since `joint` would see the whole episode, unlike the policy."""
        usual = super().default_allocation(world, varied)
        has_budgets = world.constants.has_budgets or not _BUDGETS.isdisjoint([*varied, *getattr(world, "vary", ())])
        return "played" if usual == "joint" and has_budgets else usual

    def check_scheme(self, scheme: Mapping[str, Any]) -> None:
        """Any scheme may poll."""

    def scenario_for(
        self, keys: dict[str, Any], scheme: Mapping[str, Any], schemes: Sequence[Mapping[str, Any]]
    ) -> dict[str, Any]:
        """Polling is what distinguishes `no_twin`. So in a study with `no_twin`, the other schemes do not poll."""
        if scheme["polls"]:
            return keys | {"poll_bits": keys.get("poll_bits") or _USUAL_POLL_BITS}
        if any(other["polls"] for other in schemes):
            return keys | {"poll_bits": 0.0}
        return keys

    def findings(self, parts: Sequence["PartTables"]) -> list["Finding"]:
        from dtmec_ray.problems.diten.findings import paper_findings

        return paper_findings(parts)

    def solve(
        self, cases: Sequence[DitenCase], controller: DitenPolicy, allocation: Allocation, tolerance: float
    ) -> Iterator[Solution]:
        return solve_cases(cases, controller, allocation, tolerance)

    def score(
        self, instance: DitenInstance, plan: Plan | None, route: Ints | None, allocation: Allocation
    ) -> tuple[Plan, Audit]:
        return score(instance, plan, route, allocation)

    def retimed_j(self, solution: Solution, allocation: Allocation) -> Floats:
        try:
            return super().retimed_j(solution, allocation)
        except AuditError:  # A fully spent budget can leave the solver no interior. Nothing is saved then.
            return solution.audit.slot_j

    def reassigned_j(self, case: DitenCase, plan: Plan, allocation: Allocation) -> Floats | None:
        instance = case.instance
        if instance.constants.has_budgets:
            return None
        return reassigned_j(case.costs(cost_model_for(allocation, instance)), plan.route, allocation)

    def own_controller(self, policy: Any) -> DitenPolicy:
        if isinstance(policy, GymAgent):
            return OneEpisodeAtATime(policy.controller) if policy.reset else policy.controller
        controller = custom_controller(policy)
        return controller if isinstance(policy, type) else OneEpisodeAtATime(controller)

    def try_controller(self, controller: DitenPolicy, instance: DitenInstance) -> None:
        if callable(controller):
            choose = controller(Episodes([option_costs(instance, "fixed")]), [0])
            choose()


PROBLEM = DitenProblem()
