"""One policy on many instances, without Ray."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dtmec_ray.api.instances import AnyPolicy, Config
from dtmec_ray.core.measures import EPISODE_GROUP
from dtmec_ray.core.registry import load_scenario, problem_of
from dtmec_ray.errors import InputError
from dtmec_ray.studies.policies import find_policy, held_out, outcomes
from dtmec_ray.user_code.importing import imports_undone

if TYPE_CHECKING:
    from dtmec_ray.problems.custom.loading import LoadedPolicy


@imports_undone()
def benchmark(
    policy: AnyPolicy,
    scenarios: str | Sequence[str] | None = None,
    *,
    allocation: str | None = None,
    latex: str | Path | None = None,
    cpus: int = 1,
    suite: int | None = None,
    explain: bool = False,
    trust: bool = False,
) -> pd.DataFrame:
    """Score a policy on the frozen suite, beside the shipped schemes' stored results.

    Args:
        policy: A built-in or shipped policy's name, a saved policy's folder, `module:Class`, a class or an object.
        scenarios: Names of the suite's scenarios. The default is all that the policy fits.
        allocation: An allocation that replaces each scenario's own.
        latex: A file to write the table to, for booktabs.
        cpus: How many cores to use. The result does not depend on it.
        suite: The suite's version. The default is the first that has all `scenarios`, or 1 if none are named.
        explain: Adds to the policy's rows the mean of each part that `explain` gives, in joules. It takes longer.
        trust: Needed for a saved policy that holds a pickle, since loading one can run any code.

    Returns:
        A row for each scenario and scheme, with 95% intervals. `own` marks the policy's rows. `gap` is the excess over
        the bound, and `saving` the policy's against that scheme, paired by episode; both are shares, so 0.1 is 10%.

    >>> rows = dtmec_ray.benchmark("myopic", "paper")
    >>> round(rows.loc[rows["own"], "gap"].item(), 3)
    0.094
    """
    from dtmec_ray.problems.offloading.analysis.standings import save_latex, standings

    names = [scenarios] if isinstance(scenarios, str) else scenarios
    rows = standings(policy, names, allocation, cpus, suite, explain, trust)
    if latex is not None:
        save_latex(rows, Path(latex))
    return rows


@imports_undone()
def evaluate(
    policy: AnyPolicy,
    scenario: Config = "paper",
    *,
    allocation: str | None = None,
    episodes: int = 50,
    trust: bool = False,
    **changes: Any,
) -> pd.DataFrame:
    """Score a policy on the test episodes that studies use, without Ray.

    Args:
        policy: A built-in or shipped policy's name, a saved policy's folder, `module:Class`, a class or an object.
        scenario: A shipped name, a YAML file, or a mapping of scenario keys.
        allocation: How powers and frequencies are set; `dtmec list` names the choices.
            The default is `joint`; it is `robust` under a twin's error, and `played` under budgets.
        episodes: The number of test episodes.
        trust: Needed for a saved policy that holds a pickle, since loading one can run any code.
        changes: Scenario keys to change.

    Returns:
        A row for each episode, with the measures that `results.csv` has. Where episodes are equal or share recorded
        paths, the column `episode_group` says which; an interval must count each group once.

    >>> rows = dtmec_ray.evaluate("myopic", "paper", episodes=3, slots=5)
    >>> list(rows["objective_j"] >= rows["lower_bound_j"])
    [True, True, True]
    """
    if episodes < 1:
        raise InputError(f"episodes: must be 1 or above, not {episodes}")
    checked = load_scenario(scenario, **changes)
    problem = problem_of(checked)
    world = problem.world(checked)
    found = find_policy(problem, policy, trust=trust)
    scored = outcomes(held_out(world, "test", episodes), found, allocation or problem.default_allocation(checked))
    rows = pd.DataFrame([{"episode": number} | outcome.row for number, outcome in enumerate(scored)])
    groups = problem.check_episodes(world, {"test": episodes}).groups
    return rows.assign(**{EPISODE_GROUP: groups}) if groups else rows


@imports_undone()
def load_policy(folder: str | Path, scenario: Config | None = None, *, trust: bool = False) -> "LoadedPolicy":
    """Load a policy that was trained on your own env, to use it in a loop of your own. It needs no Ray.

    Args:
        folder: The policy's folder. The column `policy` of `results.csv` names it, from the run folder.
        scenario: The scenario with the policy's env. Only a policy of release 0.3 needs it, to find its spaces.
        trust: Needed for the policy of your own learner. That is a pickle, and loading one can run any code.

    Returns:
        An object whose `act(observation)` returns the action, both in the env's own units. Pass `env=` or `info=` too
        if the env has a mask, or if your learner reads the env. Call its `reset()` before each episode.

    >>> study = {"scenario": {"env": "CartPole-v1"}, "schemes": ["ppo"], "training": {"episodes": 0}}
    >>> rows = dtmec_ray.run(study, "example", in_process=True)
    >>> dtmec_ray.load_policy(f"example/{rows['policy'][0]}").act([0.0, 0.0, 0.1, 0.0]) in (0, 1)
    True
    """
    from dtmec_ray.problems.custom.loading import LoadedPolicy

    def find_spaces() -> Any:
        if scenario is None:
            raise InputError(f'{folder} does not say its spaces; pass its scenario too, as {{"env": "module:Class"}}')
        checked = load_scenario(scenario)
        return getattr(problem_of(checked).world(checked), "spaces", None)

    return LoadedPolicy(Path(folder), find_spaces, trust=trust)
