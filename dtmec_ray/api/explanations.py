"""Explaining one plan's distance to the bound."""

from pathlib import Path
from typing import Any

import pandas as pd

from dtmec_ray.api.instances import AnyPolicy, TableLike, scored
from dtmec_ray.core.registry import problem_of
from dtmec_ray.errors import InputError
from dtmec_ray.files import write_atomically
from dtmec_ray.problems.offloading.analysis.explain import Excess, split_excess
from dtmec_ray.problems.offloading.analysis.solutions import solutions
from dtmec_ray.problems.offloading.instance import Instance
from dtmec_ray.problems.offloading.instance_file import load_instance
from dtmec_ray.studies.policies import find_policy, policy_name
from dtmec_ray.user_code.importing import imports_undone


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
