"""One instance: drawing it, solving it, scoring a plan for it, and explaining a plan's distance to the bound."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from dtmec_ray.core.problem import Case
from dtmec_ray.core.registry import load_scenario, problem_of
from dtmec_ray.errors import InputError
from dtmec_ray.files import write_atomically
from dtmec_ray.problems.diten.envs.agents import GymAgent
from dtmec_ray.problems.diten.view import Policy
from dtmec_ray.problems.fleet.view import FleetPolicy
from dtmec_ray.problems.offloading.analysis.explain import Excess, caveat_for, score_files, solutions, split_excess
from dtmec_ray.problems.offloading.base import Solution, map_world
from dtmec_ray.problems.offloading.instance import Instance
from dtmec_ray.problems.offloading.instance_file import load_instance, save_instance
from dtmec_ray.problems.offloading.plan import ROUTE_COLUMNS
from dtmec_ray.problems.offloading.survey import warn_if_pointless
from dtmec_ray.studies.policies import find_policy, policy_name
from dtmec_ray.user_code.importing import imports_undone

Config = str | Path | Mapping[str, Any]
AnyPolicy = str | Path | type[Policy] | Policy | type[FleetPolicy] | FleetPolicy | GymAgent
TableLike = str | Path | pd.DataFrame


@dataclass(frozen=True, eq=False)
class Result:
    """One solved or scored instance.

    Attributes:
        summary: What `dtmec solve` prints: `objective_j`, `energy_j`, `misses`, `lower_bound_j` and more.
        plan: A row for each task: where it runs, its powers (W), frequency (Hz), latency (s) and energy (J).
        route: A row for each slot and UAV: the hover point from which it serves that slot, and its x and y (m).
        caveat: What the summary does not prove; empty if there is nothing to say.

    >>> result = dtmec_ray.solve(dtmec_ray.instance(slots=5), "myopic")
    >>> len(result.plan), len(result.route), result.summary["misses"]
    (30, 5, 0)
    """

    summary: dict[str, float]
    plan: pd.DataFrame
    route: pd.DataFrame = field(default_factory=pd.DataFrame)
    caveat: str = ""


def instance(scenario: Config = "paper", seed: int = 0, *, out: str | Path | None = None, **changes: Any) -> Instance:
    """Draw one episode's inputs: the map, and the users' positions and tasks in each slot.

    Args:
        scenario: A shipped name, a YAML file, or a mapping of scenario keys.
        seed: The number of the test episode. It is the same episode in every study of this scenario.
        out: A JSON file to save it in.
        changes: Scenario keys to change.

    >>> dtmec_ray.instance("paper", seed=0, users=8).user_xy.shape  # slots, users, metres east and north
    (100, 8, 2)
    """
    if seed < 0:
        raise InputError(f"seed: must be 0 or above, not {seed}")
    drawn = map_world(load_scenario(scenario, **changes)).draw("test", seed)
    warn_if_pointless([drawn], "scenario")
    if out is not None:
        save_instance(drawn, out)
    return drawn


@imports_undone()
def solve(
    instance: Instance | str | Path,
    policy: AnyPolicy,
    allocation: str | None = None,
    *,
    seed: int = 0,
    trust: bool = False,
) -> Result:
    """Run a policy on one instance, and audit its plan.

    Args:
        instance: What `instance` returned, or its JSON file.
        policy: A built-in or shipped policy's name, a saved policy's folder, `module:Class`, a class or an object.
        allocation: How powers and frequencies are set; `dtmec list` names the choices.
            The default is `joint`; it is `robust` under a twin's error, and `played` under budgets.
        seed: The seed of the policy's random choices.
        trust: Needed for a saved policy that holds a pickle, since loading one can run any code.

    >>> summary = dtmec_ray.solve(dtmec_ray.instance(slots=5), "optimal").summary
    >>> round(summary["objective_j"] / summary["lower_bound_j"], 6)
    1.0
    """
    instance = instance if isinstance(instance, Instance) else load_instance(instance)
    problem = problem_of(instance)
    found = find_policy(problem, policy, trust=trust)
    return _result(next(solutions([problem.case(instance, seed)], found, allocation)))


def score(
    instance: Instance | str | Path,
    plan: TableLike | None = None,
    route: TableLike | None = None,
    allocation: str | None = None,
) -> Result:
    """Audit a plan that was made elsewhere. The audit cannot tell whether the plan looked ahead.

    Args:
        instance: What `instance` returned, or its JSON file.
        plan: A CSV file or a frame with a row for each task. Its powers (W) and frequencies (Hz) are audited as given.
        route: The same with a row for each slot and UAV. A fleet needs it, needs no plan, and may give `x` and `y` (m)
            in place of `hover_point`.
        allocation: Sets the powers and frequencies of a plan that has none. The default is `joint`, or under a twin's
            error `robust`.

    Raises:
        InputError: For a broken rule, with its line.

    >>> episode = dtmec_ray.instance(slots=5)
    >>> plan = dtmec_ray.solve(episode, "greedy").plan[["slot", "user", "mode", "device", "hover_point"]]
    >>> dtmec_ray.score(episode, plan).summary["misses"]
    0
    """
    instance = instance if isinstance(instance, Instance) else load_instance(instance)
    solution = scored(instance, plan, route, allocation)
    return _result(solution, caveat_for(solution))


def scored(
    instance: Instance,
    plan: TableLike | None,
    route: TableLike | None,
    allocation: str | None,
    case: Case | None = None,
) -> Solution:
    """Audit a plan and a route. A DataFrame is saved as a file first, so that both get the same checks."""
    with tempfile.TemporaryDirectory() as folder:
        paths: list[Path | None] = []
        for name, table in (("plan", plan), ("route", route)):
            if isinstance(table, pd.DataFrame):
                table.to_csv(Path(folder, name), index=False)
                table = Path(folder, name)
            paths.append(None if table is None else Path(table))
        try:
            return score_files(instance, paths[0], paths[1], allocation, case)
        except InputError as error:
            raise InputError(str(error).replace(folder + os.sep, "")) from None


def _result(solution: Solution, caveat: str = "") -> Result:
    plan = solution.plan
    route = pd.DataFrame(plan.route_rows(solution.instance.hover_xy), columns=ROUTE_COLUMNS)
    return Result(solution.summary, pd.DataFrame(plan.rows(), columns=plan.columns), route, caveat)


class Explanation:
    """What `explain` returns. As the last line of a notebook's cell, it shows the replay.

    Its arguments are `excess`, the gap split into parts, and `name`, the plan's name in the replay.

    Attributes:
        summary: What `dtmec explain` prints: `objective_j`, `misses`, `lower_bound_j`, `excess_j`, its parts, `notes`.
        by_slot: A row for each slot and a column for each part (J), but for `unproven_j`, which belongs to no slot.

    >>> dtmec_ray.explain(dtmec_ray.instance(slots=5), "greedy").by_slot.shape
    (5, 3)
    """

    def __init__(self, excess: Excess, name: str) -> None:
        self._excess = excess
        self._name = name
        self.summary: dict[str, Any] = excess.summary
        self.by_slot = pd.DataFrame(excess.slot_j).rename_axis("slot")

    def html(self) -> str:
        """The replay, as an HTML page that needs no network."""
        from dtmec_ray.problems.offloading.analysis.replay import replay_page

        return replay_page(self._excess, self._name)

    def _repr_html_(self) -> str:
        from dtmec_ray.problems.offloading.analysis.replay import in_frame

        return in_frame(self.html())

    def __repr__(self) -> str:
        return f"Explanation({self.summary})"


@imports_undone()
def explain(
    instance: Instance | str | Path,
    policy: AnyPolicy | None = None,
    allocation: str | None = None,
    *,
    plan: TableLike | None = None,
    route: TableLike | None = None,
    seed: int | None = None,
    html: str | Path | None = None,
    trust: bool = False,
) -> Explanation:
    """Split the objective's excess over the lower bound into parts that add up, in joules.

    `allocation_j` is what the best powers and frequencies would save, with every task where it is. `assignment_j` is
    what sending tasks elsewhere would then save, and `route_j` what the flight of `optimal` would then save, which
    includes what only hindsight can gain. `unproven_j` is the distance from `optimal` to the bound. Under budgets the
    two in the middle are one part, and under a twin's error `twin_error_j` is added.

    Args:
        instance: What `instance` returned, or its JSON file.
        policy: As for `solve`. Give either this, or a plan or a route.
        allocation: How powers and frequencies are set, as for `solve` and `score`.
        plan: A CSV file or a frame, as for `score`.
        route: The same for the route.
        seed: The seed of the policy's random choices. The default is 0.
        html: A file to write the replay to.
        trust: Needed for a saved policy that holds a pickle, since loading one can run any code.

    >>> summary = dtmec_ray.explain(dtmec_ray.instance(slots=5), "optimal", "fixed").summary
    >>> summary["allocation_j"] > 0, summary["unproven_j"]
    (True, 0.0)
    """
    if (policy is None) == (plan is None and route is None):
        raise InputError("give either a policy, or a plan or a route")
    if seed is not None and (policy is None or seed < 0):
        raise InputError("seed: has no effect without a policy" if policy is None else "seed: must be 0 or above")
    instance = instance if isinstance(instance, Instance) else load_instance(instance)
    if html is not None:
        from dtmec_ray.problems.offloading.analysis.replay import require_replayable

        require_replayable(instance)
    problem = problem_of(instance)
    case = problem.case(instance, seed or 0)
    if policy is None:
        given = route if plan is None else plan
        name = Path(given).name if isinstance(given, str | Path) else "your plan"
        solution = scored(instance, plan, route, allocation, case)
    else:
        name = Path(policy_name(policy)).name
        solution = next(solutions([case], find_policy(problem, policy, trust=trust), allocation))
    explanation = Explanation(split_excess(case, solution), name)
    if html is not None:
        write_atomically(Path(html), explanation.html())
    return explanation
