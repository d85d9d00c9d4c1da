"""The paper's problem behind the shared interface."""

from typing import Any, get_args

from dtmec_ray.problems.diten.allocation.costs import option_costs
from dtmec_ray.problems.diten.allocation.refine import ALLOCATIONS
from dtmec_ray.problems.diten.custom import custom_controller
from dtmec_ray.problems.diten.envs.batch import GymAgent
from dtmec_ray.problems.diten.envs.shape import ActionSet, Observation
from dtmec_ray.problems.diten.episodes import Episodes
from dtmec_ray.problems.diten.instance import DitenInstance
from dtmec_ray.problems.diten.scenario import DitenScenario
from dtmec_ray.problems.diten.score import score
from dtmec_ray.problems.diten.solve import POLICIES, DitenCase, DitenPolicy, solve_cases
from dtmec_ray.problems.energy_measures import energy_measures
from dtmec_ray.problems.interface import Problem

_PAPER = {
    "algorithm": "ddqn",
    "network": "mlp",
    "observation": "paper",
    "actions": "paper",
    "allocation": "alternating",
}
_TWIN = {"algorithm": "ddqn", "network": "twin", "observation": "twin", "actions": "full", "allocation": "joint"}
_PRIORITISED = {"type": "PrioritizedEpisodeReplayBuffer", "alpha": 0.6, "beta": 0.4}


def _with(**rllib: Any) -> dict[str, Any]:
    return _PAPER | {"training": {"rllib": rllib}}


_SCHEMES: dict[str, tuple[str, dict[str, Any]]] = {
    "paper_ddqn": ("The paper's method: Double-DQN on its state, then its Algorithm 2.", _PAPER),
    "paper_dqn": ("The same with DQN's target.", _PAPER | {"algorithm": "dqn"}),
    "dueling_ddqn": ("paper_ddqn with dueling heads.", _with(dueling=True)),
    "n_step_ddqn": ("paper_ddqn with 3-step returns.", _with(n_step=3)),
    "per_ddqn": ("paper_ddqn with prioritised replay.", _with(replay_buffer_config=_PRIORITISED)),
    "fixed_cpu": ("paper_ddqn's policy, with the power step alone.", _PAPER | {"allocation": "power"}),
    "no_twin": ("paper_ddqn that polls its helpers (poll_bits, 1e5 unless set).", _PAPER | {"polls": True}),
    "local": ("Always local.", {"policy": "local", "allocation": "alternating"}),
    "greedy": ("The cheapest device.", {"policy": "greedy", "allocation": "alternating"}),
    "random": ("Uniform over the allowed options.", {"policy": "random", "allocation": "alternating"}),
    "twin_ddqn": ("Double-DQN on the twin's option costs, with the joint allocation.", _TWIN),
    "twin_dqn": ("The same with DQN's target.", _TWIN | {"algorithm": "dqn"}),
    "twin_general": (
        "Double-DQN that learns to blend lookahead's forecasts; it starts as that rule.",
        _TWIN | {"network": "mixture", "observation": "forecast", "actions": "shortlist"},
    ),
    "lookahead": (
        "Plans on a running mean of past slots, and prices the budgets.",
        {"policy": "lookahead", "allocation": "joint"},
    ),
    "myopic": (
        "The cheapest allowed option now, with the joint allocation.",
        {"policy": "myopic", "allocation": "joint"},
    ),
    "optimal": ("Sees the whole episode; exact without budgets.", {"policy": "optimal", "allocation": "joint"}),
}


def _rehearse(policy: DitenPolicy, instance: DitenInstance) -> None:
    if callable(policy):
        choose = policy(Episodes([option_costs(instance, "fixed")]), [0])
        choose()


_MEASURES = energy_measures(
    "Every plan has passed the audit. The objective is energy plus a penalty for each missed task. The gap is the "
    "excess over a lower bound that no policy can go below; without budgets, that is the optimum itself.",
    "Energy + penalty (J)",
)
PROBLEM = Problem(
    name="diten",
    scenario=DitenScenario,
    measures=lambda scenario: _MEASURES,
    case=DitenCase,
    solve=solve_cases,
    score=score,
    allocations=ALLOCATIONS,
    policies=POLICIES,
    custom=lambda policy: policy.controller if isinstance(policy, GymAgent) else custom_controller(policy),
    rehearse=_rehearse,
    schemes=_SCHEMES,
    observations=get_args(Observation),
    actions=get_args(ActionSet),
    base=lambda keys: {"twin": "twin_ddqn", "mixture": "twin_general"}.get(str(keys.get("network")), "paper_ddqn"),
    networks={"twin": ("twin", "full"), "mixture": ("forecast", "shortlist")},
    # The paper's three all choose at `fixed` costs, and so share one policy, validated as the paper refines it.
    trains_under=lambda allocation: "alternating" if allocation in ("fixed", "power") else allocation,
    option_s=7e-7,
)
