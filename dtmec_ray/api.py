"""The Python API: what the command line does, with pandas frames for results."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import pandas as pd

from dtmec_ray.errors import InputError, RunError
from dtmec_ray.inputs.frames import with_frames_saved
from dtmec_ray.inputs.live_classes import VARIABLE, save_classes, with_references
from dtmec_ray.inputs.yaml_files import dump_yaml
from dtmec_ray.model.instance import Instance
from dtmec_ray.model.plan import ROUTE_COLUMNS
from dtmec_ray.problems.diten.custom import Policy
from dtmec_ray.problems.diten.envs.batch import GymAgent
from dtmec_ray.problems.fleet.view import FleetPolicy
from dtmec_ray.problems.instance_file import load_instance, save_instance
from dtmec_ray.problems.interface import Problem
from dtmec_ray.problems.offloading import Solution, map_world
from dtmec_ray.problems.registry import problem_of
from dtmec_ray.problems.scenario_file import load_scenario
from dtmec_ray.problems.survey import warn_if_pointless
from dtmec_ray.runs.status import run_status
from dtmec_ray.runs.store import Store
from dtmec_ray.runs.tables import Tables, gather
from dtmec_ray.studies.given_plans import caveat_for, score_files
from dtmec_ray.studies.jobs import default_folder
from dtmec_ray.studies.loading import Study, load_study
from dtmec_ray.studies.scoring import find_policy, held_out, outcomes, solutions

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


def solve(instance: Instance | str | Path, policy: AnyPolicy, allocation: str = "joint", *, seed: int = 0) -> Result:
    """Run a policy on one instance, and audit its plan.

    Args:
        instance: What `instance` returned, or its JSON file.
        policy: A built-in or shipped policy's name, a saved policy's folder, `module:Class`, a class or an object.
        allocation: How powers and frequencies are set; `dtmec list` names the choices.
        seed: Drives a policy's random choices.

    >>> summary = dtmec_ray.solve(dtmec_ray.instance(slots=5), "optimal").summary
    >>> round(summary["objective_j"] / summary["lower_bound_j"], 6)
    1.0
    """
    instance = instance if isinstance(instance, Instance) else load_instance(instance)
    problem = problem_of(instance)
    return _result(next(solutions([problem.case(instance, seed)], _found(problem, policy), allocation)))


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
        allocation: Sets the powers and frequencies of a plan that has none. The default is `joint`.

    Raises:
        InputError: For a broken rule, with its line.

    >>> episode = dtmec_ray.instance(slots=5)
    >>> plan = dtmec_ray.solve(episode, "greedy").plan[["slot", "user", "mode", "device", "hover_point"]]
    >>> dtmec_ray.score(episode, plan).summary["misses"]
    0
    """
    instance = instance if isinstance(instance, Instance) else load_instance(instance)
    with tempfile.TemporaryDirectory() as folder:
        paths: list[Path | None] = []
        for name, table in (("plan", plan), ("route", route)):
            if isinstance(table, pd.DataFrame):
                table.to_csv(Path(folder, name), index=False)
                table = Path(folder, name)
            paths.append(None if table is None else Path(table))
        try:
            solution = score_files(instance, paths[0], paths[1], allocation)
        except InputError as error:
            raise InputError(str(error).replace(folder + os.sep, "")) from None
    return _result(solution, caveat_for(solution))


def benchmark(
    policy: AnyPolicy,
    scenarios: str | Sequence[str] | None = None,
    *,
    allocation: str | None = None,
    latex: str | Path | None = None,
    cpus: int = 1,
    suite: int | None = None,
) -> pd.DataFrame:
    """Score a policy on the frozen suite, beside the shipped schemes' stored results.

    Args:
        policy: A built-in or shipped policy's name, a saved policy's folder, `module:Class`, a class or an object.
        scenarios: Names of the suite's scenarios. The default is all that the policy fits.
        allocation: In place of each scenario's own.
        latex: A file to write the table to, for booktabs.
        cpus: How many cores to use. The result does not depend on it.
        suite: Its version. The default is the first that has the `scenarios`, and so 1 if none are named.

    Returns:
        A row for each scenario and scheme, with 95% intervals. `own` marks the policy's rows. `gap` is the excess over
        the bound, and `saving` the policy's against that scheme, paired by episode; both are shares, so 0.1 is 10%.

    >>> rows = dtmec_ray.benchmark("myopic", "paper")
    >>> round(rows.loc[rows["own"], "gap"].item(), 3)
    0.094
    """
    from dtmec_ray.reporting.standings import save_latex, standings

    rows = standings(policy, [scenarios] if isinstance(scenarios, str) else scenarios, allocation, cpus, suite)
    if latex is not None:
        save_latex(rows, Path(latex))
    return rows


def evaluate(
    policy: AnyPolicy, scenario: Config = "paper", *, allocation: str = "joint", episodes: int = 50, **changes: Any
) -> pd.DataFrame:
    """Score a policy on the test episodes that studies use, without Ray.

    Args:
        policy: A built-in or shipped policy's name, a saved policy's folder, `module:Class`, a class or an object.
        scenario: A shipped name, a YAML file, or a mapping of scenario keys.
        allocation: How powers and frequencies are set; `dtmec list` names the choices.
        episodes: How many test episodes, from the first.
        changes: Scenario keys to change.

    Returns:
        A row for each episode, with the measures that `results.csv` has.

    >>> rows = dtmec_ray.evaluate("myopic", "paper", episodes=3, slots=5)
    >>> list(rows["objective_j"] >= rows["lower_bound_j"])
    [True, True, True]
    """
    if episodes < 1:
        raise InputError(f"episodes: must be 1 or above, not {episodes}")
    checked = load_scenario(scenario, **changes)
    problem = problem_of(checked)
    scored = outcomes(held_out(problem.world(checked), "test", episodes), _found(problem, policy), allocation)
    return pd.DataFrame([{"episode": number} | outcome.row for number, outcome in enumerate(scored)])


def run(
    study: Config,
    out: str | Path | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    address: str | None = None,
    cpus: int | None = None,
    wait_s: float | None = None,
) -> pd.DataFrame:
    """Run or resume a study in a process of its own, so that a notebook's Ray session and output are left alone.

    Args:
        study: A shipped name, a YAML file, or a mapping. Where it takes `module:Class`, it takes a class too.
        out: The run folder, or an `s3://` URI. The default is `results/runs/NAME`.
        changes: Values by dotted key, as with `--set`.
        address: A Ray cluster to join. By default Ray is started on this machine.
        cpus: The cores for that Ray. The default is all.
        wait_s: How long to wait for a cluster's first worker, in seconds. The default is 900.

    Returns:
        The rows of `results.csv`.

    >>> study = {"schemes": ["local", "optimal"], "scenario": {"slots": 5}, "evaluation": {"test_episodes": 2}}
    >>> len(dtmec_ray.run(study, "example", cpus=1))
    4
    """
    classes: dict[str, Any] = {}
    study, changes = with_references(study, classes), with_references(changes, classes)
    out = out or default_folder(load_study(study, changes))
    # Frames are kept in the run folder, so that its config.yaml can be run again.
    kept = Path(out, "inputs") if "://" not in str(out) else None
    study, changes = with_frames_saved(study, kept), with_frames_saved(changes, kept)
    checked = load_study(study, changes)
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(study, Mapping):
            study, changes = Path(folder, "study.yaml"), {}
            study.write_text(dump_yaml(checked.resolved()), encoding="utf-8")
        command = [sys.executable, "-m", "dtmec_ray", "run", f"--out={out}"]
        command += [f"--set={key}={dump_yaml(value, inline=True)}" for key, value in (changes or {}).items()]
        command += [
            f"--{flag}={value}"
            for flag, value in (("address", address), ("cpus", cpus), ("wait", wait_s))
            if value is not None
        ]
        schemes = [scheme for part in checked.parts.values() for scheme in part.schemes]
        named = [name for scheme in schemes for name in (scheme.policy, scheme.network, scheme.algorithm) if name]
        for env in _envs(checked):
            named.append(env)
            if env in gym.registry and not str(gym.spec(env).entry_point).startswith("gymnasium."):
                classes[env] = gym.spec(env)  # The study's process does not know what this one has registered.
        save_classes(named, classes, Path(folder, "classes.pkl"))
        found = os.pathsep.join(os.path.abspath(entry) for entry in sys.path if isinstance(entry, str))
        environment = os.environ | {"PYTHONPATH": found, VARIABLE: str(Path(folder, "classes.pkl"))}
        said = ""
        with subprocess.Popen(
            [*command, "--", str(study)], stderr=subprocess.PIPE, text=True, env=environment
        ) as process:
            for line in process.stderr or ():
                said += line
                sys.stderr.write(line)
    if process.returncode:
        raise (InputError if process.returncode == 2 else RunError)(said.rpartition("error: ")[2].strip())
    return load_results(out)


def load_results(folder: str | Path) -> pd.DataFrame:
    """Read a run's `results.csv`; of an unfinished run, the rows that exist so far.

    Args:
        folder: The run folder, or an `s3://` URI.

    Returns:
        A row for each scheme, sweep point, seed, checkpoint and test episode. Final figures use those with `selected`.

    >>> study = {"schemes": ["local", "optimal"], "scenario": {"slots": 5}, "evaluation": {"test_episodes": 2}}
    >>> _ = dtmec_ray.run(study, "example", cpus=1)
    >>> list(dtmec_ray.load_results("example")["scheme"])
    ['local', 'local', 'optimal', 'optimal']
    """
    store = Store(folder)
    return (gather(store) or Tables.load(store)).results


def report(folder: str | Path) -> pd.DataFrame:
    """Bring a run's figures, tables and `report.html` up to date, without Ray.

    Args:
        folder: The run folder, or an `s3://` URI.

    Returns:
        A row for each scheme and sweep point, with each measure's mean and the ends of its 95% interval.

    >>> study = {"schemes": ["local", "optimal"], "scenario": {"slots": 5}, "evaluation": {"test_episodes": 2}}
    >>> _ = dtmec_ray.run(study, "example", cpus=1)
    >>> list(dtmec_ray.report("example")["gap"] > 0.01)
    [True, False]
    """
    from dtmec_ray.reporting.report import current_report

    return current_report(Store(folder)).summary


def status(folder: str | Path) -> pd.DataFrame:
    """Say what is done, running and failed in a run.

    Args:
        folder: The run folder, or an `s3://` URI.

    Returns:
        A row for each trial and each scheme that does not train.

    >>> study = {"schemes": ["local", "optimal"], "scenario": {"slots": 5}, "evaluation": {"test_episodes": 2}}
    >>> _ = dtmec_ray.run(study, "example", cpus=1)
    >>> list(dtmec_ray.status("example")["status"])
    ['done', 'done']
    """
    return run_status(Store(folder))


def _envs(study: Study) -> list[str]:
    parts = study.parts.values()
    swept = [env for part in parts for env in part.sweep.get("scenario.env", ())]
    return [env for env in (*(getattr(part.scenario, "env", "") for part in parts), *swept) if env]


def _found(problem: Problem, policy: AnyPolicy) -> Any:
    return find_policy(problem, str(policy), [Path()]) if isinstance(policy, str | Path) else policy


def _result(solution: Solution, caveat: str = "") -> Result:
    plan = solution.plan
    route = pd.DataFrame(plan.route_rows(solution.instance.hover_xy), columns=ROUTE_COLUMNS)
    return Result(solution.summary, pd.DataFrame(plan.rows(), columns=plan.columns), route, caveat)
